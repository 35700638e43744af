"""Fixed time steps, whose cost does not grow with the counts."""
