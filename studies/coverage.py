"""How often the automatic mode's 95% interval covers the true derivative."""

import math

import pandas as pd
from statsmodels.stats.proportion import proportion_confint

import coupledsens as cs

from .common import markdown


def protein(gamma_m, k_m=2.0, k_p=10.0, gamma_p=1.0, t=30.0):
    """The mean of P in `gene-expression`."""
    transient = (math.exp(-gamma_m * t) - math.exp(-gamma_p * t)) / (gamma_p - gamma_m)
    return k_m * k_p / gamma_m * ((1 - math.exp(-gamma_p * t)) / gamma_p - transient)


def slope(function, x, h=1e-5):
    return (function(x + h) - function(x - h)) / (2 * h)


def cases():
    """Each is a label, the true value, how many seeds, and the arguments of `sensitivity`."""
    planar = cs.load_model("morris-lecar-planar")
    window = {"burn_in": 600, "t_end": 2600}
    excitable = {"burn_in": 1000, "t_end": 3000}
    population = slope(lambda death: 10 / death * (1 - math.exp(-50 * death)), 0.1)
    opened = slope(lambda alpha: 100 * alpha / (alpha + 2) * (1 - math.exp(-5 * (alpha + 2))), 1.0)
    curvature = slope(lambda x: slope(protein, x, 1e-4), 0.25, 1e-4)
    # The Morris-Lecar values solve the master equation; `cs.density` gives them too.
    return [
        ("planar, firing rate in I_app", 0.12038, 200, (planar, "firing_rate", "I_app"), window | {"precision": "5%"}),
        (
            "planar, stationary ISI variance in I_app",
            -50.55,
            200,
            (planar, "stationary_isi_variance", "I_app"),
            window | {"precision": "15%"},
        ),
        (
            "excitable planar (I_app 75), firing rate in I_app",
            0.2172,
            200,
            (planar.with_parameters(I_app=75), "firing_rate", "I_app"),
            excitable | {"precision": "5%"},
        ),
        (
            "gene-expression, final P in gamma_m",
            slope(protein, 0.25),
            400,
            ("gene-expression", "final(P)", "gamma_m"),
            {"precision": "1%"},
        ),
        (
            "the same, second derivative",
            curvature,
            200,
            ("gene-expression", "final(P)", "gamma_m"),
            {"precision": "5%", "order": 2},
        ),
        ("birth-death, final X in death", population, 400, ("birth-death", "final(X)", "death"), {"precision": "0.2%"}),
        (
            "two-state-channel, open count in alpha",
            opened,
            400,
            ("two-state-channel", "final(channel_open)", "alpha"),
            {"precision": "1%"},
        ),
    ]


def main(folder, quick):
    rows = []
    for label, truth, seeds, arguments, options in cases()[5:] if quick else cases():
        results = [cs.sensitivity(*arguments, **options, seed=seed) for seed in range(3 if quick else seeds)]
        runs = pd.concat([result.table for result in results])
        covered = int(((runs.ci_low <= truth) & (truth <= runs.ci_high)).sum())
        low, high = proportion_confint(covered, len(runs), method="wilson")
        errors = (runs.estimate - truth) / runs.std_error
        chosen = (runs.coupling + runs.control_variates.map({True: "+cv", False: ""})).value_counts(normalize=True)
        rows.append(
            [
                label,
                f"{truth:.5g}",
                options["precision"],
                len(runs),
                f"**{covered / len(runs):.1%}** ({low:.1%} to {high:.1%})",
                f"{errors.mean():+.2f}",
                f"{chosen.index[0]} ({chosen.iloc[0]:.0%}), {runs.step.median():g}",
                f"{sum(bool(result.warnings) for result in results) / len(runs):.1%}",
            ]
        )
        print(*rows[-1], flush=True)
    header = [
        "Derivative",
        "True value",
        "Precision",
        "Seeds",
        "Coverage (its own 95% interval)",
        "Mean error, in standard errors",
        "Usual coupling, median step",
        "Runs with a warning",
    ]
    (folder / "coverage.md").write_text(
        "# Coverage of the automatic mode\n\n"
        "Each run is `sensitivity` with only a precision given, from seed 0 upwards. The planar runs measure 2,000 ms\n"
        "after a burn-in. Written by `python -m studies coverage`.\n\n" + markdown(header, rows) + "\n"
    )
