"""The numbers that consecutive replicates of a job have produced."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

ROWS = 512  # so many means of equal groups give an interval as narrow as their replicates would


@dataclass(frozen=True)
class Samples:
    """Arrays by replicate and path. `spike_times` instead has rows of (replicate, path, time), and
    `trajectories` covers only the recorded replicates.

    Once `pooled`, replicate r is in row r % ROWS. The outputs, the controls and the costs are then sums, and the arrays
    that only feed diagnostics are those of the first replicates.
    """

    replicates: range
    arrays: dict[str, Any]

    def __len__(self) -> int:
        return len(self.replicates)

    def __getitem__(self, label: str) -> Any:
        return self.arrays[label]

    @property
    def is_pooled(self) -> bool:
        return len(self.arrays.get("work", self.replicates)) < len(self)

    @property
    def sizes(self) -> Any:
        """The replicates in each row, if they are pooled."""
        return (len(self) + ROWS - 1 - np.arange(ROWS)) // ROWS

    def first(self, count: int) -> Samples:
        """What is pooled cannot be parted again, and comes whole."""
        if self.is_pooled:
            return self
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


def pooled(batches: Sequence[Samples]) -> Samples:
    """Consecutive batches from replicate 0 on, in memory that does not grow. Sums are in the replicates' order."""
    head, stop = batches[0], batches[-1].replicates.stop
    if stop <= ROWS or (head.is_pooled and len(batches) == 1):
        return join(batches)
    summed = [
        label for label in batches[-1].arrays if label.startswith(("output", "controls", "jumps", "work", "cpu_"))
    ]
    others = [label for label in batches[-1].arrays if label not in summed]
    arrays = join([Samples(own.replicates, {label: own[label] for label in others}) for own in batches]).arrays
    arrays = {
        label: own if label in ("spike_times", "trajectories") else own[:ROWS].copy() for label, own in arrays.items()
    }
    sums = {label: own.copy() for label, own in head.arrays.items() if head.is_pooled and label not in others}
    for batch in batches[head.is_pooled :]:
        for label, values in (pair for own in summed for pair in _terms(own, batch[own])):
            if label not in sums:
                sums[label] = np.zeros((ROWS, *values.shape[1:]), np.result_type(values, np.int64))
            _add_in_turn(sums[label], values, batch.replicates.start)
    return Samples(range(stop), arrays | sums)


def _terms(label: str, values: Any) -> Iterator[tuple[str, Any]]:
    """With an output come the count of its undefined values, and for a lone path its squares."""
    if label.startswith("output"):
        if not np.isfinite(values.sum()):
            is_missing = ~np.isfinite(values).all(axis=2)
            values = np.where(is_missing[..., None], 0.0, values)
            yield f"missing {label}", is_missing
        if values.shape[1:] == (1, 1):
            yield f"squares {label}", values[:, 0, 0] ** 2
    yield label, values


def _add_in_turn(sums: Any, values: Any, first: int) -> None:
    for start in range(-(first % ROWS), len(values), ROWS):
        part = values[max(start, 0) : start + ROWS]
        sums[max(-start, 0) :][: len(part)] += part
