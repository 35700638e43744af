"""Studies on the public interface. `python -m studies` runs them all; see `--help`."""
