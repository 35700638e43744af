"""The spikes of the recorded trials, over what drives them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ..model.description import section, system_of
from ..model.expression import name
from ..results.record import Record
from .panels import COLOURS, Panel, axis_label, literal

_STIMULUS_SHARE = 0.32  # of the height, with its caption


def _varies(values: pd.Series[float], spread: float) -> bool:
    """By more than rounding."""
    return bool(spread > 1e-9 * np.abs(values).max())


def _stimulus(result: Record) -> str | None:
    """The first signal, synapse or expression of time alone that varies; or else a steady signal."""
    model, system = result.model, system_of(result.model)
    timed = [
        label
        for label in section(model, "expressions")
        if label in system.scope.places and not system.scope.resolve(name(label)).names & {*system.variables}
    ]
    driven = [label for _, targets in system.inputs.links() for label in sorted(targets)]
    named = [*section(model, "inputs"), *section(model, "synapses"), *driven, *timed]
    paths = result.trajectories
    varying = [own for own in named if own in paths and _varies(paths[own], np.ptp(paths[own]))]
    return next(iter(varying or [own for own in section(model, "inputs") if own in paths]), None)


def _draw_stimulus(result: Record, axes: Axes, label: str) -> None:
    paths = result.trajectories
    first, by_time = paths[paths.iloc[:, 0] == 0], paths.groupby("t")[label]
    band = axes.inset_axes((0, 0.01, 1, _STIMULUS_SHARE - 0.1), sharex=axes)
    band.plot(first["t"], first[label], color=COLOURS["cfd"], linewidth=0.7)
    if not _varies(first[label], np.ptp(first[label])):  # rounding would fill the band
        band.set_ylim(first[label].mean() + np.array([-1, 1]) * (abs(first[label].mean()) or 1))
    band.set_axis_off()
    is_fresh = _varies(paths[label], (by_time.max() - by_time.min()).max())
    span = " to ".join(dict.fromkeys(f"{value:.3g}" for value in (first[label].min(), first[label].max())))
    words = f"{label}{' in trial 1' * is_fresh}: {span} {section(result.model, 'units').get(label, '')}"
    axes.text(0.01, _STIMULUS_SHARE - 0.08, literal(words), transform=axes.transAxes, color=COLOURS["cfd"], size=8.5)


def raster(result: Record) -> list[Panel]:
    def draw(axes: Axes) -> None:
        stimulus = _stimulus(result) if len(result._tables.get("trajectories", ())) else None
        recorded, replicates = result.settings["record"], max(int(result.table["replicates"].max()), 1)
        trials = replicates if recorded == "all" else min(recorded, replicates)  # silent ones count too
        axes.vlines(spikes["t"], spikes["replicate"] + 0.55, spikes["replicate"] + 1.45, color="#33475B", linewidth=1.1)
        below = trials * _STIMULUS_SHARE / (1 - _STIMULUS_SHARE) * (stimulus is not None)
        axes.set(xlim=(0, result.settings["t_end"]), ylim=(0.4 - below, trials + 0.6), yticks=sorted({1, trials}))
        title = f"spikes in {trials:,} trial{'s' * (trials > 1)}"
        axes.set(title=title, xlabel=axis_label(result, "t"), ylabel="trial")
        axes.grid(visible=False)
        if stimulus is not None:
            _draw_stimulus(result, axes, stimulus)

    spikes = result._tables.get("spike_times", ())
    return [draw] if len(spikes) else []
