"""How often a 95% interval covers the true value."""

import math
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
from statsmodels.stats.proportion import proportion_confint

import coupledsens as cs

from .common import markdown, recorded_warnings

FIRST_SEED = 1000  # none of these was used to tune the pilot


class Case(NamedTuple):
    label: str
    truth: float
    seeds: int
    run: partial
    column: str = "estimate"
    parameter: str | None = None  # whose row of a ranking


def protein(gamma_m, k_m=2.0, k_p=10.0, gamma_p=1.0, t=30.0):
    """The mean of P in `gene-expression`."""
    transient = (math.exp(-gamma_m * t) - math.exp(-gamma_p * t)) / (gamma_p - gamma_m)
    return k_m * k_p / gamma_m * ((1 - math.exp(-gamma_p * t)) / gamma_p - transient)


def slope(function, x, h=1e-5):
    return (function(x + h) - function(x - h)) / (2 * h)


def near_threshold():
    for channels in (20, 40):
        for current in (70, 75, 80):
            model = cs.load_model("morris-lecar-planar").with_parameters(I_app=current, N_K=channels)
            truth = cs.density(model, "firing_rate", "I_app").table.value.iloc[-1]
            run = partial(cs.sensitivity, model, "firing_rate", "I_app", burn_in=1000, t_end=3000, precision="5%")
            yield Case(f"`I_app` {current}, {channels} channels, to 5%", truth, 200, run)


def other_derivatives():
    """The Morris-Lecar values solve the master equation; `cs.density` gives them too."""
    planar = partial(cs.sensitivity, "morris-lecar-planar", parameters="I_app", burn_in=600, t_end=2600)
    gene = partial(cs.sensitivity, "gene-expression", "final(P)", "gamma_m")
    death = partial(cs.sensitivity, "birth-death", "final(X)", "death")
    population = slope(lambda death: 10 / death * (1 - math.exp(-50 * death)), 0.1)
    curvature = slope(lambda x: slope(protein, x, 1e-4), 0.25, 1e-4)
    yield Case("planar, ISI variance, to 15%", -50.55, 100, partial(planar, "stationary_isi_variance", precision="15%"))
    aligned = partial(planar, "stationary_firing_rate", coupler="aligned", precision="10%")
    yield Case("planar, stationary rate, aligned, to 10%", 0.12038, 100, aligned)
    yield Case("the same, stepped", 0.12038, 100, partial(aligned, method="stepped"))
    yield Case("gene-expression, final P in gamma_m, to 1%", slope(protein, 0.25), 200, partial(gene, precision="1%"))
    yield Case("the same, second derivative, to 5%", curvature, 100, partial(gene, precision="5%", order=2))
    yield Case("birth-death, final X in death, to 0.2%", population, 200, partial(death, precision="0.2%"))
    yield Case("the same, stepped, to 2%", population, 100, partial(death, precision="2%", method="stepped"))


def rankings():
    """With `--parameter all`."""
    gene = partial(cs.sensitivity, "gene-expression", "final(P)", "all", precision="5%")
    yield Case("gene-expression, final P in gamma_m, to 5%", slope(protein, 0.25), 200, gene, parameter="gamma_m")
    outputs = ["stationary_firing_rate"]
    cell = partial(cs.sensitivity, "morris-lecar-planar", outputs, "all", burn_in=600, t_end=2600, precision="10%")
    table = cs.density("morris-lecar-planar", "firing_rate", ["I_app", "g_L"]).table
    for label, truth in zip(("I_app", "g_L"), table.value.iloc[-2:], strict=True):
        stepped = partial(cell, method="stepped")
        yield Case(f"planar, stationary rate in `{label}`, stepped, to 10%", truth, 100, stepped, parameter=label)


