"""``melt``, ``totals``, ``derive``, ``where`` and ``keep``, in that order."""

import re
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from fastpop.arrays import Flags
from fastpop.errors import Findings, InputError
from fastpop.tables.expressions.evaluator import Evaluator
from fastpop.tables.expressions.parsing import names_in
from fastpop.tables.files.headers import LEVEL_MARK
from fastpop.tables.files.options import Shaping, listed
from fastpop.tables.keys import require_distinct
from fastpop.tables.labels import Labels
from fastpop.tables.links import link_persons
from fastpop.tables.table import Table, fold, row_name
from fastpop.tables.totals import is_total_word, without_labels, without_total_categories

_UNNAMED = re.compile(r"column_\d+|Unnamed: \d+")  # as the reader and pandas call a column without a header


class Draft:
    """A table, and the steps that are still to shape it."""

    def __init__(self, table: Table, options: Shaping, always: Iterable[str], findings: Findings) -> None:
        """``always`` are columns that the method needs, whatever ``keep`` says."""
        self.findings = findings
        self.options = options
        self.kept = [*always, *options.derive]
        for name in options.keep or ():
            if name not in options.derive:
                self.kept.append(table.header(name))
        if options.melt:
            table = _melted(table, options, findings)
        elif options.totals is not None:
            table = without_labels(table, options.totals)
        self.table = table
        # Each is a new column with its expression, or None with a condition.
        self.steps: deque[tuple[str | None, str]] = deque(options.derive.items())
        if options.where is not None:
            self.steps.append((None, options.where))

    def waits_for(self, other: "Draft") -> bool:
        pending = {fold(name) for name, _ in other.steps if name is not None}
        return any(fold(name) in pending and not self.table.find(name) for name in names_in(self.steps[0][1]))

    def take_step(self, evaluator: Evaluator) -> Flags | None:
        """Return the rows that a condition kept."""
        name, expression = self.steps.popleft()
        table = self.table
        if name is not None:
            frame = table.frame.copy(deep=False)
            frame[table.find(name) or name] = evaluator.column(expression, f"{table.name}, derive.{name}")
            self.table = replace(table, frame=frame)
            return None
        kept, undecided = evaluator.matches(expression, f"{table.name}, where")
        if len(kept) and not kept.any():
            raise InputError(f"No row of {table.name} meets where = {expression!r}. Correct it.")
        problem = f"{table.name} has rows that where leaves out only because a value is missing"
        self.findings.warn_each(problem, "To settle it, use .isna() or .notna().", undecided, row_name)
        self.table = table.only(kept, "after where")
        return kept

    def finished(self) -> Table:
        while self.steps:
            self.take_step(Evaluator(self.table, self.findings))
        if self.options.keep is None or self.options.melt:
            return self.table
        return replace(self.table, frame=self.table.frame.drop(columns=self.table.others(self.kept)))


def columns_read(*options: Shaping) -> set[str]:
    expressions = [text for own in options for text in (*own.derive.values(), own.where) if text]
    return set().union(*map(names_in, expressions))


def shape_together(households: Draft, persons: Draft, household_id: str) -> tuple[Table, Table]:
    """The persons go first, unless they need a column that the households have yet to derive."""
    while households.steps or persons.steps:
        before = households.table
        of_households = Evaluator(before, households.findings)
        of_persons = Evaluator(persons.table, persons.findings)
        of_households.link(of_persons, partial(link_persons, before, persons.table, household_id))
        if persons.steps and not (households.steps and persons.waits_for(households)):
            persons.take_step(of_persons)
        elif (kept := households.take_step(of_households)) is not None:
            codes, ids = persons.table.labels(household_id)
            stays = np.append(kept, True)[before.identifiers(household_id).find(ids)]  # an orphan is reported later
            persons.table = persons.table.only(stays[codes], "after where")
    return households.finished(), persons.finished()


def flat_columns(frame: pd.DataFrame, options: Shaping) -> pd.DataFrame:
    """Write columns of several levels as the reader does a header of several rows."""
    if options.melt is None or frame.columns.nlevels == 1:
        return frame
    return frame.set_axis([LEVEL_MARK.join(filter(None, map(str, cells))) for cells in frame.columns], axis=1)


def _melted(table: Table, options: Shaping, findings: Findings) -> Table:
    assert options.melt
    rows = listed(options.melt.rows)
    levels = listed(options.melt.columns)
    require_distinct([*rows, *levels], ["count"], f"{table.name}: a column of melt")
    labels = _label_columns(table, rows)
    headers = [own for own in table.frame.columns if own not in labels.values()]
    if options.keep is not None:
        headers = [own for own in headers if own in map(table.find, options.keep)]
    cells = [str(header).split(LEVEL_MARK) for header in headers]
    for header, own in zip(headers, cells, strict=True):
        if len(own) == 1 and is_total_word(own[0]):  # one cell may stand for all rows of the header
            own *= len(levels)
        if len(own) != len(levels):
            raise InputError(
                f"{table.name}: melt's columns name {len(levels)} rows of the header, but the column "
                f"{', '.join(own)!r} has {len(own)}. List it in rows, or state the header: header = [1, 2]."
            )
        if (
            table.frame[header].dtype.kind not in "iuf"
            and np.isnan(Labels.encode(table.frame[header])[1].numbers).any()
        ):
            raise InputError(f"{table.name}: the column {', '.join(own)!r} holds text. Add it to melt's rows.")
    if not headers or not levels:
        raise InputError(f"{table.name} has no column left to melt.")
    counts = np.column_stack([table.numbers(header) for header in headers]).ravel()
    row_of = np.repeat(np.arange(len(table)), len(headers))
    column_of = np.tile(np.arange(len(headers)), len(table))
    long = {name: table.frame[header].array.take(row_of) for name, header in labels.items()}
    for name, texts in zip(levels, zip(*cells, strict=True), strict=True):
        long[name] = pd.Series([options.relabel.get(text, text) for text in texts]).array.take(column_of)
    frame = pd.DataFrame(long).assign(count=counts.astype(np.int64) if (counts % 1 == 0).all() else counts)
    melted = Table(frame, f"{table.name} (melted)")
    if options.totals is not None:
        return without_labels(melted, options.totals)
    return without_total_categories(melted, ["count"], {}, findings)


def _label_columns(table: Table, names: list[str]) -> dict[str, str]:
    """A name that the table lacks goes to its next column without a header."""
    spare = iter([own for own in table.others(names) if _UNNAMED.fullmatch(str(own))])
    return {name: table.find(name) or next(spare, None) or table.header(name) for name in names}
