"""A control's table as targets by zone and category."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

import numpy as np

from fastpop.arrays import Array, Flags, Floats, first_of, plain
from fastpop.errors import Findings, InputError, refuse_each
from fastpop.methods.synthesize.inputs.control import Control, by_columns, count_columns, is_relative
from fastpop.tables.counting.counts import Counts, Use
from fastpop.tables.expressions.parsing import total_kind
from fastpop.tables.geography.zones import REGION, Geography
from fastpop.tables.labels.encoding import repeats
from fastpop.tables.table import Table, row_name


@dataclass(frozen=True, eq=False, kw_only=True)
class Targets:
    """A control, encoded. A step that learns more of it returns a changed copy, which has the same ``key``."""

    name: str
    source: str
    level: int
    unit: str
    is_total: bool
    importance: float
    rescale: bool
    categories: list[str]
    values: Floats  # (zones, categories) as the fit reports them; NaN where not controlled
    margins: Floats | None  # (zones, categories) of error; NaN for a target that is exact
    absent: Flags  # (zones) the table has no row for the zone
    disagrees: Flags  # (zones, categories) another table contradicts this target
    as_shares: Floats | None = None  # (zones, categories) the values, scaled where they disagree with the zone's total
    gives_sizes: bool = False  # its sums are the sizes of the finest zones
    disjoint: bool = True  # no sample row is in two categories
    complete: bool = True  # every sample row is in one, unless it lacks a value
    covers_universe: bool = True  # or at least every row of the control's universe is
    has_universe: bool = False  # which leaves out some rows
    answered: bool = True  # and none lacks a value
    sums: bool = False  # it adds up amounts, so a zone's total says nothing about it
    amounts: Collection[str] = ()  # the categories that do
    labels: Mapping[str, str] = field(default_factory=dict)  # in words, by category
    signed: bool = False  # some of those amounts are negative
    columns: slice = field(default_factory=lambda: slice(0, 0))  # its place in the incidence matrix
    key: object = field(default_factory=object)

    def __str__(self) -> str:
        title = f"control {self.name!r}"
        return title if title in self.source else f"{title} of {self.source}"

    @property
    def followed(self) -> Floats:
        """The values that the population is fitted to."""
        return self.values if self.as_shares is None else self.as_shares

    @property
    def is_partition(self) -> bool:
        return self.disjoint and self.complete and self.answered

    def describe(self, geography: Geography, cell: int) -> str:
        zone, category = divmod(cell, len(self.categories))
        return f"{geography.zones[self.level].describe(zone)}, {self.categories[category]}"


def read_targets(
    control: Control,
    name: str,
    unit: str,
    table: Table,
    geography: Geography,
    parts: list[str],
    findings: Findings,
    *,
    may_lack_zones: bool = False,
) -> tuple[Targets, Counts | None]:
    """``parts`` are the sample's columns. A table of shares or of means that has no zones holds in each."""
    level = geography.levels.index(control.level or REGION)
    zones = geography.zones[level]
    is_for_each = is_relative(control) and control.level is not None and not zones.in_table(table)
    zone = np.zeros(len(table), np.int32) if is_for_each else zones.locate(table)
    absent = np.bincount(zone, minlength=1 if is_for_each else len(zones)) == 0
    long = None
    if control.level is None and (column := first_of(list(filter(table.find, geography.columns)))):
        raise InputError(f'{table.name} has a {column} column, but its control no level. Add level = "{column}".')
    if control.by:
        long, values, margins = _read_long(control, table, geography, level, parts)
        categories = long.categories
    else:
        if is_for_each and len(table) > 1:
            table.header(zones.name)  # which says that it lacks that column
        refuse_each(
            f"{table.name} has a {control.level} twice" if control.level else f"{table.name} has several rows",
            "Keep one row for each zone. Codes that repeat in larger zones can be joined with derive."
            if control.level
            else "Keep one, or give its control a level.",
            repeats(zone),
            lambda i: f"{geography.zones[level][zone[i]]} in {row_name(i)}" if control.level else row_name(i),
        )
        if not (control.validate or may_lack_zones):
            require_zones(table.name, absent, geography, level)
        categories, values, margins = _read_wide(control, table, np.argsort(zone))
        values = _by_zone(values, absent)
        margins = None if margins is None else _by_zone(margins, absent)
    if is_for_each:
        shape = len(zones), len(categories)
        absent = np.repeat(absent, len(zones))
        values = np.broadcast_to(values, shape).copy()
        margins = None if margins is None else np.broadcast_to(margins, shape).copy()
    labels = control.labels or {}
    targets = Targets(
        name=name,
        source=table.name,
        level=level,
        unit=unit,
        is_total=bool(control.total) and control.universe is None,
        importance=float(control.importance),
        rescale=control.rescale,
        categories=categories,
        amounts=[str(column) for column, expression in (control.columns or {}).items() if total_kind(expression)],
        labels={name: label for name in categories if (label := labels.get(name) or table.reading.labels.get(name))},
        values=values,
        margins=margins,
        absent=absent,
        disagrees=np.zeros(values.shape, bool),
    )
    if control.validate or may_lack_zones:
        values[absent] = np.nan
    if control.validate:
        findings = Findings()
    elif may_lack_zones:
        findings.warn_each(
            f"{table.name} has no row for some zones, which are left uncontrolled", "", absent, zones.describe
        )
    findings.warn_each(
        f"The {targets} has empty or suppressed cells, which are left uncontrolled",
        "Write 0 where there are none.",
        (np.isnan(values) & ~absent[:, None]).ravel(),
        lambda cell: targets.describe(geography, cell),
    )
    if margins is not None:
        findings.warn_each(
            f"The {targets} has empty margins of error, whose targets are taken as exact",
            "Write 0 where that is meant.",
            (np.isnan(margins) & ~np.isnan(values)).ravel(),
            lambda cell: targets.describe(geography, cell),
        )
        margins[margins == 0] = np.nan
    return targets, long


