"""A control as the user states it, and its table as targets by zone and category."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Literal

import numpy as np

from fastpop.arrays import Array, Flags, Floats
from fastpop.errors import Findings, InputError, refuse_each, require_choice
from fastpop.tables.geography import Geography
from fastpop.tables.inputs import TableSource
from fastpop.tables.labels import Labels, repeats
from fastpop.tables.table import Table, row_name


@dataclass(frozen=True, kw_only=True, eq=False)
class Control:
    """Counts that the population must add up to, zone by zone. Give one of ``total``, ``columns`` and ``by``.

    Parameters
    ----------
    table : DataFrame or file name
        Has a column named as ``level``. An empty cell means "not controlled here".
    level : str
        One of the run's ``levels``.
    total : str
        The column that counts all households (or persons) of the zone.
    columns : mapping
        For a wide table: each count column, with the condition on the sample that it counts, or
        ``"sum(cars)"`` for the total of a whole number.
    by : list or mapping
        For a long table: its label columns, or a mapping from those to the sample's columns. Labels may be bands.
    count : str
        The count column of a long table.
    unit : {"households", "persons"}
        What is counted. The default is households if there is a household sample.
    importance : float
        The cost of missing by one, relative to the other controls.
    rescale : bool
        Use the table as shares of the zone's total.
    name : str
        What the fit table calls this control.
    """

    table: TableSource = field(repr=False)
    level: str
    total: str | None = None
    columns: Mapping[str, str] | None = None
    by: str | Sequence[str] | Mapping[str, str] | None = None
    count: str = "count"
    unit: Literal["households", "persons"] | None = None
    importance: float = 1.0
    rescale: bool = False
    name: str | None = None


def by_columns(control: Control) -> dict[str, str]:
    """Return the label columns of a long table, each with its column in the sample."""
    by = [control.by] if isinstance(control.by, str) else control.by or []
    return dict(by) if isinstance(by, Mapping) else {name: name for name in by}


def validate(control: Control, where: str, levels: Sequence[str], units: Sequence[str]) -> None:
    if not isinstance(control, Control):
        raise InputError(f"{where} must be a fastpop.Control, not {type(control).__name__}.")
    if sum(bool(form) for form in (control.total, control.columns, control.by)) != 1:
        raise InputError(f"{where} needs exactly one of total, columns and by.")
    if control.columns and not isinstance(control.columns, Mapping):
        raise InputError(f'{where}: columns must map each column to a condition, such as {{"one": "size == 1"}}.')
    require_choice(f"{where}: level", control.level, levels)
    if control.unit is not None and control.unit not in units:
        raise InputError(f"{where} counts {control.unit!r}, but the sample has only {' and '.join(units)}.")
    if not (isinstance(control.importance, Real) and 0 < control.importance < math.inf):
        raise InputError(f"{where}: importance must be a positive number, not {control.importance!r}.")
    if control.rescale and control.total:
        raise InputError(f"{where}: a total cannot be rescaled. Remove rescale.")


def control_names(controls: Sequence[Control]) -> list[str]:
    names: list[str] = []
    for number, control in enumerate(controls, 1):
        columns = list(map(str, control.columns or ()))
        wide = "..".join(dict.fromkeys(columns[:1] + columns[-1:]))
        name = control.name or control.total or wide or " x ".join(by_columns(control))
        names.append(f"{name} ({number})" if name in names else name)
    return names


@dataclass(eq=False)
class Targets:
    """A control, encoded."""

    name: str
    source: str
    level: int
    unit: str
    is_total: bool
    importance: float
    rescale: bool
    categories: list[str]
    values: Floats  # (zones, categories); NaN where not controlled
    absent: Flags  # (zones) the table has no row for the zone
    disagrees: Flags  # (zones) another table contradicts this one there
    disjoint: bool = True  # no sample row is in two categories
    complete: bool = True  # every sample row is in one
    sums: bool = False  # it adds up amounts, so a zone's total says nothing about it
    columns: slice = field(default_factory=lambda: slice(0, 0))  # its place in the incidence matrix

    def __str__(self) -> str:
        return f"control {self.name!r} of {self.source}"


@dataclass
class LongLabels:
    """The categories of a long table: the labels of each column, and each category's label in each."""

    labels: list[Labels]
    codes: Array  # (categories, columns)

    def names(self) -> list[str]:
        texts = [labels.text.to_pylist() for labels in self.labels]
        return [", ".join(text[code] for text, code in zip(texts, row, strict=True)) for row in self.codes.tolist()]


def read_targets(
    control: Control, name: str, unit: str, table: Table, geography: Geography, findings: Findings
) -> tuple[Targets, LongLabels | None]:
    level = geography.levels.index(control.level)
    zone, zones = geography.locate(table, level), len(geography.zones[level])
    absent = np.bincount(zone, minlength=zones) == 0
    long = None
    if control.by:
        coded = [table.labels(column, sort=True) for column in by_columns(control)]
        shape = [len(labels) for _, labels in coded]
        present, category = np.unique(np.ravel_multi_index([codes for codes, _ in coded], shape), return_inverse=True)
        long = LongLabels([labels for _, labels in coded], np.column_stack(np.unravel_index(present, shape)))
        categories, cell = long.names(), zone.astype(np.int64) * len(present) + category
        if not table.others([control.level, control.count, *by_columns(control), *geography.levels]):
            refuse_each(
                f"{table.name} gives a count twice",
                "Keep one row for each zone and category.",
                repeats(cell),
                lambda i: f"{geography.describe(level, zone[i])}, {categories[category[i]]}, in {row_name(i)}",
            )
        counts = table.counts(control.count, allow_missing=True)
        values = np.bincount(cell, counts, zones * len(present)).reshape(zones, -1).astype(float)
    else:
        refuse_each(
            f"{table.name} has a {control.level} twice",
            "Keep one row for each zone.",
            repeats(zone),
            lambda i: f"{geography.zones[level][zone[i]]} in {row_name(i)}",
        )
        require_zones(table.name, absent, geography, level)
        columns = list(control.columns or [str(control.total)])
        categories, values = list(map(str, columns)), np.empty((zones, len(columns)))
        for k, column in enumerate(columns):
            values[zone, k] = table.counts(column, allow_missing=True)
    targets = Targets(
        name, table.name, level, unit, bool(control.total), float(control.importance), control.rescale,
        categories, values, absent, np.zeros(zones, bool),
    )  # fmt: skip
    findings.warn_each(
        f"The {targets} has empty or suppressed cells, which are left uncontrolled",
        "Write 0 where there are none.",
        np.isnan(values).ravel(),
        lambda i: f"{geography.describe(level, i // len(categories))}, {categories[i % len(categories)]}",
    )
    return targets, long


def require_zones(source: str, absent: Flags, geography: Geography, level: int) -> None:
    problem = f"{source} has no row for a {geography.levels[level]} of {geography.name}"
    refuse_each(problem, "Add a row for it, with 0 if it is empty.", absent, geography.zones[level].__getitem__)
