"""Sizes that are known when a kernel is compiled, so that its short loops unroll."""

from __future__ import annotations

from typing import Any

from ...compiler.jit import inlined

Size = tuple[int, ...]  # a tuple's length is part of its type


def size(count: int) -> Size:
    return (0,) * count


@inlined
def pick(weights: Any, count: Size, target: float) -> int:
    """The index at which the running sum of `weights` passes `target`, found without a branch."""
    index, running = 0, 0.0
    for i in range(len(count) - 1):
        running = running + weights[i] if i else weights[0]
        index += running <= target
    return index
