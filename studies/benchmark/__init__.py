"""coupledsens beside its peers. `python -m studies.benchmark` prints the tables of docs/performance.md."""
