"""`from_neuron`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..errors import DiagnosticWarning, InputError, at, missing_extra
from ..model.description import WARNING, Model, warnings_of
from ..model.schema import as_number
from .verification import verify


def from_neuron(
    section: Any,
    *,
    single_channel_conductance: float | Mapping[str, float] | None = None,
    v_init: float | None = None,
    leave_out: Sequence[str] = (),
    init: Callable[[], object] | bool = True,
    settle: float = 0.0,
    strict: bool = True,
) -> Model:
    """The cell that a NEURON section belongs to, with every channel stochastic, checked against NEURON.

    The work is done in a copy of the process, so the cell, its time and its recordings stay as they are.

    Args:
        section: Spikes, and the model's V, are read at its middle.
        single_channel_conductance: In pS, which sets how many channels there are: one number, or a mapping by
            mechanism or channel. NMODL does not hold it, so the default is 20, and every result says so.
        v_init: The starting voltage in mV. The default is `h.v_init`, or -65.
        leave_out: Names of mechanisms and point processes to do without.
        init: What initialises the cell. True runs the model's own `init()`, and False `finitialize` alone. It may
            also be a Python function.
        settle: For how many ms the cell runs in NEURON before time 0.
        strict: With False, a mismatch with NEURON is a warning of the model and its results, and not an error.

    Returns:
        A `Model`, whose notes say how closely it matched. Its `to_toml()` needs no NEURON.

    Example:
        >>> model = cs.from_neuron(soma, single_channel_conductance={"hh": 20})
        >>> cs.sensitivity(model, "first_spike_time", t_end=50, method="stepped", precision="5%")
    """
    try:
        from ..formats.neuron.reading import Request, read
    except ImportError:
        raise missing_extra("from_neuron", "neuron", "neuron") from None
    given = single_channel_conductance
    for single in given.values() if isinstance(given, Mapping) else [given] * (given is not None):
        if as_number(single) <= 0:
            raise InputError(f"a single-channel conductance must be above 0, not {single}")
    with at("settle"):
        if as_number(settle) < 0:
            raise InputError(f"it cannot be below 0, as {settle} is")
    with at("v_init"):
        v_init = None if v_init is None else as_number(v_init)
    if not isinstance(init, bool) and not callable(init):
        raise InputError(f"init must be True, False or a function, not {init!r}")
    names = [leave_out] if isinstance(leave_out, str) else list(leave_out)
    document, evidence = read(section, Request(given, v_init, names, init, as_number(settle)))
    if evidence is not None:
        mismatches, summary = verify(Model(**document), evidence)
        if mismatches and strict:
            advice = "strict=False goes on with a warning"
            raise InputError("\n  ".join(["the model does not match NEURON:", *mismatches, advice]))
        document["notes"] += [f"{WARNING}the model does not match NEURON: {own}" for own in mismatches] or [summary]
    model = Model(**document)
    for message in warnings_of(model, is_random=False):
        warnings.warn(message, DiagnosticWarning, stacklevel=2)
    return model
