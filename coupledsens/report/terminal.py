"""A result as it is printed."""

from __future__ import annotations

from ..results.record import Record
from .answers import answers
from .labels import is_course
from .methods import paragraph
from .remarks import cautions, essential_notes, legend, omissions, routine_notes, run_line
from .selection import briefly, in_order
from .tables import WORDS, brief_tables, full_tables, levels_table
from .text import filled, layout


def as_text(result: Record, verbose: bool = False, with_warnings: bool = True) -> str:
    """Only a `verbose` table can be wider than the terminal."""
    rows = in_order(result) if verbose else briefly(result)
    tables = full_tables(result, rows) if verbose else brief_tables(result, rows)
    if verbose and "levels" in result._tables:
        tables.append(("", levels_table(result.levels)))
    remarks = [
        *legend(result),
        *([] if verbose else omissions(result, rows, "--verbose, --csv and result.table have all")),
        *essential_notes(result),
        *(routine_notes(result) if verbose else []),
        *(f"warning: {warning}" for warning in result.warnings if with_warnings),
    ]
    blocks = [
        _lines([run_line(result), *cautions(result)]),
        _lines(answers(result)) if is_course(result) else "",  # the peak may lie between the times shown
        *(f"{filled(title)}\n{layout(*table, None if verbose else WORDS)}".lstrip("\n") for title, table in tables),
        _lines(remarks),
        filled(f"Methods: {paragraph(result)}") if verbose else "",
    ]
    return "\n\n".join(filter(None, blocks))


def _lines(paragraphs: list[str]) -> str:
    return "\n".join(map(filled, paragraphs))
