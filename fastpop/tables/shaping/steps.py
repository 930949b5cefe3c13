"""``melt``, ``totals``, ``derive``, ``where`` and ``keep``, in that order."""

import re
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fastpop.arrays import Flags
from fastpop.errors import Findings, InputError
from fastpop.tables.arguments import require_distinct
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import names_in
from fastpop.tables.files.headers import split_header
from fastpop.tables.files.options import Shaping, listed
from fastpop.tables.files.restating import relabelled_column
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.shaping.links import link_persons
from fastpop.tables.shaping.sums import is_total_word
from fastpop.tables.shaping.totals import CountTable, without_labels, without_total_categories
from fastpop.tables.table import LEVEL_MARK, Marks, Stated, Table, fold

_UNNAMED = re.compile(r"column_\d+|Unnamed: \d+")  # as the reader and pandas call a column without a header

FAILING_WHERE = "that where does not keep"


def melted(table: Table, options: Shaping) -> Table:
    assert options.melt
    rows = listed(options.melt.rows)
    levels = listed(options.melt.columns)
    require_distinct([*rows, *levels], ["count"], f"{table.name}: a column of melt")
    labels = _label_columns(table, rows)
    headers = [header for header in table.frame.columns if header not in labels.values()]
    if options.keep is not None:
        headers = [header for header in headers if header in map(table.find, options.keep)]
    if not headers or not levels:
        raise InputError(f"{table.name} has no column left to melt.")
    cells = [_header_cells(table, header, levels) for header in headers]

    row_of = np.repeat(np.arange(len(table)), len(headers))
    column_of = np.tile(np.arange(len(headers)), len(table))
    everywhere = {old: new for old, new in options.relabel.items() if isinstance(new, str)}
    by_column = {fold(name): new for name, new in options.relabel.items() if not isinstance(new, str)}
    long = {}
    for name, header in labels.items():
        column = table.frame[header].rename(name)
        long[name] = relabelled_column(column, by_column.get(fold(name), {}), table.reading).array.take(row_of)
    for name, texts in zip(levels, zip(*cells, strict=True), strict=True):
        column = pd.Series(texts, name=name)
        relabelling = everywhere | by_column.get(fold(name), {})
        long[name] = relabelled_column(column, relabelling, table.reading).array.take(column_of)
    frame = pd.DataFrame(long).assign(count=_counts(table, headers))
    table.reading.rows = len(frame)
    long_table = replace(
        table, held=frame, name=f"{table.name} (melted)", is_melted=True, marks=_marks(table.marks, headers)
    )
    if options.totals is None:
        with suppress(InputError):  # bad counts are reported by whoever uses them
            return without_total_categories(CountTable(long_table, ["count"]), doubts=False)
    return long_table


def _label_columns(table: Table, names: list[str]) -> dict[str, str]:
    """A name that the table lacks goes to its next column without a header."""
    spare = iter([header for header in table.others(names) if _UNNAMED.fullmatch(str(header))])
    return {name: table.find(name) or next(spare, None) or table.header(name) for name in names}


def _header_cells(table: Table, header: str, levels: list[str]) -> list[str]:
    """Return a column's label at each level. One cell may hold them all."""
    cells = str(header).split(LEVEL_MARK)
    if len(cells) == 1 < len(levels):
        cells = split_header(cells[0], levels) or cells * (len(levels) if is_total_word(cells[0]) else 1)
    if len(cells) != len(levels):
        raise InputError(
            f"{table.name}: melt's columns name {len(levels)} rows of the header, but the column "
            f"{', '.join(cells)!r} has {len(cells)}. List it in rows, or state the header: header = [1, 2]."
        )
    column = table.frame[header]
    is_text = np.isnan(Labels.encode(column)[1].numbers)
    if column.dtype.kind not in "iuf" and 2 * is_text.sum() > len(is_text) and not table.is_in_percent(header):
        raise InputError(f"{table.name}: the column {', '.join(cells)!r} holds text. Add it to melt's rows.")
    return cells


def _counts(table: Table, headers: list[str]) -> np.ndarray:
    """Percentages stay as they are written, since only some tables may have them."""
    if any(map(table.is_in_percent, headers)):
        return table.frame[headers].astype(object).to_numpy().ravel()
    counts = np.column_stack([table.numbers(header) for header in headers]).ravel()
    return counts.astype(np.int64) if (np.abs(counts) < 2**63).all() and (counts % 1 == 0).all() else counts


