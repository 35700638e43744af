"""A plan while it runs: its workers and its checkpoint, what it has to tell the user, and its result."""

from __future__ import annotations

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NamedTuple

import pandas as pd

from ..control.forecast import Forecast
from ..control.loop import Inquiry, Settlement, settle
from ..control.method import choose_method
from ..control.notes import notes_on
from ..control.start import ready, with_time_steps
from ..errors import DiagnosticWarning, Interrupted, LeftRest, NegativeRate, RunError
from ..estimators.diagnostics import diagnose
from ..estimators.goal import Stop
from ..estimators.measurement import Measurement
from ..model.description import notes_of, warnings_of
from ..model.inputs import Fluctuation
from ..replicates.checkpoint import Checkpoint, StoredJob
from ..replicates.cluster import on_cluster
from ..replicates.runner import OutOfTime, Runner
from ..results.record import strict
from ..version import __version__
from .plan import Plan, method_note
from .result import Result

# These only say how far to go, how to sum up, or where to run: stored replicates serve any of their values.
_FREE = ("replicates", "precision", "budget", "time_limit", "confidence", "simultaneous", "max_jumps", "spread")
_FEW = 3  # rows
_FREE_WORKERS = ("jobs", "checkpoint", "scheduler", "chose_time_step")


class Request(NamedTuple):
    """What a verb asks under one plan."""

    inquiry: Inquiry
    settings: Mapping[str, Any] = MappingProxyType({})  # those that only this verb has
    warnings: Sequence[str] = ()


def _levels_of_noise(plan: Plan) -> Iterator[str]:
    system = plan.experiment.system
    coarse = {own.name for own in system.inputs.signals if isinstance(own, Fluctuation) and own.resolution is None}
    for part in (part for output in plan.experiment.outputs for part in output._parts if part._follows_levels):
        for label in sorted(coarse & part._reads(system)):
            yield (
                f"{part.name}: the noise {label} is held on a grid, so its extremes fall short, often by 10%, and it "
                f"meets levels late; give inputs.{label} a `resolution`, such as a thousandth of its time constant"
            )


