"""Columns of numbers in a text file, as recording programs and spreadsheets save them."""

from __future__ import annotations

import itertools
import re
from pathlib import Path

import numpy as np

from ..errors import InputError, unknown
from ..text import read_text
from .evaluate import Floats
from .parser import plain

_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?")
_SAMPLE = 200  # lines from which the separator is found


def _fields(line: str, separator: str | None) -> list[str]:
    return [field.strip() for field in line.replace('"', "").split(separator)]


def _is_data(line: str) -> bool:
    words = [word for word in re.split(r"[\s;|\"]+|,(?!\d)|(?<=\d),(?=\d)", line) if word]
    return bool(words) and all(map(_NUMBER.fullmatch, words))


def _separator(lines: list[str]) -> str | None:
    """None for spaces. A comma separates only where nothing else does."""
    for mark in ";\t|":
        if all(mark in line.strip(" ") for line in lines):
            return mark
    if all(re.fullmatch(r'\s*"[^"]*"(\s*,\s*"[^"]*")+,*\s*', line) for line in lines):
        return '","'
    spaced = all(len(line.split()) > 1 and not re.search(r",\s|\s,", line) for line in lines)
    return None if spaced or not any("," in line for line in lines) else ","


def read_columns(path: Path) -> tuple[Floats, list[str], list[int]]:
    """The table, the columns' headings if there are any, and each row's line. Titles and # comments are skipped."""
    text = plain(read_text(path)).replace("\u00a0", " ")
    lines = [(i, own) for i, line in enumerate(text.split("\n"), 1) if (own := line.partition("#")[0]).strip()]
    head = list(itertools.takewhile(lambda line: not _is_data(line[1]), lines))
    rows = lines[len(head) :]
    while rows and not rows[-1][1].strip(',;|\t "'):
        rows.pop()
    if not rows:
        raise InputError("the file holds no line of numbers")
    separator = _separator([line for _, line in rows[:_SAMPLE] if _is_data(line)])
    if separator == '","':
        rows, separator = [(i, re.sub(r'"\s*,\s*"', ";", line).rstrip(", ")) for i, line in rows], ";"
        head = [(i, line.replace(",", ";")) for i, line in head]
    elif separator == ",":  # a decimal comma can then stand only within quotes
        rows = [(i, re.sub(r'"([^",]*),([^",]*)"', r"\1.\2", line) if '"' in line else line) for i, line in rows]
    widths = [len(_fields(line.rstrip(f"{separator or ''} "), separator)) for _, line in rows[:_SAMPLE]]
    width = max(widths, key=widths.count)
    headings = _fields(head[-1][1], separator)[:width] if head else []
    if head and _NUMBER.fullmatch(headings[0]) and len(_fields(head[-1][1], separator)) >= width > 1:
        rows.insert(0, head[-1])  # a first row with a fault is no heading
    table = np.empty((len(rows), width))
    for index, (number, line) in enumerate(rows):
        fields = (line if separator == "," else line.replace(",", ".")).replace('"', "").split(separator)
        try:
            if len(fields) < width or any(map(str.strip, fields[width:])):
                raise ValueError
            table[index] = [float(field) for field in fields[:width]]
        except ValueError:
            raise InputError(f"line {number}: expected {width} numbers, not {line.strip()[:60]!r}") from None
    for index in np.flatnonzero(~np.isfinite(table).all(axis=1))[:1]:
        raise InputError(f"line {rows[index][0]}: {rows[index][1].strip()[:60]!r} is a gap in the numbers")
    return table, headings, [number for number, _ in rows]


def read_input(path: Path, wants_values: bool, has_interval: bool, column: str | int | None) -> dict[str, Floats]:
    """An input's `times` and `values`. Times are the first column, unless the values come at a fixed interval."""
    table, headings, lines = read_columns(path)
    width, needed = table.shape[1], 1 + (wants_values and not has_interval)
    if column is None and width != needed:
        advice = "give the interval between them" if width < needed else "pick one by its heading or number: column = 2"
        raise InputError(f"the file has {width} column{'s' * (width > 1)} of numbers; {advice}")
    if isinstance(column, str) and column not in headings:
        raise unknown("column", column, headings)
    chosen = headings.index(column) if isinstance(column, str) else (column or width) - 1
    if not 0 <= chosen < width:
        raise InputError(f"there is no column {column}, as the file has {width}")
    if has_interval:
        return {"values": table[:, chosen]}
    times = table[:, 0 if wants_values else chosen]
    for index in np.flatnonzero(np.diff(times) < 0)[:1]:
        raise InputError(f"line {lines[index + 1]}: the time {times[index + 1]:g} comes after {times[index]:g}")
    return {"times": times} | ({"values": table[:, chosen]} if wants_values else {})
