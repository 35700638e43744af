"""Time-stepping approximations for large counts. None of them is ever chosen by default."""
