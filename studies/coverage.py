"""How often a 95% interval covers the true value."""

import math
from functools import partial
from typing import NamedTuple

import joblib
import numpy as np
from scipy import stats
from statsmodels.stats.proportion import proportion_confint

import coupledsens as cs

from .common import markdown, recorded_warnings

FIRST_SEED = 20_000  # none of these was used while the rules were set


class Case(NamedTuple):
    label: str
    truth: float | np.ndarray
    seeds: int
    run: partial
    column: str = "estimate"
    parameter: str | None = None  # whose row of a ranking
    row: int | slice = 0  # with several, their intervals must all hold


def protein(gamma_m, k_m=2.0, k_p=10.0, gamma_p=1.0, t=30.0):
    """The mean of P in `gene-expression`."""
    transient = (math.exp(-gamma_m * t) - math.exp(-gamma_p * t)) / (gamma_p - gamma_m)
    return k_m * k_p / gamma_m * ((1 - math.exp(-gamma_p * t)) / gamma_p - transient)


def population(death):
    """The mean of X in `birth-death`."""
    return 10 / death * (1 - math.exp(-50 * death))


def slope(function, x, h=1e-5):
    return (function(x + h) - function(x - h)) / (2 * h)


def near_threshold():
    for channels in (20, 40):
        for current in (70, 75, 80):
            model = cs.load_model("morris-lecar-planar").with_parameters(I_app=current, N_K=channels)
            truth = cs.density(model, "firing_rate", "I_app").table.value.iloc[-1]
            run = partial(cs.sensitivity, model, "firing_rate", "I_app", burn_in=1000, t_end=3000, precision="5%")
            yield Case(f"`I_app` {current}, {channels} channels, to 5%", truth, 60, run)


def other_derivatives():
    """The Morris-Lecar values solve the master equation; `cs.density` gives them too."""
    planar = partial(cs.sensitivity, "morris-lecar-planar", parameters="I_app", burn_in=600, t_end=2600)
    expression = partial(cs.sensitivity, "gene-expression", "final(P)", "gamma_m")
    death = partial(cs.sensitivity, "birth-death", "final(X)", "death")
    curvature = slope(lambda x: slope(protein, x, 1e-4), 0.25, 1e-4)
    yield Case("planar, ISI variance, to 15%", -50.55, 60, partial(planar, "stationary_isi_variance", precision="15%"))
    aligned = partial(planar, "stationary_firing_rate", coupler="aligned", precision="10%")
    yield Case("planar, stationary rate, aligned, to 10%", 0.12038, 60, aligned)
    yield Case(
        "gene-expression, final P in gamma_m, to 1%", slope(protein, 0.25), 100, partial(expression, precision="1%")
    )
    yield Case("the same, second derivative, to 5%", curvature, 60, partial(expression, precision="5%", order=2))
    yield Case("birth-death, final X in death, to 0.2%", slope(population, 0.1), 100, partial(death, precision="0.2%"))
    ranking = partial(cs.sensitivity, "gene-expression", "final(P)", "all", precision="5%")
    yield Case("gene-expression, a ranking to 5%: gamma_m", slope(protein, 0.25), 100, ranking, parameter="gamma_m")


def gene(k=2.0, d=2.0, p=10.0, g=0.2):
    """Messengers are made at k and lost at d; each makes protein at p, which is lost at g."""
    rates = {"-> M": "k", "M ->": "d", "M -> M + P": "p", "P ->": "g"}
    reactions = [{"equation": equation, "rate_constant": rate} for equation, rate in rates.items()]
    return cs.Model(parameters={"k": k, "d": d, "p": p, "g": g}, species={"M": 0, "P": 0}, reactions=reactions)


def protein_variance(k=2.0, d=2.0, p=10.0, g=0.2):
    """Of that gene, once it is stationary."""
    return k * p / (d * g) * (1 + p / (d + g))