def _marks(marks: Marks, headers: list[str]) -> Marks:
    """One column that plainly has decimals shows what the mark is for."""
    unsure, dashes = (
        dict(zip(["count"], filter(None, map(each.get, headers)), strict=False))
        for each in (marks.unsure, marks.dashes)
    )
    return Marks({} if any(header in marks.decimals for header in headers) else unsure, (), dashes, marks.withheld)


class Shaper:
    """A table, and the steps that are still to shape it."""

    def __init__(self, table: Table, options: Shaping, always: Iterable[str], findings: Findings) -> None:
        """``always`` are columns that the method needs, whatever ``keep`` says."""
        self.findings = findings
        self.options = options
        self.kept = [*always, *options.derive]
        for name in options.keep or ():
            if name not in options.derive:
                self.kept.append(table.header(name))
        table = replace(table, stated=_stated(options))
        table.reading.true_values = None if table.stated.missing is None else sorted(table.stated.missing)
        if options.melt:
            table = melted(table, options)
        if options.totals is not None:
            table = without_labels(table, options.totals)
        for name in options.sum_over or ():
            table.header(name)
        self.table = table
        # Each is a new column with its expression, or None with a condition.
        self.steps: deque[tuple[str | None, str]] = deque(options.derive.items())
        if options.where is not None:
            self.steps.append((None, options.where))

    def waits_for(self, other: "Shaper") -> bool:
        pending = {fold(name) for name, _ in other.steps if name is not None}
        return any(fold(name) in pending and not self.table.find(name) for name in names_in(self.steps[0][1]))

    def take_step(self, evaluator: Evaluator) -> Flags | None:
        """Return the rows that a condition kept."""
        name, expression = self.steps.popleft()
        table = self.table
        if name is not None:
            column = evaluator.column(expression, f"{table.name}, derive.{name}")
            evaluator.guard(expression)
            self.table = table.with_column(table.find(name) or name, column)
            return None
        kept = evaluator.selects(expression, "where")
        if len(kept) and not kept.any():
            raise InputError(f"No row of {table.name} meets where = {expression!r}. Correct it.")
        self.table = table.only(kept, FAILING_WHERE)
        return kept

    def finished(self) -> Table:
        while self.steps:
            self.take_step(Evaluator(self.table, self.findings))
        if self.options.keep is None or self.options.melt:
            return self.table
        return self.table.without(self.table.others(self.kept))


def _stated(options: Shaping) -> Stated:
    """A column that ``derive`` reads has a part in the table, so its rows may be added together."""
    summed = [*(options.sum_over or ()), *(name for text in options.derive.values() for name in names_in(text))]
    missing = None if isinstance(options.missing, list) else frozenset(map(fold, options.missing or ()))
    relabelled = [old for key, new in options.relabel.items() for old in ([key] if isinstance(new, str) else new)]
    return Stated(
        summed=frozenset(map(fold, summed)),
        adds_repeats=options.sum_over is not None,
        missing=missing,
        relabelled=frozenset(map(fold, relabelled)),
        filtered=frozenset(map(fold, re.findall(r"\w+", options.where or ""))),
        match_case=options.match_case,
    )


def columns_read(*options: Shaping) -> list[str]:
    expressions = [text for option in options for text in (*option.derive.values(), option.where) if text]
    summed = [name for option in options for name in option.sum_over or ()]
    return sorted({*summed, *(name for text in expressions for name in names_in(text))})


def shape_together(households: Shaper, persons: Shaper, household_id: str) -> tuple[Table, Table]:
    """The persons go first, unless they need a column that the households have yet to derive."""
    while households.steps or persons.steps:
        before = households.table
        of_households = Evaluator(before, households.findings)
        of_persons = Evaluator(persons.table, persons.findings)
        of_households.link(of_persons, partial(link_persons, before, persons.table, household_id))
        if persons.steps and not (households.steps and persons.waits_for(households)):
            persons.take_step(of_persons)
        elif (kept := households.take_step(of_households)) is not None and not kept.all():
            codes, ids = persons.table.references(household_id)
            stays = np.append(kept, True)[before.identifiers(household_id).find(ids)]  # an orphan is reported later
            persons.table = persons.table.only(stays[codes], FAILING_WHERE)
    return households.finished(), persons.finished()


def flat_columns(frame: pd.DataFrame, options: Shaping) -> pd.DataFrame:
    """Write columns of several levels as the reader does a header of several rows."""
    if options.melt is None or frame.columns.nlevels == 1:
        return frame
    return frame.set_axis([LEVEL_MARK.join(filter(None, map(str, cells))) for cells in frame.columns], axis=1)
