"""The linear-noise method: one mean path, and one pass back along it. docs/linear-noise.md has the equations."""
