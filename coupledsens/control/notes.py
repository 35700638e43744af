"""What was chosen for a question, and why, in words."""

from __future__ import annotations

from collections.abc import Iterator

from .loop import Search
from .questions import Estimates


def notes_on(search: Search) -> Iterator[str]:
    question, rung, subject = search.question, search.trials[-1].rung, ""
    if isinstance(question, Estimates) and (parameters := question.stencils[0].parameters):
        subject = f"{', '.join(parameters)}: "
        if search.race_note:
            yield subject + "at the middle point, " * (len(question.points) > 1) + search.race_note
        elif question.has_rivals and search.is_measured:
            yield f"{subject}{question.coupler.name} needed so few replicates that trying other couplings could not pay"
        if question.chooses_step and len(question.points) == 1:
            yield subject + _step_note(question, search)
    if question.time_steps and rung.halvings:
        step = question.time_steps.first / 2**rung.halvings
        change = (
            f"cut to {step:g}, for a smaller error"
            if rung.halvings > 0
            else f"doubled to {step:g}, as its error is small"
        )
        yield f"{subject}the time step was {change}"


def _step_note(question: Estimates, search: Search) -> str:
    rung = search.trials[-1].rung
    steps = dict.fromkeys(f"{difference.step:g}" for difference in question.stencils_at(rung.width)[0].differences)
    wider = [trial for trial in search.trials if trial.rung.width > rung.width]
    if any(trial.is_spoilt for trial in wider):
        why = "the output is not smooth over wider ones"
    elif wider or rung.width > question.start.width:
        why = "that reaches the precision for the least work"
    else:
        why = "a wider one would save little"
    return f"the step is {' and '.join(steps)}, as {why}; its bias is removed by extrapolation"
