"""Stationary histograms of the exact and the piecewise-constant algorithm, and their L1 distances."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import coupledsens as cs

from .common import BLUE, GREEN, GREY, RED, save

COUNTS = (1, 2, 5, 10, 20, 40, 100)
EDGES = np.linspace(-70, 80, 101)  # the flow points inwards at both ends, in every discrete state
SPACING, BURN_IN, PATHS = 10, 1000, 20


def histogram(voltage, potassium, calcium, count, weights=None):
    states = np.arange(count + 2) - 0.5
    found = np.histogramdd(
        [np.asarray(x) for x in (voltage, potassium, calcium)], [EDGES, states, states], weights=weights
    )[0]
    return found / (len(voltage) if weights is None else weights.sum())


def sampled(model, count, method, samples, seed):
    times = BURN_IN + SPACING * np.arange(samples // PATHS)
    paths = cs.simulate(
        model, t_end=times[-1], times=times, method=method, replicates=PATHS, record="all", tolerance=1e-4, seed=seed
    ).trajectories
    return histogram(paths.V, paths.K_open, paths.Ca_open, count)


def solved(model, count):
    law = cs.density(model, "final(V)", cells=3000 if count < 5 else 1000).density
    return histogram(law.V, law.K_n1, law.Ca_m1, count, law.probability)


def distances(first, second):
    return abs(first - second).sum(), abs((first - second).sum(axis=(1, 2))).sum()


def main(folder, quick):
    counts, samples = ((1, 40), 2000) if quick else (COUNTS, 2_000_000)
    joint, marginal = (Figure(figsize=(12, height), layout="constrained") for height in (4, 5))
    planes, lines = joint.subplots(2, len(counts), sharex=True), marginal.subplots(2, 4, sharex=True).ravel()
    rows = []
    for column, count in enumerate(counts):
        model = cs.load_model("morris-lecar").with_parameters(N_K=count, N_Ca=count)
        exact, again, approximate = (
            sampled(model, count, method, samples, seed)
            for seed, method in enumerate(("exact", "exact", "piecewise-constant"))
        )
        others = {"piecewise constant": approximate, "exact again": again} | (
            {"master equation": solved(model, count)} if count <= 5 else {}
        )
        rows += [[count, label, *distances(exact, other)] for label, other in others.items()]
        for axes, label, found in zip(
            planes[:, column], ("exact", "piecewise constant\n(approximate)"), (exact, approximate), strict=True
        ):
            axes.imshow(
                found.sum(axis=2).T ** 0.5,
                origin="lower",
                interpolation="nearest",
                aspect="auto",
                extent=(*EDGES[[0, -1]], -0.5, count + 0.5),
            )
            axes.set(ylabel="" if column else f"{label}\nopen K channels", yticks=[0, count])
        planes[0, column].set(title=f"{count} + {count}")
        planes[1, column].set(xlabel="V (mV)")
        curves = [(exact, BLUE, "exact", "-"), (approximate, RED, "piecewise constant (approximate)", "-")]
        curves += [(others["master equation"], "black", "master equation", ":")] if count <= 5 else []
        for found, colour, label, style in curves:
            lines[column].stairs(found.sum(axis=(1, 2)), EDGES, color=colour, label=label, linestyle=style)
        lines[column].set(title=f"{count} + {count} channels", xlabel="V (mV)", ylabel="share of samples")
    lines[-1].legend(*lines[0].get_legend_handles_labels(), frameon=False, loc="center")
    lines[-1].axis("off")
    table = pd.DataFrame(rows, columns=["channels", "against", "full", "voltage"])
    table.to_csv(folder / "distances.csv", index=False, float_format="%.4g")
    summary = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, column, title in zip(
        summary.subplots(1, 2), ("full", "voltage"), ("(V, N, M) histograms", "V histograms"), strict=True
    ):
        for (label, own), colour in zip(table.groupby("against", sort=False), (RED, GREY, GREEN), strict=True):
            axes.loglog(own.channels, own[column], "o-", color=colour, label=label)
        axes.set(title=title, xlabel="channels of each type", ylabel="L1 distance from the exact algorithm")
        axes.legend(frameon=False)
    for figure, name in ((joint, "joint"), (marginal, "voltage"), (summary, "distances")):
        save(figure, folder / f"histograms-{name}.png")
