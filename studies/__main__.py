import importlib
import time
from pathlib import Path

import click

from .common import recorded_warnings

STUDIES = (
    "trajectories",
    "divergence",
    "histograms",
    "couplings",
    "control_variates",
    "coverage",
    "many_channels",
    "multilevel",
    "axon",
    "linear_noise",
    "tutorials",
    "index",
)
ROOT = Path(__file__).parents[1]


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(STUDIES))
@click.option("--quick", is_flag=True, help="Tiny runs, written to out/quick and not to reports/.")
def main(names, quick):
    """Run the named studies, or all of them (two to five CPU hours), and write their results to reports/."""
    folder = ROOT / ("out/quick" if quick else "reports")
    folder.mkdir(parents=True, exist_ok=True)
    for name in names or STUDIES:
        began = time.perf_counter()
        with recorded_warnings():
            importlib.import_module(f"studies.{name}").main(folder, quick)
        print(f"{name}: {time.perf_counter() - began:.0f} s", flush=True)


main()
