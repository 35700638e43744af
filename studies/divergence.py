"""The exact and the piecewise-constant algorithm, driven by the same Poisson processes."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import coupledsens as cs

from .common import BLUE, RED, save

SPIKES = 12


def main(folder, quick):
    # Under one seed, both methods read the same stream for each reaction.
    options = {"t_end": 2500, "replicates": 20 if quick else 1000, "record": "all", "times": 1251, "seed": 1}
    exact, approximate = (cs.simulate("morris-lecar", method=m, **options) for m in ("rtc", "piecewise-constant"))

    def nth_spikes(result):
        spikes = result.spike_times
        return spikes.assign(n=spikes.groupby("replicate").cumcount() + 1).pivot(
            index="replicate", columns="n", values="t"
        )

    first, second = (nth_spikes(result).iloc[:, :SPIKES] for result in (exact, approximate))
    gaps = (first - second).abs().median()
    unrelated = (first - np.roll(second, 1, axis=0)).abs().median()
    likeness = first.diff(axis=1).corrwith(second.diff(axis=1))
    table = pd.DataFrame({"median_gap": gaps, "median_gap_unrelated": unrelated, "isi_correlation": likeness})
    table.rename_axis("spike").to_csv(folder / "divergence.csv", float_format="%.4g")

    figure = Figure(figsize=(10, 5), layout="constrained")
    labels = {"Ca_open": "open Ca channels", "K_open": "open K channels", "V": "V (mV)"}
    axes = figure.subplot_mosaic([[name, "gap"] for name in labels], width_ratios=[2, 1])
    for result, colour, label in ((exact, BLUE, "exact"), (approximate, RED, "piecewise constant (approximate)")):
        path = result.trajectories.query("replicate == 0 and t <= 1500")
        for name in labels:
            axes[name].plot(path.t, path[name], color=colour, linewidth=0.8, label=label)
            axes[name].set(ylabel=labels[name])
    axes["V"].set(xlabel="time (ms)")
    axes["Ca_open"].legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    axes["gap"].plot(gaps, "o-", color=RED, label="same Poisson processes")
    axes["gap"].plot(unrelated, "--", color="grey", label="unrelated paths")
    axes["gap"].set(xlabel="spike number", ylabel="median gap in its time (ms)")
    axes["gap"].legend(frameon=False)
    save(figure, folder / "divergence.png")
