"""The engines that simulate every jump. `general` takes any model; each of the others is faster on one family."""