def other_questions():
    """On Poisson counts and two-state channels, which have closed forms."""
    reactions = [{"equation": "-> X", "propensity": "a * b"}]
    count = cs.Model(species={"X": 0}, parameters={"a": 2, "b": 3}, reactions=reactions)
    mean = partial(cs.simulate, count, t_end=5, replicates=400, record=0)
    for output, truth in (
        ("sd(first_time(X >= 3))", math.sqrt(3) / 6),
        ("fano(final(X))", 1),
        ("probability(first_time(X >= 1) < 0.005)", 1 - math.exp(-0.03)),
    ):
        yield Case(f"`{output}`, 400 paths", truth, 400, partial(mean, output), "mean")
    curve = partial(cs.scan, count, "final(X)", {"a": "1:3:5"}, t_end=5, precision="2%")
    yield Case("`scan`, its first point, to 2%", 15, 200, curve, "mean")
    ranges = {"a": (1, 3), "b": (2, 4)}
    indices = partial(cs.sobol, count, "final(X)", ranges, t_end=2, replicates=128)
    yield Case("`sobol`, a total index, 128 replicates", 0.7, 100, indices, "total")
    yield Case("`sobol`, a first-order index", 0.675, 100, indices, "first_order")
    gate = {"gates": {"n": {"opening": 1, "closing": 1}}}
    patch = cs.Model(channels={"A": {"count": 10} | gate, "B": {"count": 30} | gate})
    yield Case(
        "`noise`, a share, 400 paths", 0.75, 200, partial(cs.noise, patch, "final(A_open + B_open)", t_end=1), "share"
    )


def outcome(case, seed):
    with recorded_warnings():
        result = case.run(seed=seed, jobs=1)
    table = result.table[result.table.parameter == case.parameter] if case.parameter else result.table
    row, prefix = table.iloc[0], "ci" if case.column in ("estimate", "mean") else case.column
    low, high = row[f"{prefix}_low"], row[f"{prefix}_high"]
    error = (row[case.column] - case.truth) / ((high - low) / 3.92)
    return low <= case.truth <= high, error, bool(result.warnings)


def summary(label, truth, outcomes):
    covered, errors, warned = np.transpose(outcomes)
    low, high = proportion_confint(covered.sum(), len(covered), method="wilson")
    coverage = f"**{covered.mean():.1%}** ({low:.1%} to {high:.1%})"
    lean = f"{errors.mean():+.2f} +- {errors.std() / len(errors) ** 0.5:.2f}"
    row = [label, truth, len(covered), coverage, lean, f"{warned.mean():.0%}"]
    print(*row, sep=" | ", flush=True)
    return row


def table(cases, quick, pooled=False):
    rows, everything = [], []
    for case in cases:
        seeds = range(FIRST_SEED, FIRST_SEED + (2 if quick else case.seeds))
        outcomes = joblib.Parallel(1 if quick else -1)(joblib.delayed(outcome)(case, seed) for seed in seeds)
        rows.append(summary(case.label, f"{case.truth:.4g}", outcomes))
        everything += outcomes
        if quick:
            break
    rows += [summary("all of these", "", everything)] if pooled else []
    header = ["Case", "True value", "Seeds", "Coverage (its own 95% interval)", "Mean error, in standard errors"]
    return markdown([*header, "Runs with a warning"], rows)


def main(folder, quick):
    (folder / "coverage.md").write_text(f"""# Coverage of the intervals

Each case is run from many seeds, and its 95% interval is set against an exact answer. Where a precision is named,
nothing else was given, apart from any method or coupling in the case's name. Written by `python -m studies coverage`.

## Near the threshold of firing

The derivative of the firing rate of `morris-lecar-planar` in `I_app`, over 2,000 ms after a burn-in. The true values
solve the master equation. All rows use the same seeds, so their errors are not quite independent.

{table(near_threshold(), quick, pooled=True)}

## Other derivatives

{table(other_derivatives(), quick)}

## Rankings

Every parameter is estimated, and one row is checked.

{table(rankings(), quick)}

## Other questions

{table(other_questions(), quick)}
""")
