"""What the verbs share: the description of their common keywords, and a helpful error for a misspelt one."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..errors import unknown
from .options import Options

P = ParamSpec("P")
T = TypeVar("T")

_SHARED = """t_end: Paths run from 0 to this time. The default is the model's own.
        burn_in: Outputs are measured from this time on. The default is 0.
        replicates: A fixed number of replicates. The default is the model's own, or 1,000 (100 for means). With
            "linear-noise" they are the paths of its check, or 0 for none.
        precision: In place of `replicates`, the half-width that the interval must reach: "1%", or a number.
        budget: The most work for one estimate with a `precision`, in about jumps. The default is 4e9.
        time_limit: Stop after this long, with the estimates so far: seconds, or "90s", "10min", "2h".
        confidence: The level of the intervals. The default is 0.95.
        seed: A number, or a NumPy generator that draws one. By default one is drawn, and reported.
        method: "exact", "stepped", "linear-noise", "auto" or another in docs/choosing.md. For one compartment the
            default is exact, or auto if there is a `time_limit`.
        tolerance: The error allowed in one step of adaptive integration. The default is 1e-6.
        time_step: For the time-stepping methods. By default it is found from the model.
        random_transitions: With "shielded", the transitions that stay random, such as "K_n3 -> K_n4".
        max_jumps: A path that needs more jumps is an error. The default is 1e9.
        fast_paths: False forces the general engine.
        spike_variable: The variable that spikes. The default is V.
        spike_threshold: A spike is a rise through this level, a number or an expression. The model's own, or 0.
        spike_rearm: The next one counts only after a fall below this level. The default is the model's own, or -30.
        jobs: Workers on this machine. The default is one for each core.
        batch_size: Replicates in a batch. It changes no result.
        checkpoint: A folder in which finished batches are stored, and from which the run resumes.
        scheduler: The address of a Dask scheduler that runs the batches.
        progress: Whether to show a progress bar. By default there is one on a terminal."""


def verb(function: Callable[P, T]) -> Callable[P, T]:
    """Its signature and its docstring spell out the `Options`, for `help` and for editors."""
    signature = inspect.signature(function)
    known = {label: own for label, own in signature.parameters.items() if own.kind is not own.VAR_KEYWORD}
    for label, kind in Options.__annotations__.items() if len(known) < len(signature.parameters) else ():
        known[label] = inspect.Parameter(
            label, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind.__forward_arg__
        )
    function.__signature__ = signature.replace(parameters=list(known.values()))  # type: ignore[attr-defined]
    function.__doc__ = (function.__doc__ or "").replace("{shared}", _SHARED)

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for key in sorted(keywords.keys() - known.keys()):
            raise unknown("option", key, known)
        return function(*arguments, **keywords)

    return checked
