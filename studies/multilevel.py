"""Multilevel Monte Carlo against exact paths."""

import math
import time

import coupledsens as cs

from .common import markdown, processor
from .coverage import protein


def multilevel(label, model, output, truth, t_end, precision, quick):
    """The exact method's cost is that of a short run, scaled to the half-width that multilevel reached."""
    options = {"t_end": t_end, "seed": 1, "jobs": 1, "budget": 2e6 if quick else 6e8}
    exact = cs.simulate(model, output, replicates=4 if quick else 100, record=0, **options).table.iloc[0]
    cs.simulate(
        model, output, method="multilevel", precision="50%", **options | {"t_end": t_end / 100, "budget": 1e5}
    )  # compiles
    began = time.process_time()
    result = cs.simulate(model, output, method="multilevel", precision=precision, **options)
    seconds, row = time.process_time() - began, result.table.iloc[0]
    needed = exact.cpu_seconds / exact.replicates * exact.variance / row.std_error**2
    estimate = f"{row['mean']:.7g} +- {row.ci_high - row['mean']:.2g}"
    return [
        label,
        truth,
        estimate,
        len(result.levels),
        f"{seconds:.1f}",
        f"{needed:.3g}",
        f"**{float(f'{needed / seconds:.2g}'):g}**",
    ]


def main(folder, quick):
    genes, many = cs.load_model("gene-expression"), cs.load_model("birth-death").with_parameters(birth=5000)
    cases = [
        ("`birth-death` with birth 5,000, final X", many, "final(X)", f"{50000 * (1 - math.exp(-5)):.7g}", 50, 2),
        (
            "`gene-expression` with k_m 1,000, final P",
            genes.with_parameters(k_m=1000),
            "final(P)",
            f"{protein(0.25, k_m=1000):.7g}",
            30,
            6,
        ),
        ("`gene-expression`, final P", genes, "final(P)", f"{protein(0.25):.7g}", 30, 0.2),
        ("`morris-lecar-planar`, spikes by 4,000 ms", "morris-lecar-planar", "spike_count", "43.1066", 4000, 0.15),
        ("`hodgkin-huxley`, spikes by 30 ms", "hodgkin-huxley", "spike_count", "", 30, 0.1),
    ]
    levels = [multilevel(*case, quick) for case in (cases[2:3] if quick else cases)]
    (folder / "multilevel.md").write_text(f"""# Multilevel Monte Carlo

Written by `python -m studies multilevel`, with times from this processor: {processor()}.
Each +- is the half-width of a 95% interval.

Its time includes its pilot. The time for exact paths is that of 100 of them, scaled to the same standard error.
A gain below 1 is a loss.

{markdown(["Mean", "Known value", "Multilevel estimate", "Levels", "CPU s", "Exact paths, CPU s", "Gain"], levels)}
""")
