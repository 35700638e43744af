"""Taking up a run that release 0.2.0 or 0.1.0 checkpointed. They chose steps and couplings by other rules."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..estimators.stencils import Stencil
from ..replicates.checkpoint import StoredJob
from ..replicates.experiment import Purpose
from ..replicates.runner import Runner
from .decision import MOST_HALVINGS, Rung
from .questions import Estimates, Question
from .training import fitted_controls


def resumed(runner: Runner, question: Question, stored: Sequence[StoredJob]) -> Question:
    """The question starts at the last settings that the stored run had reached, and so keeps its replicates."""
    mains = [job for job in stored if job.labels[1] == Purpose.MAIN]
    for job in sorted(mains, key=lambda job: (job.labels[2], job.replicates), reverse=True):
        for variant in _variants(runner, question, job):
            for halvings in range(MOST_HALVINGS * question.may_halve + 1):
                rung = Rung(0, variant.start.with_double, halvings, job.labels[2])
                if variant.main_job(rung).key == job.key:
                    return replace(variant, start=rung, stored=job.replicates)
    return question


def _variants(runner: Runner, question: Question, job: StoredJob) -> Iterator[Question]:
    """That may have made the job."""
    if not isinstance(question, Estimates):
        yield question
        return
    couplers = [coupler for coupler in (question.coupler, *question.rivals) if coupler.name == job.coupling]
    stencils = _stencils_of(question, job) if question.chooses_step else question.stencils
    if couplers and stencils:
        start = question.start._replace(with_double=question.start.with_double or question.chooses_step)
        plain = replace(question, stencils=stencils, coupler=couplers[0], rivals=(), tries_controls=False, start=start)
        yield plain
        if question.tries_controls:
            yield replace(plain, controls=fitted_controls(runner, question.experiment))


def _stencils_of(question: Estimates, job: StoredJob) -> list[Stencil]:
    """With the steps of the stored paths; none if those are of other parameters."""
    size, found = len(question.stencils[0].points), []
    if len(job.paths) != size * len(question.stencils) or not set(question.stencils[0].parameters) <= set(job.paths[0]):
        return []
    for stencil, first in zip(question.stencils, itertools.count(0, size), strict=False):
        differences = []
        for difference in stencil.differences:
            theirs, ours = (
                np.ptp([path[difference.parameter] for path in paths])
                for paths in (job.paths[first : first + size], stencil.points)
            )
            differences.append(replace(difference, step=float(f"{difference.step * theirs / ours:.10g}")))
        found.append(replace(stencil, differences=tuple(differences)))
    return found if all(difference.step for stencil in found for difference in stencil.differences) else []