class Session:
    def __init__(self, plan: Plan) -> None:
        self.plan, self.stop = plan, Stop.DONE
        self.warnings: list[str] = []
        parts = {part._plain_name: part for output in plan.experiment.outputs for part in output._parts}
        self.notes = [note for part in parts.values() for note in part._notes(plan.experiment)]
        self.settings: dict[str, Any] = {}
        self._runners: list[Runner] = []
        self._inherited: Sequence[StoredJob] = ()
        for message in warnings_of(plan.model, not plan.experiment.deterministic):
            self.warn(message)
        for message in _levels_of_noise(plan):
            self.warn(message)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            warnings.warn(message, DiagnosticWarning, stacklevel=2)

    def settle(self, ask: Callable[[Plan], Request]) -> Settlement:
        """Run what is asked. If the run ends early, the caller goes on with the questions that have an answer."""
        notes = list(self.notes)
        while True:
            plan = self.plan
            try:
                settlement = self._settle(ask)
                break
            except NegativeRate as dip:
                if dip.channel in plan.experiment.forgiven:
                    raise
                self.plan, self.notes = plan.forgiving(dip), list(notes)
            except LeftRest:
                self.plan, self.notes = plan.restless(), list(notes)
            except (OutOfTime, KeyboardInterrupt) as cause:
                self.stop = Stop.TIME_LIMIT if isinstance(cause, OutOfTime) else Stop.INTERRUPT
                raise self.nothing_finished() from None
        self.stop, unmade = settlement.stop, len(settlement.searches) - len(settlement.answered)
        if not settlement.answered:
            raise self.nothing_finished()
        if unmade and self.stop is Stop.TIME_LIMIT:
            self.warn(
                f"the time limit left {unmade} of {len(settlement.searches)} estimates unmade; raise --time-limit"
            )
        self.notes = [note for search in settlement.answered for note in notes_on(search)] + self.notes
        return settlement

    def planner(self) -> Runner:
        """For runs that are neither stored nor sent to a cluster."""
        jobs, batch_size, _, _, progress = self.plan.workers
        self._runners.append(Runner(jobs, progress=progress, batch_size=batch_size, deadline=self.plan.deadline))
        return self._runners[-1]

    def _settle(self, ask: Callable[[Plan], Request]) -> Settlement:
        plan, planner = self.plan, self.planner()

        def timed(plan: Plan) -> Request:
            request = ask(plan)
            return request._replace(inquiry=with_time_steps(planner, request.inquiry, plan.stored.get("time_step")))

        request = timed(plan)
        if plan.stepped:
            other = replace(plan, experiment=plan.stepped)
            stepped = functools.cache(lambda: timed(other))
            takes_steps, reason = choose_method(planner, request.inquiry, lambda: stepped().inquiry)
            plan, request = (other, stepped()) if takes_steps else (plan, request)
            plan = replace(plan, notes=(method_note(plan.experiment, reason), *plan.notes))
        self.plan, self.settings = plan, dict(request.settings)
        if steps := request.inquiry.questions[0].time_steps:
            self.settings |= {"time_step": steps.first, "chose_time_step": steps.is_ours}
            self.notes += [f"the time step starts at {steps.first:g}, {steps.reason}"] * bool(steps.reason)
            if steps.rest:
                self.notes.append(
                    f"the cell rests until {steps.rest:g}, so most of that wait takes longer time steps; "
                    "--time-step keeps one throughout"
                )
        for message in request.warnings:
            self.warn(message)
        with self.running(planner) as runner:
            forecast = Forecast(self._advice(), bool(plan.goal.precision), plan.goal.time_limit, plan.deadline)
            return settle(runner, ready(runner, request.inquiry, self._inherited), forecast)

    @contextlib.contextmanager
    def running(self, planner: Runner | None = None) -> Iterator[Runner]:
        """Open the cluster and the checkpoint. With neither, the `planner` goes on from what it has run."""
        jobs, batch_size, folder, address, progress = self.plan.workers
        if planner and folder is None and address is None:
            yield planner
            return
        with contextlib.ExitStack() as stack:
            cluster, checkpoint = None if address is None else stack.enter_context(on_cluster(address)), None
            if folder is not None:
                checkpoint = stack.enter_context(contextlib.closing(Checkpoint(folder, self._identity(), self.warn)))
                self._inherited = checkpoint.inherited()
            self._runners.append(Runner(jobs, checkpoint, progress, batch_size, cluster, self.plan.deadline))
            yield self._runners[-1]
        for version, batches in checkpoint.older.items() if checkpoint else ():
            listed = ", ".join(batches[:6]) + (f" and {len(batches) - 6} more" if len(batches) > 6 else "")
            self.notes.append(
                f"coupledsens {version} computed the stored batches {listed}, without the corrections made since; "
                f"{__version__} computed any others"
            )

    def _identity(self) -> dict[str, Any]:
        plan, settings = self.plan, self.plan.settings | self.settings
        run = {"command": plan.command, "seed": plan.experiment.seed, "model": plan.model.to_dict()}
        run |= {key: value for key, value in settings.items() if key not in (*_FREE, *_FREE_WORKERS)}
        if settings.get("chose_time_step") and plan.stored.get("time_step"):  # batches of another step go unread
            run["time_step"] = plan.stored["time_step"]
        return run | {"outputs": [output._identity() for output in plan.experiment.outputs]}

    def _advice(self) -> str:
        experiment = self.plan.experiment
        less = "a looser --precision" if self.plan.goal.precision else "fewer --replicates"
        if experiment.deterministic:
            return "It is faster with a shorter --t-end"
        if experiment.method.side_by_side:
            return f"It is faster with {less}"
        return f"The same command with --method stepped (approximate) or {less} is faster"

    def nothing_finished(self) -> BaseException:
        if self.stop is Stop.INTERRUPT:
            return Interrupted()
        advice = "; ".join([*self.plan.notes[:1], "raise --time-limit"])
        return RunError(f"the time limit passed before any replicate finished: {advice}. {self._advice()}")

    def review(self, measurements: Sequence[Measurement], places: Sequence[str] = ()) -> None:
        """Warn of what their diagnostics find. With `places`, they are alike, and each finding is worded once."""
        findings: dict[Any, list[tuple[str, str]]] = {}
        for output, functional in reversed([*enumerate(measurements[0].experiment.outputs)]):  # so a course ends first
            for measurement, place in itertools.zip_longest(measurements, places):
                for flag, message in diagnose(measurement, output):
                    key = (
                        (flag, measurement.design.stencil.parameters)
                        if places or functional._until is not None
                        else message
                    )
                    key = flag if flag == "budget" and len(measurements) > _FEW else key  # a limit cuts all alike
                    findings.setdefault((functional._plain_name, key), []).append((place, message))
        order, first = self.plan.settings["outputs"], measurements[0].experiment
        for _, [(place, message), *others] in sorted(findings.items(), key=lambda item: order.index(item[0][0])):
            others = [own for own in others if own != (place, message)]
            also = f" (likewise in {len(others)} more rows)" * bool(others)
            self.warn(f"{place}, {message}{also}" if places else message + also)
        for measurement in measurements if not first.deterministic and not first.numerics.is_lone else ():
            engine, passed_over, _ = measurement.part
            alike = {why: [name for name, own in passed_over.items() if own == why] for why in passed_over.values()}
            if reasons := "; ".join(f"not {' or '.join(names)}, as {why}" for why, names in alike.items()):
                coupling = measurement.design.coupler.name
                self.notes.append(f"the slower {engine.name} engine ran {coupling} paths: {reasons}")

    def result(self, table: pd.DataFrame, samples: pd.DataFrame, **private: Any) -> Result:
        plan, interrupted = self.plan, self.stop is Stop.INTERRUPT
        stopped = "the run was stopped early: this is a partial result, from the replicates finished so far"
        result = Result(
            command=plan.command,
            model=plan.model,
            table=table,
            samples=samples,
            settings=strict(plan.settings | self.settings),
            seed=plan.experiment.seed,
            warnings=[stopped] * interrupted + self.warnings,
            notes=list(dict.fromkeys([*notes_of(plan.model), *plan.notes, *self.notes])),
            cpu_seconds=float(sum(runner.cpu_seconds for runner in self._runners)),
            approximate=plan.experiment.method.approximate or bool(table["approximate"].any()),
            partial=interrupted,
            **private,
        )
        if interrupted:
            raise Interrupted(result)
        return result
