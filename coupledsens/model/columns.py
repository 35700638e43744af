"""Columns of numbers in a text file, as recording programs and spreadsheets save them."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, unknown
from ..text import read_text
from .evaluate import Floats
from .parser import plain

_FAULT = r"#(?:[A-Z/0]+[!?]|N/[AD]|NV)"  # what a spreadsheet puts in place of a number
_NUMERIC = re.compile(rf"[-+]?(?:(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][-+]?\d+)?|(?i:nan|inf))|N/?A|{_FAULT}|###+")
_BEFORE_COMMENT = re.compile(rf'(?:[^#"]+|"[^"]*"|"|{_FAULT}(?![^\s,;|])|###+(?=[,;|\t])|(?<=\d\.)#)*')
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[(\[]\S*[)\]])?')  # with any unit in brackets
_UNIT = r"[\s_/(\[]*(?:in[ _])?(?:[mµμun]?s(?:ecs?)?|(?:milli|micro)?seconds|min(?:utes)?|h(?:ours)?|d(?:ays)?)[)\]]?"
_TIME = re.compile(rf"t|(?i:times?(?:\s*[(\[].*|{_UNIT})?|t(?=[\W_]){_UNIT})")  # a bare T may be a temperature
_SEPARATORS = (";", "\t", "|", " ", ",")  # a comma separates only where nothing else does as well
_SAMPLE = 200  # lines from which the layout is found


class _Table(NamedTuple):
    rows: list[tuple[int, str]]  # each with the number of its line
    separator: str
    headings: list[str]
    numeric: list[int]  # the columns that hold numbers

    def read(self, columns: list[int]) -> Floats:
        found, width = np.empty((len(self.rows), len(columns))), max(self.numeric[-1] + 1, len(self.headings))
        for index, (number, line) in enumerate(self.rows):
            fields = _fields(line, self.separator)
            if len(fields) > width and _numeric(fields[width:]):
                raise InputError(f"line {number}: expected {width} columns, not {line.strip()[:60]!r}")
            for place, column in enumerate(columns):
                found[index, place] = value = _value(fields[column]) if column < len(fields) else math.nan
                if not math.isfinite(value):
                    raise InputError(f"line {number}: {line.strip()[:60]!r} has no number in column {column + 1}")
        return found


def _value(field: str) -> float:
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return math.nan


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    quoted = '"' in line and len(line) < csv.field_size_limit()
    fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) if quoted else line.split(separator)
    return [field.strip() for field in fields]


def _numeric(fields: list[str]) -> tuple[int, ...]:
    """The columns with a number, or with a mark for a missing one."""
    return tuple(index for index, field in enumerate(fields) if _NUMERIC.fullmatch(field))


def _layout(lines: list[str]) -> tuple[str, set[int]]:
    """The separator and the columns that account for the most numbers."""
    votes = Counter[tuple[str, tuple[int, ...]]]()
    for line in reversed(lines):
        best = max(((mark, _numeric(_fields(line, mark))) for mark in _SEPARATORS), key=lambda own: len(own[1]))
        votes[best] += len(best[1])
    if not votes.total():
        raise InputError("the file holds no line of numbers")
    separator, columns = votes.most_common(1)[0][0]
    return separator, set(columns)


def _table(path: Path, column: str | int | None) -> _Table:
    """Titles, units and # comments are skipped. A first row with a fault is none of those."""
    text = plain(read_text(path)).replace("\u00a0", " ").split("\n")
    bare = (own[0] if "#" in line and (own := _BEFORE_COMMENT.match(line)) else line for line in text)
    lines = [(number, line) for number, line in enumerate(bare, 1) if line.strip()]
    while lines and not lines[-1][1].strip(',;|\t "'):
        lines.pop()
    separator, usual = _layout([line for _, line in lines[-_SAMPLE:]])
    head: list[list[str]] = []
    while not usual <= {*_numeric(fields := _fields(lines[len(head)][1], separator))}:
        head.append(fields)
    start, above = len(head), text[: lines[len(head)][0] - 1]
    comments = [_fields(line.lstrip("# "), separator) for line in above[-1:] if line.startswith("#")]

    def merit(fields: list[str]) -> tuple[bool, ...]:
        is_name = [own and not _NUMERIC.fullmatch(own) and not re.fullmatch(_UNIT, own) for own in fields]
        return column in fields, any(map(_TIME.fullmatch, fields)), all(is_name)

    fitting = [own for own in comments if len(own) == max(usual) + 1] + [own for own in head if len(own) > max(usual)]
    headings = max(reversed(fitting), key=merit, default=[])
    while start and (numbers := usual & {*_numeric(fields := head[start - 1])}):
        has_words = any(own for index, own in enumerate(fields) if index in usual - numbers)
        if has_words and min(usual) not in numbers and (fields is headings or not any(merit(headings)[:2])):
            break
        start -= 1
    rows = lines[start:]
    sample = [_fields(line, separator) for _, line in rows[:_SAMPLE] + rows[-_SAMPLE:]]
    width = max(max(usual) + 1, len(headings), Counter(map(len, sample)).most_common(1)[0][0])
    numeric = {index for fields in sample for index in _numeric(fields[:width])}
    return _Table(rows, separator, headings, sorted(numeric))


def read_input(path: Path, wants_values: bool, has_interval: bool, column: str | int | None) -> dict[str, Floats]:
    """An input's `times` and `values`. Times are the column that is headed so, or else the first with numbers."""
    table = _table(path, column)
    headings, numeric, needed = table.headings, table.numeric, 1 + (wants_values and not has_interval)
    if (count := len(numeric)) < needed or (column is None and count > needed):
        advice = "give the interval between them" if count < needed else "pick one by its heading or number: column = 2"
        raise InputError(f"the file has {count} column{'s' * (count > 1)} of numbers; {advice}")
    if isinstance(column, str) and column not in headings:
        raise unknown("column", column, headings)
    clocks = [index for index, own in enumerate(headings) if _TIME.fullmatch(own)] or numeric[:1]
    if column is None:
        chosen = max(numeric, key=lambda index: (index not in clocks, index))
    elif (chosen := headings.index(column) if isinstance(column, str) else column - 1) not in numeric:
        raise InputError(f"column {column!r} has no numbers; those that do are {[index + 1 for index in numeric]}")
    if has_interval:
        return {"values": table.read([chosen])[:, 0]}
    clock = max((index for index in clocks if index < chosen), default=clocks[0]) if wants_values else chosen
    if wants_values and clock == chosen:
        raise InputError(f"column {chosen + 1} holds the times; pick another, or head the column of times 'time'")
    times, values = table.read([clock, chosen]).T
    for index in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise InputError(f"line {table.rows[index + 1][0]}: the time {times[index + 1]:g} comes after {times[index]:g}")
    return {"times": times} | ({"values": values} if wants_values else {})
