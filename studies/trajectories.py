"""The paper's trajectories: the planar model with its nullclines, and the model in three dimensions."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import coupledsens as cs

from .common import BLUE, GREEN, RED, save


def path_of(model, t_end):
    return cs.simulate(model, t_end=t_end, method="rtc", replicates=1, times=8001, seed=1).trajectories


def planar(folder, t_end):
    model = cs.load_model("morris-lecar-planar")
    path, p = path_of(model, t_end), model.parameters
    figure = Figure(figsize=(10, 4), layout="constrained")
    axes = figure.subplot_mosaic([["K_open", "plane"], ["V", "plane"]])
    for name, label in (("K_open", "open K channels"), ("V", "V (mV)")):
        axes[name].plot(path.t, path[name], color=BLUE, linewidth=0.7)
        axes[name].set(xlabel="time (ms)", ylabel=label)
    v = np.linspace(-70, 60, 300)
    calcium = p["g_Ca"] * (1 + np.tanh((v - p["v_a"]) / p["v_b"])) / 2 * (v - p["v_Ca"])
    balanced = (p["I_app"] - calcium - p["g_L"] * (v - p["v_L"])) / (p["g_K"] * (v - p["v_K"]))
    axes["plane"].plot(path.V, path.K_open, color=BLUE, linewidth=0.4)
    axes["plane"].plot(v, p["N_K"] * balanced, color=RED, label="V nullcline")
    axes["plane"].plot(v, p["N_K"] * (1 + np.tanh((v - p["v_c"]) / p["v_d"])) / 2, color=GREEN, label="N nullcline")
    axes["plane"].set(xlabel="V (mV)", ylabel="open K channels", ylim=(0, 40))
    axes["plane"].legend(frameon=False)
    save(figure, folder / "planar.png")


def full(folder, t_end):
    path = path_of("morris-lecar", t_end)
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    labels = {"Ca_open": "open Ca channels", "K_open": "open K channels", "V": "V (mV)"}
    axes = figure.subplot_mosaic([[name, "space"] for name in labels], per_subplot_kw={"space": {"projection": "3d"}})
    for name, label in labels.items():
        axes[name].plot(path.t, path[name], color=BLUE, linewidth=0.7)
        axes[name].set(ylabel=label)
    axes["V"].set(xlabel="time (ms)")
    axes["space"].plot(path.V, path.Ca_open, path.K_open, color=BLUE, linewidth=0.4)
    axes["space"].set(xlabel=labels["V"], ylabel=labels["Ca_open"], zlabel=labels["K_open"])
    axes["space"].set_box_aspect(None, zoom=0.85)
    save(figure, folder / "full.png")


def main(folder, quick):
    planar(folder, 1500)
    full(folder, 1500)
    ends = ["average(Ca_open == 0)", "average(Ca_open == N_Ca)"]
    shares = cs.simulate("morris-lecar", ends, burn_in=500, replicates=4 if quick else 400, record=0, seed=1)
    pd.DataFrame(shares.table[["output", "mean", "ci_low", "ci_high"]]).to_csv(folder / "calcium.csv", index=False)
