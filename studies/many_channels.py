"""Shielding, Langevin and multilevel Monte Carlo against exact paths: speed and error."""

import math
import time

import coupledsens as cs

from .common import markdown, processor
from .coverage import protein

OUTPUTS = ["stationary_isi_mean", "stationary_isi_variance"]
SIMULATED = {10: 600_000, 100: 400_000, 1000: 90_000}  # ms of exact paths, by area in um^2
STEP, BURN_IN, LENGTH = 2, 50, 300


def squid(area, method, total):
    """The speed, and the firing rate, ISI variance and slope with their standard errors."""
    model = cs.load_model("hodgkin-huxley").with_parameters(N_Na=60 * area, N_K=18 * area)
    options = {"burn_in": BURN_IN, "t_end": LENGTH, "method": method, "seed": area}
    paths, pairs = max(2, int(0.6 * total / LENGTH)), max(2, int(0.2 * total / LENGTH))
    means = cs.simulate(model, OUTPUTS, replicates=paths, record=0, **options).table
    slope = cs.sensitivity(
        model, OUTPUTS[0], "I_app", step=STEP, coupler="independent", replicates=pairs, bias_check=False, **options
    ).table.iloc[0]
    interval, to_rate = means["mean"][0], 1000 / means["mean"][0] ** 2  # the rate is 1000 / the mean interval
    statistics = [
        (1000 / interval, to_rate * means.std_error[0]),
        (means["mean"][1], means.std_error[1]),
        (-to_rate * slope.estimate, to_rate * slope.std_error),
    ]
    return paths * LENGTH / means.cpu_seconds[0], statistics


def approximations(quick):
    rows = []
    for area, total in {10: 0}.items() if quick else SIMULATED.items():
        speed, exact = squid(area, "exact", total)
        rows.append(
            [area, "exact", f"{speed:,.0f} ms per s", *(f"{value:.4g} +- {1.96 * error:.2g}" for value, error in exact)]
        )
        for method, factor in (("shielded", 1), ("langevin", 10)):
            own, found = squid(area, method, factor * total)
            errors = [
                f"{value / true - 1:+.1%} +- {1.96 * math.hypot(error, true_error * value / true) / abs(true):.1%}"
                for (value, error), (true, true_error) in zip(found, exact, strict=True)
            ]
            rows.append([area, f"{method} (approximate)", f"**{own / speed:.3g} x**", *errors])
    return rows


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
    header = ["Area, um^2", "Method", "Speed", "Firing rate, Hz", "ISI variance, ms^2", "d(firing rate)/d(I_app)"]
    (folder / "many-channels.md").write_text(f"""# Many channels

Written by `python -m studies many_channels`, with times from this processor: {processor()}.
Each +- is the half-width of a 95% interval.

## Shielding and Langevin on `hodgkin-huxley`

Stationary statistics, at the default time step. The slope is a central difference with step {STEP}, from independent
paths. An exact row gives values; the rows under it give errors and speed relative to it.

{markdown(header, approximations(quick))}

## Multilevel Monte Carlo

Its time includes its pilot. The time for exact paths is that of 100 of them, scaled to the same standard error.
A gain below 1 is a loss.

{markdown(["Mean", "Known value", "Multilevel estimate", "Levels", "CPU s", "Exact paths, CPU s", "Gain"], levels)}
""")
