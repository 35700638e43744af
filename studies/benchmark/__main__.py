import os
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import click

from ..common import recorded_warnings
from . import processes, speed

PARTS = ("peers", "growth", "start-up", "runs")


@contextmanager
def one_core():
    """Child processes inherit the restriction."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    yield
    os.sched_setaffinity(0, cores)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--peer-python", default=sys.executable, help="An interpreter that has neuron and rebop.")
@click.option("--rounds", default=3, help="Repeats of each comparison.")
@click.option("--quick", is_flag=True, help="Short runs, to see that it works; the ratios mean little.")
def main(parts, peer_python, rounds, quick):
    """Time coupledsens beside a C baseline, XPPAUT, NEURON and rebop (Linux only). It takes a quarter of an hour."""
    scale, rounds = (0.03, 1) if quick else (1, rounds)
    with tempfile.TemporaryDirectory() as temporary, recorded_warnings():
        folder = Path(temporary)
        for part in parts or PARTS:
            if part == "peers":
                with one_core():
                    table = speed.against_peers(folder, peer_python, scale, rounds)
            elif part == "growth":
                with one_core():
                    table = speed.growth(scale, rounds)
            else:
                table = (
                    processes.start_up(folder) if part == "start-up" else processes.whole_runs(folder, scale, rounds)
                )
            print(f"## {part}\n\n{table}\n", flush=True)
            if "DIFFER" in table:
                raise click.ClickException("a peer's statistics differ from ours, so its ratio is not a fair one")


main()
