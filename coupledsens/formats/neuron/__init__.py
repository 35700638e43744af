"""Live NEURON cells. The kinetics come from each mechanism's NMODL text."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import missing_extra
from ...model.description import Model


def from_neuron(
    section: Any,
    *,
    single_channel_conductance: float | Mapping[str, float] | None = None,
    v_init: float | None = None,
    leave_out: Sequence[str] = (),
) -> Model:
    """The cell that a NEURON section belongs to, with every channel stochastic. The cell is left unchanged.

    Args:
        section: Spikes, and the model's V, are read at its middle.
        single_channel_conductance: In pS, which sets how many channels there are: one number, or a mapping by
            mechanism or channel. NMODL does not hold it, so the default is 20, and every result says so.
        v_init: The starting voltage in mV. The default is `h.v_init`, or -65.
        leave_out: Names of mechanisms and point processes to do without, such as synapses.

    Returns:
        A `Model`. Its `to_toml()` needs no NEURON.

    Example:
        >>> model = cs.from_neuron(soma, single_channel_conductance={"hh": 20})
        >>> cs.sensitivity(model, "first_spike_time", "all", t_end=50, method="stepped", precision="5%")
    """
    try:
        from .cell import translate
    except ImportError:
        raise missing_extra("from_neuron", "neuron", "neuron") from None
    names = [leave_out] if isinstance(leave_out, str) else list(leave_out)
    return Model(**translate(section, single_channel_conductance, v_init, names))
