"""The spikes of the recorded trials, over what drives them."""

from __future__ import annotations

from matplotlib.axes import Axes

from ..model.description import section, system_of
from ..model.expression import name
from ..results.record import Record
from .panels import COLOURS, Panel, axis_label, literal

_STIMULUS_SHARE = 0.28  # of the height


def _stimulus(result: Record) -> str | None:
    """The first of the signals, the synapses and the named expressions of time alone."""
    model, system = result.model, system_of(result.model)
    timed = [
        label
        for label in section(model, "expressions")
        if label in system.scope.places and not system.scope.resolve(name(label)).names & {*system.variables}
    ]
    driven = [label for _, targets in system.inputs.links() for label in sorted(targets)]
    named = [*section(model, "inputs"), *section(model, "synapses"), *driven, *timed]
    paths = result.trajectories
    return next((label for label in named if label in paths and paths[label].nunique() > 1), None)


def raster(result: Record) -> list[Panel]:
    def draw(axes: Axes) -> None:
        paths, stimulus = result.trajectories, _stimulus(result)
        trials = int(paths.iloc[:, 0].max()) + 1
        axes.vlines(spikes["t"], spikes["replicate"] + 0.6, spikes["replicate"] + 1.4, color="#33475B", linewidth=1)
        below = trials * _STIMULUS_SHARE / (1 - _STIMULUS_SHARE) * (stimulus is not None)
        axes.set(xlim=(0, result.settings["t_end"]), ylim=(0.4 - below, trials + 0.6), yticks=sorted({1, trials}))
        axes.set(title=f"spikes in {trials:,} trials", xlabel=axis_label(result, "t"), ylabel="trial")
        axes.grid(visible=False)
        if stimulus is not None:
            first, band = (
                paths[paths.iloc[:, 0] == 0],
                axes.inset_axes((0, 0.01, 1, _STIMULUS_SHARE - 0.04), sharex=axes),
            )
            band.plot(first["t"], first[stimulus], color=COLOURS["cfd"], linewidth=0.7)
            band.set_axis_off()
            is_fresh = len(paths.groupby("t")[stimulus].nunique().loc[lambda counts: counts > 1]) > 0
            words = f"{stimulus}{' in trial 1' * is_fresh}: {first[stimulus].min():.3g} to {first[stimulus].max():.3g}"
            axes.set_title(literal(words), loc="right", color=COLOURS["cfd"], fontsize=9)

    spikes = result._tables.get("spike_times", ())
    return [draw] if len(spikes) else []
