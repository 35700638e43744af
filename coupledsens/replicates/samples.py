"""The numbers that consecutive replicates of a job have produced."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Samples:
    """Arrays by replicate and path. `spike_times` instead has rows of (replicate, path, time), and
    `trajectories` covers only the recorded replicates."""

    replicates: range
    arrays: dict[str, Any]

    def __len__(self) -> int:
        return len(self.replicates)

    def __getitem__(self, label: str) -> Any:
        return self.arrays[label]

    def first(self, count: int) -> Samples:
        spikes = self.arrays["spike_times"]
        arrays = {label: array[:count] for label, array in self.arrays.items()}
        arrays["spike_times"] = spikes[spikes[:, 0] < self.replicates.start + count]
        return Samples(self.replicates[:count], arrays)

    def part(self, index: int, parts: int) -> Samples:
        """One of so many equal groups of each replicate's paths, with its share of the cost and no spike times."""
        size = self["jumps"].shape[1] // parts
        own = slice(index * size, (index + 1) * size)
        arrays = {label: a / parts if a.ndim == 1 else a[:, own] for label, a in self.arrays.items()}
        return Samples(self.replicates, arrays | {"spike_times": np.zeros((0, 3))})

    def as_one(self, replicate: int) -> Samples:
        """All of the paths as those of one replicate."""
        arrays = {
            label: a.sum(keepdims=True) if a.ndim == 1 else np.concatenate(a)[None] if len(a) else a
            for label, a in self.arrays.items()
        }
        return Samples(range(replicate, replicate + 1), arrays)


def join(batches: Sequence[Samples]) -> Samples:
    if len(batches) == 1:
        return batches[0]
    arrays = {label: np.concatenate([batch[label] for batch in batches]) for label in batches[0].arrays}
    spikes = arrays["spike_times"]
    arrays["spike_times"] = spikes[np.lexsort(spikes.T[::-1])]
    return Samples(range(batches[0].replicates.start, batches[-1].replicates.stop), arrays)