def _read_wide(control: Control, table: Table, rows: Array) -> tuple[list[str], Floats, Floats | None]:
    columns = count_columns(control)
    kinds = [total_kind(control.columns[column]) if control.columns else None for column in columns]
    values = np.column_stack(
        [
            table.counts(
                column,
                allow_missing=True,
                shares=control.rescale or kind == "mean",
                signed=bool(kind),
                beside=table.marks.decimals if kind else columns,
            )[rows]
            for column, kind in zip(columns, kinds, strict=True)
        ]
    )
    if "mean" not in kinds:
        table.reading.total = float(np.nansum(values))
    margins = None
    if control.moe is not None:
        margins = np.zeros(values.shape)
        for column, margin_column in (
            control.moe if isinstance(control.moe, Mapping) else {columns[0]: control.moe}
        ).items():
            margins[:, columns.index(column)] = _margins(table, margin_column)[rows]
    return list(map(str, columns)), values, margins


def _margins(table: Table, name: str) -> Floats:
    return table.counts(name, allow_missing=True, shares=True, beside=table.marks.decimals)


def _by_zone(listed: Floats, absent: Flags) -> Floats:
    every = np.full((len(absent), listed.shape[1]), np.nan)
    every[~absent] = listed
    return every


def _read_long(
    control: Control, table: Table, geography: Geography, level: int, parts: list[str]
) -> tuple[Counts, Floats, Floats | None]:
    zones = geography.zones[level]
    beside = geography.columns if control.moe is None else [*geography.columns, str(control.moe)]
    counts = Counts(table, zones, list(by_columns(control)), control.count, Use(beside, parts, control.rescale))
    every = slice(0, len(zones))
    margins = None
    if control.moe is not None:  # the errors of independent estimates add in squares
        margins = np.sqrt(counts.by_zone(every, _margins(table, str(control.moe)) ** 2))
    return counts, plain(counts.by_zone(every), np.float64), margins


def require_zones(source: str, absent: Flags, geography: Geography, level: int) -> None:
    problem = f"{source} has no row for a {geography.levels[level]} of {geography.name}"
    refuse_each(problem, "Add a row for it, with 0 if it is empty.", absent, geography.zones[level].__getitem__)
