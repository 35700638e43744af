"""Simulating paths. `engine.py` is the contract, `methods.py` the choice, and each folder a family of engines."""