def stepped_cases():
    """Against closed forms and the master equation."""
    window, seeds = {"t_end": 60, "method": "stepped"}, 400
    means, slopes = partial(cs.simulate, gene(), record=0, **window), partial(cs.sensitivity, gene(), **window)
    yield Case("gene, mean, to 2%", 50, seeds, partial(means, "final(P)", precision="2%"), "mean")
    spread = partial(means, "variance(final(P))")
    yield Case("gene, variance, to 5%", protein_variance(), seeds, partial(spread, precision="5%"), "mean")
    yield Case("the same, 1,000 paths", protein_variance(), 4000, partial(spread, replicates=1000), "mean")
    truth, run = slope(lambda p: protein_variance(p=p), 10), partial(slopes, "variance(final(P))", "p", precision="10%")
    yield Case("gene, slope of the variance in p, to 10%", truth, seeds, run)
    ranking = partial(slopes, "final(P)", "all", precision="5%")
    yield Case("gene, a ranking of the mean to 5%: d", -25, seeds, ranking, parameter="d")
    curve = partial(cs.scan, gene(), "fano(final(P))", {"d": "0.5:8:3:log"}, precision="5%", **window)
    yield Case("gene, a scan of the Fano factor to 5%: d = 8", 1 + 10 / 8.2, seeds, curve, "mean", row=-1)
    death = partial(cs.sensitivity, "birth-death", "final(X)", "death", precision="2%", method="stepped")
    yield Case("birth-death, slope in death, to 2%", slope(population, 0.1), seeds, death)
    window = {"burn_in": 600, "t_end": 2600, "method": "stepped"}
    means = partial(cs.simulate, "morris-lecar-planar", record=0, **window)
    yield Case("planar, stationary rate, 100 paths", 10.8106, seeds, partial(means, "stationary_firing_rate"), "mean")
    spread = partial(means, "stationary_isi_variance", precision="10%")
    yield Case("planar, stationary ISI variance, to 10%", 891.82, seeds, spread, "mean")
    rate = partial(cs.sensitivity, "morris-lecar-planar", "stationary_firing_rate", "I_app", precision="10%", **window)
    yield Case("planar, slope of that rate in `I_app`, to 10%", 0.12038, seeds, rate)


def poisson_count():
    reactions = [{"equation": "-> X", "propensity": "a * b"}]
    return cs.Model(species={"X": 0}, parameters={"a": 2, "b": 3}, reactions=reactions)


def other_questions():
    """On Poisson counts and two-state channels, which have closed forms."""
    count = poisson_count()
    mean = partial(cs.simulate, count, t_end=5, replicates=400, record=0)
    for output, truth in (
        ("sd(first_time(X >= 3))", math.sqrt(3) / 6),
        ("fano(final(X))", 1),
        ("probability(first_time(X >= 1) < 0.005)", 1 - math.exp(-0.03)),
    ):
        yield Case(f"`{output}`, 400 paths", truth, 1600, partial(mean, output), "mean")
    curve = partial(cs.scan, count, "final(X)", {"a": "1:3:5"}, t_end=5, precision="2%")
    yield Case("`scan`, its first point, to 2%", 15, 200, curve, "mean")
    ranges = {"a": (1, 3), "b": (2, 4)}
    indices = partial(cs.sobol, count, "final(X)", ranges, t_end=2, replicates=128)
    yield Case("`sobol`, a total index, 128 replicates", 0.7, 60, indices, "total")
    yield Case("`sobol`, a first-order index", 0.675, 60, indices, "first_order")
    gate = {"gates": {"n": {"opening": 1, "closing": 1}}}
    patch = cs.Model(channels={"A": {"count": 10} | gate, "B": {"count": 30} | gate})
    yield Case(
        "`noise`, a share, 400 paths", 0.75, 200, partial(cs.noise, patch, "final(A_open + B_open)", t_end=1), "share"
    )


