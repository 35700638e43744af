"""Numbers, sentences and tables as plain text."""

from __future__ import annotations

import itertools
import math
import re
import textwrap
from collections.abc import Collection, Iterable, Sequence

Table = tuple[list[str], list[list[str]]]

WIDTH = 120  # of a terminal
_GAP = "  "
_NARROWEST = 12  # of a column of words


def figure(value: float, digits: int = 3) -> str:
    """A number to that many significant digits, without an exponent where one is not needed."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 10**digits <= abs(rounded) < 1e7 else f"{rounded:.{digits}g}"


def rounded_to(value: float, error: float) -> str:
    """A number with the digits that its error supports."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return figure(value, 4 if math.isnan(error) else 7)
    decimals = 1 - math.floor(math.log10(error))
    if -4 <= decimals <= 7:
        return f"{round(value, decimals) + 0.0:.{max(decimals, 0)}f}"
    return f"{value:.{min(max(2, math.floor(math.log10(abs(value) or error)) + decimals + 1), 12)}g}"


def span(low: float, high: float, error: float) -> str:
    error = error or (high - low) / 4
    return "-" if math.isnan(low) or low == high else f"{rounded_to(low, error)} to {rounded_to(high, error)}"


def with_error(value: float, error: float) -> str:
    return f"{rounded_to(value, 10 * error)} +- {rounded_to(error, 10 * error)}" if error > 0 else figure(value, 2)


def extent(values: Iterable[float], form: str = "g") -> str:
    """From the least to the greatest, or the one value that they share."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(f"{end:{form}}" for end in (ordered[0], ordered[-1])))


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def filled(paragraph: str) -> str:
    return textwrap.fill(paragraph, WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def broken(words: str, width: int) -> list[str]:
    """Into lines, at the joints of a name where it has any."""
    lines = [""]
    for piece in re.findall(rf"[^ _/(]{{0,{width - 1}}}.", words):
        if len((lines[-1] + piece).rstrip()) > width:
            lines.append("")
        lines[-1] += piece
    return [line.strip() for line in lines]


def width_of(table: Table) -> int:
    return len(layout(*table).split("\n")[1])


def layout(header: Sequence[str], rows: Sequence[Sequence[str]], breakable: Collection[str] | None = None) -> str:
    """With `breakable`, it fits the terminal: headings, and the cells of those columns, may take several lines."""
    columns = list(zip(header, *rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    if breakable is not None:
        least = [
            max([_NARROWEST, *(len(cell) for cell in cells if label not in breakable)]) for label, *cells in columns
        ]
        for _ in range(sum(widths) + len(_GAP) * (len(widths) - 1) - WIDTH):
            if loose := [index for index, width in enumerate(widths) if width > least[index]]:
                widths[max(loose, key=widths.__getitem__)] -= 1
    lines: list[Sequence[str]] = []
    for row in (header, ["-" * width for width in widths], *rows):
        cells = [broken(cell, width) if len(cell) > width else [cell] for cell, width in zip(row, widths, strict=True)]
        lines += itertools.zip_longest(*cells, fillvalue="")
    return "\n".join(_GAP.join(map(str.ljust, line, widths)).rstrip() for line in lines)
