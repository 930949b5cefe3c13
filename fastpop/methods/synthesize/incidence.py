"""What each sample row adds to each category of a control."""

import numpy as np

from fastpop.arrays import Array, Codes
from fastpop.errors import Findings, InputError, nearest
from fastpop.methods.synthesize.control import Control, LongLabels, Targets, by_columns
from fastpop.methods.synthesize.sample import Sample
from fastpop.tables.bands import RELABEL, match_labels
from fastpop.tables.labels import Labels, recode
from fastpop.tables.table import Table, row_name


def count_rows(
    control: Control, targets: Targets, long: LongLabels | None, sample: Sample, findings: Findings
) -> Array:
    """Return the incidence (categories, rows), and note on ``targets`` whether its categories partition the sample."""
    table, in_use = sample.tables[targets.unit], sample.in_use(targets.unit)
    if targets.is_total:
        return sample.per_row(targets.unit, np.ones(len(table), bool))[None]
    if long:
        category, missing = _categorise(control, targets, long, table, findings)
        matches = (category == k for k in range(len(targets.categories)))
    else:
        evaluator = sample.evaluators[targets.unit]
        found = [evaluator.counts(test, f"The {targets}, column {k!r}") for k, test in (control.columns or {}).items()]
        matches, missing = (match for match, _ in found), np.logical_or.reduce([unknown for _, unknown in found])

    hits = np.zeros(len(table), np.int32)
    incidence = np.empty((len(targets.categories), len(sample.rows)), np.int16)
    for k, match in enumerate(matches):
        hits += match
        targets.sums |= match.dtype != bool
        incidence[k] = sample.per_row(targets.unit, match)
    counted = in_use & (not targets.sums)
    twice, left_out = (hits > 1) & counted, (hits == 0) & counted & ~missing
    targets.disjoint, targets.complete = not twice.any(), not (left_out.any() or targets.sums)
    findings.warn_each(
        f"{table.name} has missing values in a column that the {targets} reads, and those rows count in no category",
        "Fill them in, or give them a category with .isna().",
        (hits == 0) & in_use & missing,
        row_name,
    )
    findings.warn_each(
        f"The categories of the {targets} overlap, so rows of {table.name} count more than once",
        "Check the ends of the ranges; if it is meant, give each its own control.",
        twice,
        row_name,
    )
    if len(targets.categories) > 1:
        findings.warn_each(
            f"The categories of the {targets} leave out rows of {table.name}",
            "Those rows are free to fill the rest of each zone. If that is not meant, add or widen a category.",
            left_out,
            row_name,
        )
    return incidence


def _categorise(
    control: Control, targets: Targets, long: LongLabels, table: Table, findings: Findings
) -> tuple[Codes, Array]:
    """Return each row's category of a long table, and which rows lack a value.

    A combination of the table's labels that the sample has and the table lacks is added, with targets of 0.
    """
    columns, missing = [], np.zeros(len(table), bool)
    for (own, theirs), labels in zip(by_columns(control).items(), long.labels, strict=True):
        codes, values = Labels.encode(table.column(theirs))
        found = match_labels(labels, values, f"{targets.source}, column {own!r}")
        _report_unknown(
            labels, values, found, f"{targets.source}, column {own!r}, has labels that {table.name} lacks", findings
        )
        columns.append(recode(codes, found))
        missing |= codes < 0
    shape = [len(labels) for labels in long.labels]
    known = np.logical_and.reduce([codes >= 0 for codes in columns])
    cells = np.ravel_multi_index([codes[known] for codes in columns], shape)
    listed = np.ravel_multi_index(tuple(long.codes.T), shape)
    every = np.union1d(listed, cells)
    if len(every) > len(listed):
        values_by_cell = np.zeros((len(targets.values), len(every)))
        values_by_cell[:, np.searchsorted(every, listed)] = targets.values
        targets.values = values_by_cell
        targets.categories = LongLabels(long.labels, np.column_stack(np.unravel_index(every, shape))).names()
    category = np.full(len(table), -1, np.int32)
    category[known] = np.searchsorted(every, cells)
    return category, missing


def _report_unknown(labels: Labels, values: Labels, found: Codes, problem: str, findings: Findings) -> None:
    unknown = ~np.isin(np.arange(len(labels)), found)
    spare = values.take(np.flatnonzero(found < 0)) if (found < 0).any() else values

    def describe(code: int) -> str:
        return f"{labels[code]!r} ({nearest(labels[code], spare.text.to_pylist()).rstrip('.')})"

    if unknown.all() and len(labels):
        raise InputError(
            f"{problem}: none matches, starting with {describe(0)}. Spell them alike. {RELABEL.format(labels[0])}"
        )
    findings.warn_each(problem, "Spell them alike, or merge the category with another.", unknown, describe)
