"""For the paragraph of methods: what is random, and how the model was solved."""

from __future__ import annotations

from collections.abc import Iterator

from ..model.description import section, system_of
from ..model.system import System
from ..results.record import Record
from .labels import flags_in, is_linear, known_outputs, unit_of
from .remarks import differences, rest, time_steps
from .selection import last_levels
from .text import counted, extent, listed

PAPER = "Anderson, Ermentrout and Thomas, 2015"

_SCHEMES = {
    "exact": f"Paths were simulated exactly, as a jump process with a Poisson clock for each transition ({PAPER})",
    "rtc": f"Paths were simulated exactly, in the random time change representation ({PAPER}, Algorithm 1)",
    "gillespie": f"Paths were simulated exactly, by drawing the time and kind of each jump ({PAPER}, Algorithm 2)",
    "stepped": (
        "Paths were simulated approximately, by a second-order time-stepping scheme that keeps counts whole and puts "
        "each step's jumps at its middle"
    ),
    "langevin": "Paths were simulated by the diffusion (Langevin) approximation",
    "piecewise-constant": "Paths were simulated approximately, with propensities held constant between jumps",
    "shielded": "Paths were simulated approximately: only {} were random, and the rest carried their mean flux",
    "mean-field": "Jumps were replaced by their means (the mean-field approximation)",
}


def _system(result: Record) -> System:
    return system_of(result.model, mean_field=result.settings["method"] == "mean-field")


def is_random(result: Record) -> bool:
    return _system(result).is_noisy


def has_jumps(result: Record) -> bool:
    system = _system(result)
    return bool(system.reactions or (system.cable and system.cable.is_noisy))


def sentences(result: Record) -> Iterator[str]:
    yield from _sources(result)
    if is_linear(result) or result.settings.get("confirmed"):
        yield from _linear_noise(result)
    if not is_linear(result):
        yield from _levels(result) if result.settings["method"] == "multilevel" else _scheme(result)
    settings = result.settings
    if (variable := settings.get("spike_variable")) and any(own.uses_spikes for own in known_outputs(result)):
        rise, fall = (
            level if isinstance(level, str) else f"{level:g} {unit_of(result, variable)}".strip()
            for level in (settings["spike_threshold"], settings["spike_rearm"])
        )
        yield f"A spike was a rise of {variable} through {rise}, and the next counted only after a fall below {fall}"


def _named(noun: str, names: list[str]) -> list[str]:
    return [f"the {noun}{'s' * (len(names) > 1)} {listed(names)}"] if names else []


def _sources(result: Record) -> Iterator[str]:
    system, model = _system(result), result.model
    if system.cable:
        yield f"The cell had {counted(system.cable.morphology.size, 'compartment')}"
    channels = (system.cable.anywhere if system.cable else system).channels
    noisy = [own.name for own in channels if own.stochastic and has_jumps(result)]
    regions = section(model, "morphology").get("stochastic_regions")
    reactions = len(section(model, "reactions")) * has_jumps(result)
    sources = [
        *(words + (f" (in {listed(regions)} only)" if regions else "") for words in _named("channel", noisy)),
        *[f"the model's {counted(reactions, 'reaction')}"] * bool(reactions),
        *_named("input", system.inputs.fresh),
    ]
    if sources:
        quiet = _named("channel", [own.name for own in channels if own.name not in noisy])
        yield f"The noise came from {', and from '.join(sources)}" + "".join(f"; {own} had none" for own in quiet)
    elif result.settings["method"] != "mean-field":
        yield "Nothing in the model differed from trial to trial"
    inputs = section(model, "inputs")
    for words in _named("input", [label for label, entry in inputs.items() if entry.get("frozen") is not None]):
        yield f"The random values of {words} were frozen, so that they were the same in every trial"


def _scheme(result: Record) -> Iterator[str]:
    settings, system, method = result.settings, _system(result), result.settings["method"]
    given = settings.get("random_transitions")
    shielded = f"the transitions {listed(given)}" if given else "the transitions that change a conductance"
    if has_jumps(result) or method == "mean-field":
        yield _SCHEMES[method].format(shielded)
    if step := time_steps(result):
        unit, until = f" {unit_of(result, 't')}".rstrip(), rest(result)
        waiting = f", but longer while the cell rested, well before {until}{unit}" * bool(until)
        yield f"The time step was at most {step}{unit}{waiting}"
    elif system.derivatives or method == "mean-field":
        between = ", between jumps," * has_jumps(result)
        yield f"The differential equations were integrated{between} to a tolerance of {settings['tolerance']:g}"


def _levels(result: Record) -> Iterator[str]:
    levels = last_levels(result).drop_duplicates("level")
    steps = f"{extent(levels['time_step'])} {unit_of(result, 't')}".strip()
    yield (
        f"Means came from a multilevel estimator with {counted(len(levels), 'level')}, of tau-leap paths (time step "
        f"{steps}) joined by the split coupling; the last level joined exact paths, so the estimator has no bias"
    )
    yield f"The levels had {listed(f'{count:,}' for count in levels['replicates'])} independent replicates"


def _linear_noise(result: Record) -> Iterator[str]:
    table, confirmed = result.table, result.settings.get("confirmed")
    yield (
        f"{'All parameters were first screened by' if confirmed else 'We used'} the linear-noise approximation: the "
        "model was solved without noise, and the noise was carried to each output by the adjoint equations along that "
        f"path, at a tolerance of {result.settings['tolerance']:g}"
    )
    flags, paths = flags_in(table), [count for count in table.get("check_paths", ()) if count > 0]
    if paths or (result.command == "sobol" and is_random(result) and "unchecked" not in flags):
        sample = f"{extent(paths, ',.0f')} sampled paths" if paths else "sampled paths"
        where = ", at up to twelve of the points" * (result.command in ("scan", "sobol"))
        verdict = "sampling contradicted it" if "nonlinear" in flags else "they agreed with it"
        partly = ", though some outputs could not be checked" * ("unchecked" in flags)
        yield f"It was checked against the mean and standard deviation of {sample}{where}; {verdict}{partly}"
    elif is_random(result):
        yield "It was not checked against sampled paths"
    yield from _linear_derivatives(result)
    # A time limit may end the run before any leader is sampled.
    if confirmed and len(sampled := table["parameter"][table["replicates"] > 0].unique()):
        yield f"The derivatives in {listed(sampled)} were then estimated by sampling, and only these have intervals"


def _linear_derivatives(result: Record) -> Iterator[str]:
    if "estimate" in result.table:
        rows = result.table[result.table["replicates"] == 0]
        others = rows[rows["scheme"] != "adjoint"]
        ways = ["the adjoint"] * (len(others) < len(rows)) + ([differences(result, others)] if len(others) else [])
        if ways:
            yield f"Its derivatives came from {' where that serves, and otherwise from '.join(ways)}"
