"""A verb's shared arguments, checked once into a value that nothing changes."""

from __future__ import annotations

import functools
import math
import secrets
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import joblib

from ..errors import InputError, NegativeRate
from ..estimators.goal import Goal
from ..files import PathLike
from ..model.channels import NEGLIGIBLE_DIP
from ..model.description import Model, notes_of, section
from ..model.dips import without_dips
from ..model.initial import initial_law
from ..replicates.checkpoint import read_manifest
from ..replicates.experiment import Experiment
from ..simulator.methods import METHODS
from .options import (
    Options,
    amount,
    choice,
    confidence_level,
    course_of,
    functionals_of,
    numerics_of,
    real,
    seconds,
    seed_of,
    whole,
)

_DEFAULT_BUDGET = 4e9
_PRIVATE = ("refinements", "resting_step", "is_lone")


class Workers(NamedTuple):
    jobs: int
    batch_size: int | None
    checkpoint: PathLike | None
    scheduler: str | None
    progress: bool | None


@dataclass(frozen=True)
class Plan:
    command: str
    model: Model  # as the user gave it
    experiment: Experiment
    goal: Goal
    workers: Workers
    stored: Mapping[str, Any]  # the settings of the checkpoint that is resumed
    began: float  # on the monotonic clock
    stepped: Experiment | None = None  # what to run if exact paths would take too long
    notes: tuple[str, ...] = ()

    @property
    def deadline(self) -> float:
        return self.began + (self.goal.time_limit or math.inf)

    @property
    def settings(self) -> dict[str, Any]:
        experiment, workers = self.experiment, self.workers
        settings: dict[str, Any] = {
            "outputs": list(dict.fromkeys(output._plain_name for output in experiment.outputs)),
            "method": experiment.method.name,
        }
        settings |= vars(experiment.numerics) | vars(self.goal) | {"jobs": workers.jobs}
        settings |= {"precision": self.goal.precision and str(self.goal.precision)}
        settings |= {"checkpoint": workers.checkpoint and str(workers.checkpoint), "scheduler": workers.scheduler}
        return {key: value for key, value in settings.items() if key not in _PRIVATE}

    def goal_for(self, questions: int, simultaneous: bool) -> Goal:
        """Intervals hold together if they share the chance of a miss among them (Bonferroni)."""
        intervals = questions * len(self.experiment.outputs) if simultaneous else 1
        return replace(self.goal, confidence=1 - (1 - self.goal.confidence) / intervals)

    def restless(self) -> Plan:
        stepped = self.stepped and replace(self.stepped, may_rest=False)
        return replace(self, experiment=replace(self.experiment, may_rest=False), stepped=stepped)

    def forgiving(self, dip: NegativeRate) -> Plan:
        """With that channel's rates read as 0 where they are only just below."""
        model = without_dips(self.experiment.model, dip.channel, self.experiment.numerics.t_end)
        changes: dict[str, Any] = {"model": model, "forgiven": self.experiment.forgiven | {dip.channel}}
        note = (
            f"a rate of the channel {dip.channel} dips below 0 (first seen at {dip.rate:.2g}), and counts as 0 there; "
            f"a dip of more than {NEGLIGIBLE_DIP:.0%} of the opposite rate would be an error"
        )
        stepped = self.stepped and replace(self.stepped, **changes)
        return replace(self, experiment=replace(self.experiment, **changes), stepped=stepped, notes=(*self.notes, note))


def plan_of(
    command: str,
    model: Model,
    outputs: Any,
    options: Options,
    default_replicates: int = 1000,
    controlled: bool | None = None,
    at: Any = None,
) -> Plan:
    """`controlled` says that control variates were asked for, which need exact paths."""
    times = course_of(at, options)
    options = {**options, "t_end": times[-1]} if times else options
    began, folder = time.monotonic(), options.get("checkpoint")
    manifest = read_manifest(folder) if folder is not None else None
    stored = manifest["run"] if manifest else {}
    seed = seed_of(options.get("seed"), stored.get("seed", secrets.randbelow(2**48)))
    experiment, stepped, reason = _methods(model, outputs, options, stored, seed, bool(controlled))
    experiment, stepped = _over_time(experiment, times), stepped and _over_time(stepped, times)
    jobs, size = whole("jobs", options.get("jobs"), -1, low=-1, high=4096), options.get("batch_size")
    if jobs == 0:
        raise InputError("jobs must be at least 1, or -1 for all cores")
    size = None if size is None else whole("batch size", size, 1, low=1)
    jobs = joblib.cpu_count() if jobs < 0 else jobs
    workers = Workers(jobs, size, folder, options.get("scheduler"), options.get("progress"))
    goal, notes = _goal(experiment, options, default_replicates), (method_note(experiment, reason),) * bool(reason)
    if goal.replicates == 1 and folder is None:  # a checkpoint may be asked for more
        experiment = experiment.with_numerics(is_lone=True)
    if experiment.method.is_linear:
        _refuse_for_linear(command, workers)
    return Plan(command, model, experiment, goal, workers, stored, began, stepped, notes)


