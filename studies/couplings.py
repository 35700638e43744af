"""The comparison of couplings that the paper describes and does not run."""

import pandas as pd
from matplotlib.figure import Figure

import coupledsens as cs

from .common import COLOURS, PAPERS, save

SPIKING = ["firing_rate", "isi_variance"]
MORRIS_LECAR = {"I_app": 1, "g_K": 0.2, "C": 0.5, "N_K": 2}  # the steps


def cases():
    """Each is a label, the model, its outputs, the steps, the path length and the number of pairs."""
    for name, pairs in (("morris-lecar-planar", 500), ("morris-lecar", 1000)):
        for regime, current in (("oscillating", 100), ("excitable", 75)):
            yield (
                f"{name}, {regime}",
                cs.load_model(name).with_parameters(I_app=current),
                SPIKING,
                MORRIS_LECAR,
                4000,
                pairs,
            )
    yield ("hodgkin-huxley", "hodgkin-huxley", SPIKING, {"I_app": 0.5, "g_K": 1, "C": 0.05, "N_K": 100}, 120, 60)
    yield (
        "gene-expression",
        "gene-expression",
        ["final(P)", "average(P)"],
        dict.fromkeys(["k_m", "k_p", "gamma_m", "gamma_p"], "5%"),
        30,
        4000,
    )


def main(folder, quick):
    tables = []
    for label, model, outputs, steps, t_end, pairs in cases():
        size = {"t_end": t_end / 2, "replicates": 2} if quick else {"t_end": t_end, "replicates": pairs}
        parameters = list(steps)[: 1 if quick else None]
        options = {"step": {name: steps[name] for name in parameters}, "control_variates": False, "bias_check": False}
        result = cs.compare(model, outputs, parameters, couplers=PAPERS, **options, **size, seed=1)
        tables.append(result.table.assign(case=label))
    columns = [
        "case",
        "output",
        "parameter",
        "step",
        "coupling",
        "replicates",
        "estimate",
        "std_error",
        "variance_reduction",
    ]
    table = pd.concat(tables)[[*columns, "variance_reduction_low", "variance_reduction_high", "efficiency", "flags"]]
    table.to_csv(folder / "couplings.csv", index=False, float_format="%.4g")

    figure = Figure(figsize=(11, 8.5), layout="constrained")
    for axes, (label, case) in zip(figure.subplots(3, 2).ravel(), table.groupby("case", sort=False), strict=True):
        for offset, coupling, marker in zip((-0.22, 0, 0.22), ("crn", "crp", "cfd"), "s^D", strict=True):
            own = case[case.coupling == coupling].reset_index()
            axes.hlines(
                own.index + offset, own.variance_reduction_low, own.variance_reduction_high, color=COLOURS[coupling]
            )
            axes.plot(
                own.variance_reduction,
                own.index + offset,
                marker,
                color=COLOURS[coupling],
                markersize=4,
                label=coupling,
            )
        axes.axvline(1, color="grey", linewidth=0.8)
        axes.set_yticks(own.index, own.output + " in " + own.parameter)
        axes.set(xscale="log", title=label, xlabel="variance reduction, with 95% interval", ylim=(len(own) - 0.5, -0.5))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.tick_params(which="minor", labelbottom=False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    save(figure, folder / "couplings.png")
