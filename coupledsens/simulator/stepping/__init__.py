"""Fixed time steps, whose cost does not grow with the counts. docs/time-stepping.md has the equations."""
