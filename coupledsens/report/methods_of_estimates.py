"""For the paragraph of methods: how paths became estimates, and what their intervals allow for."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..results.record import Record
from .labels import flags_in, is_course, is_linear, known_outputs, ranks, unit_of
from .methods_of_paths import PAPER, is_random
from .remarks import MOST_NAMED, differences, time_steps
from .text import counted, extent, listed

_PUBLISHED = {"crn": "common random numbers", "crp": "common reaction paths", "cfd": "coupled finite differences"}


def sentences(result: Record) -> Iterator[str]:
    table = result.table
    sampled = table[table["replicates"] > 0]
    if "estimate" in table and len(sampled):
        subject = "The sampled derivatives" if result.settings.get("confirmed") else "Derivatives"
        yield f"{subject} were {differences(result, sampled)}"
    if result.command == "sobol":
        yield from _sobol(result)
    if result.command == "noise" and not is_linear(result):
        yield (
            "The model was run with every source random, with each alone, and with all but each; a share is the "
            "variance with one source alone, divided by the whole"
        )
    has_paths = len(sampled) > 0 and is_random(result) and not is_linear(result)
    if has_paths:
        yield from _couplings(result, sampled)
        yield from _control_variates(result, sampled)
    if has_paths or result.command == "sobol":
        yield from _replicates(result, sampled)
        yield from _intervals(result, sampled)
    yield from _systematic_errors(result, sampled)
    if ranks(result) and "effect" in table:
        yield _effects(result)


def _coupling(result: Record, name: str) -> str:
    if name == "aligned":
        return "random streams that were realigned at each spike"
    if name not in _PUBLISHED:
        return f"the user-defined coupling {name}"
    if result.settings["method"] in ("stepped", "langevin"):  # the three are one there, and none is the paper's
        return "common random numbers (one for each transition and time step)"
    return _PUBLISHED[name]


def _couplings(result: Record, rows: pd.DataFrame) -> Iterator[str]:
    if "coupling" not in rows:
        return
    names = list(dict.fromkeys(name.removesuffix("+cv") for name in rows["coupling"]))
    kinds = list(dict.fromkeys(_coupling(result, name) for name in names if name != "independent"))
    if published := [kind for kind in kinds if kind in _PUBLISHED.values()]:
        kinds[kinds.index(published[-1])] += f" ({PAPER})"
    subject = "The paths of a difference" if "estimate" in rows else "Paths at different parameter values"
    if not kinds:
        yield f"{subject} were independent"
    elif result.command == "compare":
        yield f"We compared independent paths with paths that shared their noise through {listed(kinds)}"
        yield "Variance reduction is the ratio of the quotients' variances, and efficiency also counts computing time"
    else:
        others = ", or were independent" * ("independent" in names)
        yield f"{subject} shared their noise through {' or '.join(kinds)}{others}" + ", depending on the parameter" * (
            len(names) > 1
        )


def _control_variates(result: Record, rows: pd.DataFrame) -> Iterator[str]:
    used = rows.get("control_variates", pd.Series([bool(result.settings.get("control_variates"))]))
    if used.any():
        yield (
            f"{'The estimates' if used.all() else 'Some estimates'} used martingale control variates, "
            "with each tenth of the replicates corrected by coefficients fitted to the rest"
        )


def _law(given: Any) -> str:
    if not isinstance(given, str):
        return f"uniform from {given[0]:g} to {given[1]:g}"
    match given.split(":"):
        case [low, high, "log"]:
            return f"log-uniform from {low} to {high}"
        case ["normal", mean, sd]:
            return f"normal with mean {mean} and standard deviation {sd}"
    return f"with the distribution {given}"


def _sobol(result: Record) -> Iterator[str]:
    laws = [f"{name} ({_law(given)})" for name, given in result.settings["ranges"].items()]
    yield f"Values of {listed(laws)} were drawn independently, from scrambled Sobol sequences"
    for name, members in (result.settings.get("groups") or {}).items():
        yield f"The group {name} took {listed(members)} together"
    yield "First-order indices came from Saltelli's estimator and total ones from Jansen's, with a control variate"
    if is_random(result) and not is_linear(result):
        yield "Each replicate ran its points on two independent noises, so the indices are those of the mean output"


def _replicates(result: Record, rows: pd.DataFrame) -> Iterator[str]:
    precision = result.settings.get("precision")
    if result.settings["method"] == "multilevel":
        yield f"They were allotted for a target precision of {precision}"
    else:
        subject = {"sobol": "The indices rest", "noise": "Each run rests"}.get(result.command, "Each estimate rests")
        kind = "replicate" if "estimate" in rows or result.command == "sobol" else "independent path"
        count = f"{extent(rows['replicates'], ',')} {kind}{'s' * int(rows['replicates'].max() > 1)}"
        yield f"{subject} on {count}" + f", with a target precision of {precision}" * bool(precision)
    if "undefined" in flags_in(rows) and result.command == "sobol":
        yield "An undefined time counted as the end of the run, and any other undefined output as the mean of the rest"
    elif "undefined" in flags_in(rows):
        yield "Where an output was undefined on some paths, its estimate is from the others"


def _intervals(result: Record, rows: pd.DataFrame) -> Iterator[str]:
    settings, outputs = result.settings, known_outputs(result)
    if rows["replicates"].max() < 2:
        return
    ways = {"sobol": "the scatter among independent scrambles", "noise": "the delta method"}
    way = ways.get(result.command, "the scatter of the replicates")
    if result.command not in ways:
        is_mean = "estimate" not in rows and settings["method"] != "multilevel"
        is_plain = is_mean and not settings.get("control_variates")
        special = {
            "the delta method for outputs pooled over paths": any(own._is_pooled for own in outputs),
            "Hall's method for variances and their relatives": is_mean and any(o._variance_power for o in outputs),
            "Wilson's method for probabilities": is_plain and any(own._is_yes_or_no for own in outputs),
        }
        used = [words for words, applies in special.items() if applies]
        way += f", with {listed(used)}" if used else ""
    yield f"The {100 * settings['confidence']:g}% confidence intervals come from {way}"
    if settings.get("simultaneous"):
        yield f"They hold for all {counted(len(rows), 'estimate')} together, by Bonferroni's correction"
    elif is_course(result) or result.command == "scan":
        yield f"Each holds for its own {'time' if is_course(result) else 'point'}, not for all together"


def _systematic_errors(result: Record, rows: pd.DataFrame) -> Iterator[str]:
    if "estimate" in rows and len(rows):
        plain = rows[~rows["extrapolated"].astype(bool)]
        if len(plain) < len(rows):
            yield (
                f"The bias of {'some' if len(plain) else 'the'} differences was removed by extrapolation from a wider "
                "step, and their intervals allow for what is left of it"
            )
        if len(plain):
            measured = "estimated at a wider step, but " * bool(plain["bias"].notna().any())
            subject = "the others" if len(plain) < len(rows) else "the differences"
            yield f"The bias of {subject} was {measured}neither removed nor included in the intervals"
    if not (len(rows) and rows["approximate"].any()) or is_linear(result):
        return
    if result.settings.get("chose_time_step"):
        may_correct = result.settings.get("precision") or any(own._is_pooled for own in known_outputs(result))
        corrected = ", and removed where its order was clear" * bool(may_correct and "std_error" in rows)
        yield f"The error of the time step was measured at another time step{corrected}; the intervals allow for it"
    elif time_steps(result):
        yield "The intervals do not include the error of the time step"
    if result.settings["method"] != "stepped":
        yield f"The error of the {result.settings['method']} approximation itself was not estimated"


def _effects(result: Record) -> str:
    spreads = result.table.drop_duplicates("parameter")
    if len(spreads) <= MOST_NAMED:
        pairs = zip(spreads["parameter"], spreads["spread"], strict=True)
        sizes = listed(f"{f'{size:.3g} {unit_of(result, name)}'.strip()} for {name}" for name, size in pairs)
    else:
        given = result.settings.get("spread") or {}
        sizes = "; ".join(f"{size} for {name}" for name, size in given.items())
        if len(given) < len(spreads):
            sizes += (
                "; otherwise " * bool(given) + "2 mV for a potential, 1 degree for a temperature, and 10% for any other"
            )
    return f"Parameters were ranked by their effect, the derivative times a plausible change ({sizes})"