def _over_time(experiment: Experiment, times: tuple[float, ...] | None) -> Experiment:
    """Each output at the first time, then each at the second, and so on."""
    if times is None:
        return experiment
    if times[0] < experiment.numerics.burn_in:
        raise InputError(f"--at begins at {times[0]:g}, before the end of the burn-in, {experiment.numerics.burn_in:g}")
    outputs = tuple(output._ending_at(time) for time in times for output in experiment.outputs)
    return replace(experiment, outputs=outputs).with_numerics(at=times)


def _refuse_for_linear(command: str, workers: Workers) -> None:
    if command == "compare":
        raise InputError(
            "the linear-noise method samples nothing, so it has no couplings to compare; use `sensitivity`"
        )
    if workers.checkpoint is not None or workers.scheduler is not None:
        raise InputError(
            "the linear-noise method has no batches to store or to send; leave out --checkpoint and --scheduler"
        )


def method_note(experiment: Experiment, reason: str) -> str:
    return f"the method is {experiment.method.name}, as {reason}"


def _methods(
    model: Model, outputs: Any, options: Options, stored: Mapping[str, Any], seed: int, controlled: bool
) -> tuple[Experiment, Experiment | None, str]:
    """The experiment; the stepped one, if time is to decide between them; and the reason, if something else did."""
    experiment = functools.partial(_experiment, model, outputs, seed)
    named, has_cable = options.get("method"), bool(section(model, "morphology"))
    is_open = stored.get("method") == "stepped" or options.get("time_limit") is not None
    if named != "auto" and (named or has_cable or not is_open or options.get("time_step") is not None):
        return experiment(named or ("stepped" if has_cable else "exact"), options), None, ""
    try:
        exact = experiment("exact", {**options, "time_step": None})
    except InputError as error:
        if not has_cable:
            raise
        return experiment("stepped", options), None, f"exact paths cannot run: {error}".split("; ")[0]
    if exact.deterministic:
        return exact, None, "the model has no jumps" * bool(named)
    if stored.get("method") == "stepped":
        return experiment("stepped", options), None, "the checkpoint needs it"
    if "method" in stored or controlled:
        return exact, None, "the checkpoint or the control variates need it" * bool(named)
    return exact, experiment("stepped", options), ""


def _experiment(model: Model, outputs: Any, seed: int, named: Any, options: Options) -> Experiment:
    method = METHODS[choice("method", named, [*METHODS, "auto"])]
    method = method.on_cable if section(model, "morphology") and method.on_cable else method
    numerics = numerics_of(model, method, options)
    experiment = Experiment(model, functionals_of(model, outputs, method, numerics), method, numerics, seed)
    for label, entry in section(model, "inputs").items():
        if numerics.t_end > entry.get("until", math.inf) * (1 + 1e-12):
            raise InputError(f"the input {label} is known only until {entry['until']:g}, so --t-end cannot be later")
    try:
        initial_law(experiment.system, model.parameters)
    except InputError as error:
        advice = [note for note in notes_of(model) if "--molecules-per-unit" in note]
        raise InputError("; ".join([str(error), *advice])) from None
    if experiment.system.events and not method.events:
        event = experiment.system.events[0].name
        raise InputError(
            f"the {method.name} method cannot locate events such as {event!r}; use --method exact or stepped"
        )
    return experiment


def _goal(experiment: Experiment, options: Options, default_replicates: int) -> Goal:
    given, limit = options.get("precision"), options.get("time_limit")
    precision = None if given is None else amount("precision", given)
    if precision and options.get("replicates") is not None:
        raise InputError("give --replicates or --precision, not both")
    default_replicates = section(experiment.model, "defaults").get("replicates", default_replicates)
    is_linear, asked = experiment.method.is_linear, options.get("replicates")
    replicates = whole("replicates", asked, default_replicates, low=int(not is_linear), high=10**9)
    if is_linear and 0 < replicates < 8 and asked is not None:
        raise InputError("the check of the linear-noise method needs at least 8 replicates, or 0 for none")
    is_open = asked is None if is_linear else bool(precision)
    return Goal(
        confidence=confidence_level(options.get("confidence")),
        replicates=1 if experiment.deterministic else None if is_open else replicates,
        precision=precision,
        budget=real("budget", options.get("budget"), _DEFAULT_BUDGET if limit is None else 1e18, low=1),
        time_limit=None if limit is None else seconds("time limit", limit),
    )
