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
from fastpop.tables.files.options import Shaping
from fastpop.tables.shaping.links import link_persons
from fastpop.tables.shaping.melting import melted
from fastpop.tables.shaping.totals import without_labels
from fastpop.tables.table import LEVEL_MARK, Stated, Table, fold

FAILING_WHERE = "that where does not keep"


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