def courses_shapes_and_laws():
    times, seeds = np.linspace(1.5, 30, 20), 400
    truths = np.array([slope(partial(protein, t=t), 0.25) for t in times])
    course = partial(cs.sensitivity, "gene-expression", "final(P)", "gamma_m", at=times, precision="5%")
    yield Case("gene-expression, final P in gamma_m at 20 times, to 5%: the fourth", truths[3], seeds, course, row=3)
    band = partial(course, simultaneous=True)
    yield Case("the same, a band that holds at all 20", truths, seeds, band, row=slice(None))
    spreads = partial(cs.simulate, "birth-death", "variance(final(X))", at=times, replicates=2000, record=0)
    variances = 100 * -np.expm1(-0.1 * times)
    yield Case(
        "birth-death, its variance at 20 times, 2,000 paths: the last", variances[-1], seeds, spreads, "mean", row=-1
    )
    band = partial(spreads, simultaneous=True)
    yield Case("the same, a band", variances, seeds, band, "mean", row=slice(None))
    bump = "-2 * (t - 2) / width^2 * (60 + 4 * A_open) * exp(-((t - 2) / width)^2)"
    bump += " + exp(4 * (t - 4))"  # eFEL gives no width without a trough after the spike
    spike = cs.Model(
        parameters={"width": 0.4},
        channels={"A": {"count": 20, "gates": {"n": {"opening": 1e-9, "closing": 1e-9}}}},
        continuous={"V": {"initial": -70, "derivative": bump}},
    )
    truth = 2 * stats.binom(20, 0.5).expect(lambda n: np.sqrt(np.log((60 + 4 * n) / 50)))
    widths = partial(cs.sensitivity, spike, "efel(AP_width)", "width", t_end=4, replicates=40)
    yield Case("`efel(AP_width)` of a Gaussian spike of random height, its slope, 40 pairs", truth, 200, widths)
    a, b = stats.loguniform(1, 8), stats.norm(12, 2)
    total = a.var() * b.moment(2) / (a.moment(2) * b.moment(2) - (a.mean() * b.mean()) ** 2)
    ranges = {"a": "1:8:log", "b": "normal:12:2"}
    indices = partial(cs.sobol, poisson_count(), "final(X)", ranges, t_end=2, replicates=128)
    yield Case("`sobol`, log-uniform times normal, a total index, 128 replicates", total, 100, indices, "total")
    yield Case("the same, 512 replicates", total, 100, partial(indices, replicates=512), "total")


def outcome(case, seed):
    with recorded_warnings():
        result = case.run(seed=seed, jobs=1)
    table = result.table[result.table.parameter == case.parameter] if case.parameter else result.table
    row, prefix = table.iloc[case.row], "ci" if case.column in ("estimate", "mean") else case.column
    low, high = row[f"{prefix}_low"], row[f"{prefix}_high"]
    error = row[case.column] - case.truth
    reach = np.where(error > 0, row[case.column] - low, high - row[case.column])  # towards the truth
    return np.all((low <= case.truth) & (case.truth <= high)), np.mean(1.96 * error / reach), bool(result.warnings)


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
        rows.append(summary(case.label, "a curve" if np.ndim(case.truth) else f"{case.truth:.4g}", outcomes))
        everything += outcomes
        if quick:
            break
    rows += [summary("all of these", "", everything)] if pooled else []
    header = ["Case", "True value", "Seeds", "Coverage (its own 95% interval)", "Mean error, in standard errors"]
    return markdown([*header, "Runs with a warning"], rows)


SECTIONS = {
    "Time steps": (
        "`--method stepped`, with the time step left to the package. The gene is made at 2 and lives for 0.5; its\n"
        "protein is made at 10 and lives for 5. Planar is `morris-lecar-planar` over 2,000 ms after a burn-in.",
        partial(table, pooled=True),
        stepped_cases,
    ),
    "Near the threshold of firing": (
        "The derivative of the firing rate of `morris-lecar-planar` in `I_app`, by exact paths. All rows use the same\n"
        "seeds, so their errors are not quite independent.",
        partial(table, pooled=True),
        near_threshold,
    ),
    "Time courses, spike shapes and distributions": (
        "By exact paths. A band counts as a miss if it misses at any time. Bands are a little too wide, as they make\n"
        "no use of how alike neighbouring times are. A log-uniform range gives a long tail: with few replicates its\n"
        "indices tend to be too small, and the warning `heavy tail` says so.",
        table,
        courses_shapes_and_laws,
    ),
    "Other derivatives": ("By exact paths.", table, other_derivatives),
    "Other questions": ("On Poisson counts and two-state channels, by exact paths.", table, other_questions),
}
INTRODUCTION = """# Coverage of the intervals

Each case is run from many seeds, and its 95% interval is set against a closed form or the master equation. Where a
precision is named, nothing else was given, apart from any method or coupling. An error is counted in standard errors of
its own side of the interval, so its mean is near 0 if an interval misses as often above as below. Written by
`python -m studies coverage`.
"""


def main(folder, quick):
    parts = [f"## {title}\n\n{words}\n\n{make(cases(), quick)}\n" for title, (words, make, cases) in SECTIONS.items()]
    (folder / "coverage.md").write_text("\n".join([INTRODUCTION, *parts]))
