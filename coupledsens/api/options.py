"""Checking what the user asked for, before anything runs."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from ..errors import InputError, at, unknown
from ..estimators.goal import Amount
from ..files import PathLike
from ..formats import load_model
from ..functionals import Functional, PathFunction, as_functional
from ..functionals.stationary import STAND_INS
from ..model.description import Model, section, system_of
from ..model.parser import quoted
from ..model.schema import SECONDS, as_level, as_number
from ..simulator.methods import Method
from ..simulator.problem import Numerics, spike_levels

Seed = int | np.random.Generator | np.random.SeedSequence | None

_MOST_TIMES = 10_000  # of a course


class Options(TypedDict, total=False):
    """The keywords that all the sampling verbs take. `verb.py` describes them. None stands for the default."""

    t_end: float | None
    burn_in: float | None
    replicates: int | None
    precision: float | str | None
    budget: float | None
    time_limit: float | str | None
    confidence: float | str | None
    seed: Seed
    method: str | None
    tolerance: float | None
    time_step: float | None
    random_transitions: Sequence[str] | None
    max_jumps: int | None
    fast_paths: bool | None
    spike_variable: str | None
    spike_threshold: float | str | None
    spike_rearm: float | str | None
    jobs: int | None
    batch_size: int | None
    checkpoint: PathLike | None
    scheduler: str | None
    progress: bool | None


def amount(label: str, given: Any) -> Amount:
    relative = isinstance(given, str) and given.strip().endswith("%")
    with at(label):
        value = as_number(given.strip()[:-1] if relative else given)
    if value <= 0:
        raise InputError(f"{label} must be above 0, not {given}")
    return Amount(value / 100 if relative else value, relative)


def real(label: str, given: Any, default: float, low: float = -math.inf, high: float = math.inf) -> float:
    if given is None:
        return default
    with at(label):
        value = as_number(given)
    if not low <= value <= high:
        raise InputError(f"{label} must be {f'at least {low:g}' if value < low else f'at most {high:g}'}, not {given}")
    return value


def whole(label: str, given: Any, default: int, low: int, high: float = 2**62) -> int:
    if real(label, given, default, low, high) % 1:
        raise InputError(f"{label} must be a whole number, not {given}")
    if given is None:
        return default
    return int(given) if str(given).strip().isdecimal() else int(as_number(given))  # large seeds stay exact


def choice(label: str, given: Any, choices: Collection[str]) -> str:
    if given not in choices:
        raise unknown(label, given, choices)
    return given


def confidence_level(given: Any) -> float:
    if given is None:
        return 0.95
    value, relative = amount("confidence", given)
    level = value / 100 if value >= 50 and not relative else value
    if level >= 1:
        raise InputError(f"confidence must be a level below 100%, such as 0.95, 95 or 95%, not {given}")
    return level


def as_list(given: Any) -> list[Any]:
    if given is None:
        return []
    return list(given) if hasattr(given, "__iter__") and not isinstance(given, str) else [given]


def seconds(label: str, given: Any) -> float:
    """From 90, "90s", "10min" or "2h"."""
    found = re.fullmatch(r"(.*?)\s*(s|sec|m|min|h|d)?", str(given).strip())
    assert found is not None
    try:
        return (
            amount(label, float(found[1])).value * SECONDS[{None: "s", "sec": "s", "m": "min"}.get(found[2], found[2])]
        )
    except ValueError:
        raise InputError(f"{label} must be a time above 0, such as 90s, 10min or 2h, not {given!r}") from None


def seed_of(given: Any, default: int) -> int:
    if isinstance(given, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(given).integers(2**48))
    return whole("seed", given, default, 0, 2**128)


def course_of(given: Any, options: Options) -> tuple[float, ...] | None:
    """The times of `at`."""
    if given is None:
        return None
    with at("--at"):
        parts = given.split(":") if isinstance(given, str) else []
        if len(parts) > 1:
            if len(parts) < 3 or parts[3:] not in ([], ["log"]) or (parts[3:] and as_number(parts[0]) <= 0):
                raise InputError(
                    f"write FROM:TO:POINTS, with :log if FROM is above 0, or a list such as 1,2,5; not {given!r}"
                )
            count = whole("the number of points", parts[2], 0, low=2, high=_MOST_TIMES)
            spaced = (np.geomspace if parts[3:] else np.linspace)(as_number(parts[0]), as_number(parts[1]), count)
            given = [float(f"{time:.14g}") for time in spaced[:-1]] + [as_number(parts[1])]
        times = [as_number(time) for time in (given.split(",") if isinstance(given, str) else as_list(given))]
        if (
            not 0 < len(times) <= _MOST_TIMES
            or times[0] < 0
            or times[-1] == 0
            or (np.diff(times) <= 1e-11 * times[-1]).any()
        ):
            raise InputError(f"it needs 1 to {_MOST_TIMES:,} times that increase, from 0 on, and end above 0")
        if times[-1] > (t_end := real("t_end", options.get("t_end"), math.inf)):
            raise InputError(f"it reaches {times[-1]:g}, which is after --t-end, {t_end:g}")
    return tuple(times)


def spike_rule(model: Model, variable: str | None, threshold: Any, rearm: Any) -> tuple[str | None, Any, Any]:
    """The spike variable, or None if the model has no obvious one, and its two levels: numbers or expressions."""
    own, system = section(model, "spikes"), system_of(model)
    names = dict.fromkeys([*system.variables, *system_of(model, mean_field=True).variables])
    if variable is not None and variable not in names and not ("@" in variable and variable in system.scope.places):
        raise unknown("spike variable", variable, names)
    variable = (
        variable or own.get("variable") or next((label for label in ("V", "v") if label in system.derivatives), None)
    )
    levels = []
    for label, given in (("spike threshold", threshold), ("spike re-arm level", rearm)):
        with at(label):
            levels.append(None if given is None else as_level(given))
            if given is not None and not system.resolve(given).names <= set(system.parameters):
                raise InputError("it may depend only on parameters")
    threshold, rearm = own.get("threshold", 0.0) if levels[0] is None else levels[0], levels[1]
    if rearm is None:
        rearm = own.get("rearm", -30.0)
        rearm = f"min({rearm}, {threshold})" if str in (type(rearm), type(threshold)) else min(rearm, threshold)
    spike_levels(system, threshold, rearm, model.parameters)
    return variable, threshold, rearm


def numerics_of(model: Model, method: Method, options: Mapping[str, Any]) -> Numerics:
    t_end = options.get("t_end")
    t_end = section(model, "defaults").get("t_end") if t_end is None else t_end
    if t_end is None:
        raise InputError("the model has no default duration; give --t-end")
    t_end = real("t_end", t_end, 0.0)
    burn_in = real("burn-in", options.get("burn_in"), 0.0, low=0)
    if t_end <= 0:
        raise InputError(f"t_end must be above 0, not {t_end:g}")
    if burn_in >= t_end:
        raise InputError(f"the burn-in, {burn_in:g}, must end before t_end, {t_end:g}")
    time_step, transitions = options.get("time_step"), options.get("random_transitions")
    if time_step is not None and not method.fewest_steps:
        raise InputError(f"the {method.name} method has no time step; its accuracy is set by --tolerance")
    if transitions is not None and not method.shields:
        raise InputError("random transitions can be chosen only with --method shielded")
    rule = spike_rule(model, options.get("spike_variable"), options.get("spike_threshold"), options.get("spike_rearm"))
    return Numerics(
        t_end=t_end,
        burn_in=burn_in,
        tolerance=real("tolerance", options.get("tolerance"), 1e-6, 1e-13, 1e-2),
        time_step=None if time_step is None else real("time step", time_step, 0.0, low=1e-12 * t_end),
        max_jumps=whole("max jumps", options.get("max_jumps"), 10**9, low=1),
        fast_paths=options.get("fast_paths") is not False,
        random_transitions=None if transitions is None else tuple(as_list(transitions)),
        spike_variable=rule[0],
        spike_threshold=rule[1],
        spike_rearm=rule[2],
    )


def functionals_of(model: Model, outputs: Any, method: Method, numerics: Numerics) -> tuple[Functional, ...]:
    system = method.system(model)
    given = as_list(outputs)
    outputs = given or section(model, "defaults").get("outputs")
    if not outputs:
        sections = [*section(model, "continuous"), *section(model, "species")]
        names = sections + [f"{channel.name}_open" for channel in system.channels]
        outputs = ["firing_rate"] if numerics.spike_variable else [f"final({quoted(label)})" for label in names]
    if method.is_linear and not given:
        outputs = [STAND_INS.get(own, own) for own in outputs]
    functionals: dict[str, Functional] = {}
    for functional in map(as_functional, outputs):
        if functional.name in functionals and isinstance(functional, PathFunction):
            raise InputError(f"two functions are called {functional.name!r}; name them with PathFunction(f, name=...)")
        functionals[functional.name] = functional
        with at(f"output {functional.name!r}"):
            if functional.uses_spikes and numerics.spike_variable is None:
                raise InputError("the model has no continuous variable V; name another with --spike-variable")
            functional._reads(system)
            for part in functional._parts:
                part._followed(system)
    return tuple(functionals.values())


def place_of(model: Model, by: Any, kinds: Sequence[str], options: Options) -> Options:
    """Check what rows are to be `by`. Only the linear-noise method knows places, so they make it the default."""
    if by is None or choice("choice for --by", by, kinds) == "channel":
        return options
    if not section(model, "morphology"):
        raise InputError(f"the model has no morphology, and so no {by}s")
    if options.get("method") not in (None, "auto", "linear-noise"):
        raise InputError(f"--by {by} needs --method linear-noise")
    return {**options, "method": "linear-noise"}


def as_model(model: Any, parameters: Any = None) -> Model:
    """`parameters` may give the values at which to differentiate, as well as the names."""
    if not isinstance(model, Model | str) and not hasattr(model, "__fspath__"):
        raise InputError(f"expected a Model, a built-in model's name or a file, not {model!r}")
    model = model if isinstance(model, Model) else load_model(model)
    return model.with_parameters(parameters) if gives_values(parameters) else model


def gives_values(parameters: Any) -> bool:
    """A mapping, or a pandas Series of numbers."""
    return isinstance(parameters, Mapping) or getattr(parameters, "dtype", np.dtype(object)).kind in "iuf"


def parameter_names(parameters: Any) -> list[str]:
    return list(parameters.keys()) if gives_values(parameters) else as_list(parameters)
