"""What stands around a table: the run in a line, cautions, legends and notes."""

from __future__ import annotations

import math
import re

import pandas as pd

from ..results.record import Record
from .labels import flags_in, interval_heading, is_linear, ranks, unit_of
from .selection import NEGLIGIBLE, negligible
from .tables import NEARLY_ZERO, share
from .text import counted, extent, figure, listed

MOST_NAMED = 6  # parameters in a sentence

# Stored results hold their notes as text, so the words are all that there is to go by. Any other note stays in view.
_ROUTINE = re.compile(
    r"(.+: )?(the step is \S+( and \S+)?, as |the time step (starts at|was cut to|was doubled to) \d"
    r"|.+ had the least variance times cost in a pilot|.+ needed so few replicates that"
    r"|the slower \S+ engine ran |the cell rests until )"
)


def run_line(result: Record) -> str:
    settings, unit = result.settings, f" {unit_of(result, 't')}".rstrip()
    if result.command == "density":
        when = "stationary" if settings["time"] is None else f"t = {settings['time']:g}{unit}"
        return f"{result.model.name}: master equation, {when}, {settings['states']:,} discrete states"
    step, counts = time_steps(result), [count for count in result.table["replicates"] if count]
    parts = [
        f"t = {settings['burn_in']:g} to {settings['t_end']:g}{unit}",
        f"method {settings['method']}" + f" with time step {step}" * bool(step),
        *([f"{extent(counts, ',')} replicate{'s' * (max(counts) > 1)}"] if counts else []),
        f"seed {result.seed}",
    ]
    return f"{result.model.name}: {', '.join(parts)}"


def time_steps(result: Record) -> str:
    """Those that the rows' own paths took."""
    if is_linear(result) or not result.settings["time_step"]:
        return ""
    return extent([step for step in result.table.get("time_step", ()) if step > 0] or [result.settings["time_step"]])


def rest(result: Record) -> str:
    """The time until which the cell waited with longer steps, if it did."""
    return next((found[1] for note in result.notes if (found := re.match(r"the cell rests until (\S+),", note))), "")


def differences(result: Record, rows: pd.DataFrame) -> str:
    """The scheme and the steps of these rows."""
    schemes = dict.fromkeys(scheme for own in rows.get("scheme", ()) for scheme in own.split(", "))
    words = f"{' or '.join(schemes)} finite differences".strip() + ", applied twice" * (
        result.settings.get("order") == 2
    )
    by_parameter = rows.groupby("parameter", sort=False)["step"]
    if len(by_parameter) > MOST_NAMED:
        return f"{words}, with a separate step for each parameter"
    steps = (f"{extent(own)} {unit_of(result, name)}".strip() + f" apart in {name}" for name, own in by_parameter)
    return f"{words}, between values {listed(steps)}"


def cautions(result: Record) -> list[str]:
    method = result.settings.get("method")
    approximate = f"APPROXIMATE: the {method} method has an error that the intervals do not include."
    if result.settings.get("chose_time_step") and method == "stepped":
        approximate = "APPROXIMATE: the paths take time steps. The intervals allow for the error of those."
    elif result.settings.get("chose_time_step"):
        approximate = approximate.replace("include.", "include, apart from its time step's.")
    if is_linear(result):
        approximate = "APPROXIMATE: the noise is taken to be small. No path is sampled for these values."
    elif result.settings.get("confirmed"):
        approximate = "APPROXIMATE: the rows by linear-noise are a screen, and have no intervals."
    return [approximate] * result.approximate + ["PARTIAL: the run was stopped early."] * result.partial


def legend(result: Record) -> list[str]:
    """What the columns mean."""
    table = result.table
    if ranks(result) and "effect" in table:
        apart = " The protocol's parameters, which shape a stimulus or set the start, come last."
        effect = "Effect: how far the output moves when the parameter moves by its spread; --spread sets that."
        return [effect + apart * ("protocol" in set(table["group"]))]
    if result.command == "compare":
        savings = "Variance reduction is against independent paths; efficiency also counts the time."
        return [savings + " +cv: control variates." * bool(table["control_variates"].any())]
    if result.command not in ("sobol", "noise"):
        return []
    firsts = table.drop_duplicates("output").to_dict("records")
    if result.command == "noise":
        lines = [
            f"With all noise, {row['output']} is {figure(row['variance'])} {row['unit']}".strip() for row in firsts
        ]
        meaning = "Share: the part of it that a channel gives alone. Removed: the part that goes without its noise"
        if is_linear(result):
            return [f"{line}." for line in lines]
    else:
        lines = [
            f"Noise makes up {share('noise_share')(row)} of one path's variance in {row['output']}"
            for row in firsts
            if not math.isnan(row["noise_share"])
        ]
        meaning = "First order: the share of the mean's variance due to a parameter alone. Total: with its interactions"
    return [f"{line}." for line in (*lines, meaning, f"In brackets: the {interval_heading(result)}")]


def omissions(result: Record, shown: pd.DataFrame, where: str) -> list[str]:
    """What a brief table of these rows leaves out, and `where` that is."""
    table, lines = result.table, []
    if len(hidden := table.drop(shown.index)):
        parts = {"at": "times", "place": "places", "parameter": "parameters"}
        kept = {
            noun: (shown.groupby("output")[column].nunique().max(), table[column].nunique())
            for column, noun in parts.items()
            if column in table
        }
        words = [
            f"{'the leading ' * (noun != 'times')}{some:,} of {every:,} {noun}"
            for noun, (some, every) in kept.items()
            if some < every
        ]
        lines.append(f"The table shows {listed(words or [f'{len(shown):,} of {len(table):,} rows'])}; {where}.")
        if flags := flags_in(hidden):
            lines.append(f"It leaves out {counted((hidden['flags'] != '').sum(), 'flagged row')}: {', '.join(flags)}.")
    if negligible(result)[shown.index].any():
        lines.append(f"{NEARLY_ZERO}: less than {NEGLIGIBLE:g} of the largest.")
    return lines


def essential_notes(result: Record) -> list[str]:
    """Those that change how the result must be read."""
    return [note for note in result.notes if not _ROUTINE.match(note)]


def routine_notes(result: Record) -> list[str]:
    """On steps, couplings and engines. With many parameters, what the pilot says of several stands once."""
    varied = set(result.table.get("parameter", ())) if result.command == "sensitivity" else set()
    subjects: dict[str, list[str]] = {}
    for note in filter(_ROUTINE.match, result.notes):
        subject, _, words = note.partition(": ")
        if len(varied) > 2 and subject in varied:
            words = re.sub(r" \(against it.*", "", re.sub(r"^the step is \S+,", "the step is the one shown,", words))
            subjects.setdefault(words, []).append(subject)
        else:
            subjects[note] = []
    named = {
        words: ", ".join(own) if len(own) <= MOST_NAMED else f"{len(own)} parameters" for words, own in subjects.items()
    }
    return [f"{own}: {words}" if own else words for words, own in named.items()]
