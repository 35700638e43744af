"""A paragraph of methods for a paper. It says what the result records, and cites only what docs/methods.md does."""

from __future__ import annotations

from collections.abc import Iterator

from ..results.record import Record
from . import methods_of_estimates as estimates
from . import methods_of_paths as paths
from .labels import flags_in, is_course, mean_name, unit_of
from .remarks import MOST_NAMED, differences
from .text import counted, extent, listed


def paragraph(result: Record) -> str:
    if result.command == "density":
        sentences = [*_master_equation(result)]
    else:
        sentences = [*_question(result), *paths.sentences(result), *estimates.sentences(result)]
    return " ".join(f"{sentence}." for sentence in (*sentences, *_provenance(result)))


def _question(result: Record) -> Iterator[str]:
    settings, unit = result.settings, f" {unit_of(result, 't')}".rstrip()
    # The means come last, or "the mean of" would seem to govern the rest.
    subject = listed(
        sorted((mean_name(result, own) for own in settings["outputs"]), key=lambda own: own not in settings["outputs"])
    )
    if "estimate" in result.table:
        varied = list(result.table["parameter"].unique())
        names = listed(varied) if len(varied) <= MOST_NAMED else counted(len(varied), "parameter")
        kind = "second and mixed " * (len(varied) > 1) or "second " if settings.get("order") == 2 else ""
        plural = "s" * (len(varied) * len(settings["outputs"]) > 1)
        subject = f"the {kind}derivative{plural} of {subject} with respect to {names}"
    elif result.command == "sobol":
        subject = f"first-order and total Sobol indices of {subject}"
    elif result.command == "noise":
        subject = f"the share of each {settings['by'] if 'place' in result.table else 'source of noise'} in {subject}"
    yield f"We estimated {subject} in the model {result.model.name}"
    burn_in = f", and outputs were measured from t = {settings['burn_in']:g}{unit}" * bool(settings["burn_in"])
    yield f"The model ran from t = 0 to {settings['t_end']:g}{unit}{burn_in}"
    if is_course(result):
        times = settings["at"]
        when = f"{counted(len(times), 'time')} from {extent(times)}" if len(times) > 1 else f"t = {times[0]:g}"
        yield f"Each output was evaluated at {when}{unit}, as if the run had ended there"
    if result.command == "scan":
        axes = (
            f"{name} took {counted(len(values), 'value')} ({f'{extent(values)} {unit_of(result, name)}'.strip()})"
            for name, values in settings["vary"].items()
        )
        yield f"In the scan, {listed(axes)}" + ", in every combination" * (len(settings["vary"]) > 1)
    if result.command == "sensitivity" and "place" in result.table:
        yield f"Each derivative was shared out by {settings['by']}, as if the parameter changed in each alone"


def _master_equation(result: Record) -> Iterator[str]:
    settings, table = result.settings, result.table
    when = f"law at t = {settings['time'] or 0:g} {unit_of(result, 't')}".strip()
    law = "stationary law, by sparse LU factors" if settings["time"] is None else f"{when}, by uniformisation"
    yield (
        f"We computed {listed(settings['outputs'])} from the master equation of the model {result.model.name}, with "
        f"{counted(settings['states'], 'discrete state')}"
    )
    yield f"It was solved for its {law}, and no paths were sampled"
    if "density" in result.density:
        yield (
            "The continuous variable was discretised by upwind finite volumes, and values were extrapolated from three "
            "grids; the stated error is the gap between two such extrapolations"
        )
    if len(rows := table[table["parameter"] != ""]):
        yield f"Derivatives were {differences(result, rows)}; the stated error leaves out their bias"


def _provenance(result: Record) -> Iterator[str]:
    if result.partial:
        yield "The run was stopped early, and these results are from the replicates that had finished"
    if flags := flags_in(result.table):
        named = listed(f'"{flag}"' for flag in flags)
        yield f"The software's diagnostics raised the flag{'s' * (len(flags) > 1)} {named}"
    seed = f", with the random seed {result.seed}" * (result.seed is not None)
    yield f"The computations used coupledsens {result.versions['coupledsens']}{seed}"
