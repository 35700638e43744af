import os
import sys
import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path

import click

from ..common import recorded_warnings
from . import cells, courses, linear, processes, protocols, speed, synapses

PARTS = ("peers", "growth", "stepped", "questions", "checks", "somas", "cables", "surveys", "sbml", "start-up", "runs")
PARTS += ("synapses", "linear", "courses", "waiting", "one")
FILE = click.Path(exists=True, dir_okay=False)


@contextmanager
def one_core():
    """Child processes inherit the restriction."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    yield
    os.sched_setaffinity(0, cores)


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option("--peer-python", "python", default=sys.executable, help="An interpreter that has the other programs.")
@click.option("--cell", type=FILE, multiple=True, help="A cell whose parameters `questions` ranks.")
@click.option("--time-limit", default="10min", help="Of each of those rankings.")
@click.option("--tree", type=FILE, multiple=True, help="A cell with a morphology, for `checks` and `linear`.")
@click.option("--soma", type=FILE, multiple=True, help="A LEMS file beside its compiled NEURON export, for `somas`.")
@click.option("--calcium", type=(FILE, float), multiple=True, help="A cell with a pool and a duration, for `growth`.")
@click.option("--sbml", type=(FILE, float, str), help="A file whose amounts are counts, a duration and a species.")
@click.option("--hay", type=click.Path(exists=True), help="ModelDB 139653, with its mechanisms built; for two parts.")
@click.option("--rounds", default=3, help="Repeats of each comparison.")
@click.option("--quick", is_flag=True, help="Short runs, to see that it works; the ratios mean little.")
def main(parts, python, cell, time_limit, tree, soma, calcium, sbml, hay, rounds, quick):
    """Time coupledsens beside hand-written C and other programs (Linux only). It takes half an hour."""
    scale, rounds = (0.03, 1) if quick else (1, rounds)
    with tempfile.TemporaryDirectory() as temporary, recorded_warnings():
        folder = Path(temporary)
        tables = {
            "peers": lambda: speed.against_peers(folder, python, scale, rounds),
            "growth": lambda: speed.growth(scale, rounds, calcium),
            "stepped": lambda: cells.against_c(folder, scale, rounds),
            "questions": lambda: cells.questions(folder, cell, time_limit),
            "checks": lambda: cells.checks(tree, scale),
            "somas": lambda: cells.somas(python, soma),
            "cables": lambda: cells.cables(python, scale),
            "surveys": lambda: cells.surveys(python, scale),
            "sbml": lambda: cells.network(python, *sbml) if sbml else "It needs --sbml.",
            "synapses": lambda: synapses.table(hay, scale, rounds),
            "linear": lambda: linear.table(folder, python, tree),
            "courses": lambda: courses.table(scale, rounds),
            "waiting": lambda: protocols.waiting(folder, hay, rounds) if hay else "It needs --hay.",
            "one": lambda: protocols.one_replicate(folder, rounds),
            "start-up": lambda: processes.start_up(folder),
            "runs": lambda: processes.whole_runs(folder, scale, rounds),
        }
        for part in parts or PARTS:
            with nullcontext() if part == "runs" else one_core():
                table = tables[part]()
            print(f"## {part}\n\n{table}\n", flush=True)
            if "DIFFER" in table:
                raise click.ClickException("a peer's statistics differ from ours, so its ratio is not a fair one")


main()
