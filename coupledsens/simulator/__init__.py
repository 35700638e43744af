"""Simulating paths. `engine.py` is the contract, `methods.py` the choice, and each folder a family of engines."""

from . import methods  # noqa: F401  # every kernel is imported now, beside the copy of its source that is compiled
