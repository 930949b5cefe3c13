"""The section on how the inputs were read, for a terminal and for the page."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from fastpop.errors import Finding, number
from fastpop.tables.readings import Reading

TITLE = "How the inputs were read"


class TableNotes(NamedTuple):
    table: str
    facts: list[str]
    guesses: list[str]
    doubts: list[str]


def overview(readings: Sequence[Reading]) -> list[tuple[str, ...]]:
    """Return the headers, and a row for each use of a table."""
    rows = [
        (
            reading.table,
            reading.use,
            f"{reading.rows:,}",
            f"{sum(reading.left_out.values()):,}",
            "" if reading.total is None else number(round(reading.total, 2)),
        )
        for reading in readings
    ]
    return [("table", "given as", "rows used", "left out", "grand total"), *rows] if rows else []


def notes(readings: Sequence[Reading]) -> list[TableNotes]:
    """Return what there is to say of each table, once however many uses it has."""
    found = []
    for table in dict.fromkeys(reading.table for reading in readings):
        uses = [reading for reading in readings if reading.table == table]
        facts = list(dict.fromkeys(fact for reading in uses for fact in reading.facts()))
        findings = list(dict.fromkeys(guess for reading in uses for guess in reading.guesses))
        guesses, doubts = (
            [_sentence(one, table) for one in findings if one.kind == kind] for kind in ("guess", "doubt")
        )
        if facts or findings:
            found.append(TableNotes(table, facts, guesses, doubts))
    return found


def _sentence(finding: Finding, table: str) -> str:
    return str(finding).removeprefix(f"{table}: ")


def doubts_in_words(findings: Sequence[Finding]) -> str:
    """Return the sentence of a verdict that counts the open doubts, if there are any."""
    count = sum(finding.kind == "doubt" for finding in findings)
    if not count:
        return ""
    return f"{count:,} {'doubt is' if count == 1 else 'doubts are'} open on how the inputs were read."


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Set a table in columns: two of text, and then figures."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  " + "  ".join(cell.ljust(width) if i < 2 else cell.rjust(width) for i, (cell, width) in enumerate(cells))
        for cells in (zip(row, widths, strict=True) for row in rows)
    ]


def as_text(readings: Sequence[Reading]) -> str:
    lines = [f"{TITLE}:", "", *map(str.rstrip, aligned(overview(readings)))]
    for table, facts, guesses, doubts in notes(readings):
        entries = [*(f"doubt: {text}" for text in doubts), *(f"guess: {text}" for text in guesses), *facts]
        lines += ["", f"  {table}", textwrap.indent("\n".join(entries), "    ")]
    return "\n".join(lines)
