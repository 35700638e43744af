"""The inputs' random numbers. Each has an address, so paths share one whatever else they ask for."""

from __future__ import annotations

import zlib
from typing import Any, NamedTuple

import numpy as np

from ...compiler.kernel import inlined
from ...compiler.primitives import top_bits
from ..streams import GOLDEN, Words, scramble, stream_key


@inlined
def branch(word: Any, index: Any) -> Any:
    """The word at one more part of an address."""
    return scramble((word + index + 1) * GOLDEN)


@inlined
def uniform_at(word: Any) -> Any:
    """In (0, 1)."""
    return (top_bits(word, 12) + 0.5) * 2.0**-52


def word_of(label: str) -> Words:
    return np.array([zlib.crc32(label.encode())], np.int64)


class Trials(NamedTuple):
    """Some replicates of one path."""

    key: int
    replicates: range

    def words(self, label: str, frozen: int | None) -> Words:
        """The root of an input's addresses in each replicate; or just one, if it is frozen."""
        if frozen is not None:
            return branch(stream_key(frozen)[:1], word_of(label))
        return branch(branch(np.array([self.key], np.int64), word_of(label)), np.array(self.replicates, np.int64))
