"""Control totals. Each row is a *bin*: a range, a value or no restriction in each marginal column."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats, first_of
from fastpop.errors import InputError, nearest, refuse_each
from fastpop.limits import MAX_HELD_ROWS, require_within
from fastpop.tables.labels.band_labels import read_bands
from fastpop.tables.labels.bands import Axis, band_axis, bin_rows
from fastpop.tables.labels.encoding import Labels, encode_sorted, find_loosely, recode
from fastpop.tables.table import Table, fold, row_name

NO_END = -1

LOWEST = -1e300  # where a range with no lower end starts; minus infinity stands for a missing value
ANY = -1  # in a marginal column, unless households have that value
MOST_NAMED = 4  # values in a warning
MAX_GRID = 1 << 27  # half a gigabyte


class ValueGroups(NamedTuple):
    lows: Floats  # ascending
    ends: Floats  # not included; infinite for an open group


def read_groups(table: Table, households: Table) -> dict[str, ValueGroups]:
    """Return the groups of each column of the households that has any."""
    codes, labels = table.labels("characteristic")
    lows = table.numbers("min")
    highs = table.numbers("max")
    ends = np.where((highs == NO_END) | np.isnan(highs), np.inf, highs + 1)
    refuse_each(f"{table.name} has a group with no min, or a max below it, in", "Correct it.", ~(lows < ends), row_name)
    names = np.array([fold(name) for name in labels.text.to_pylist()], str)[codes]
    groups = {}
    for name in dict.fromkeys(names.tolist()):
        column = households.find(name)
        if column is None:
            hint = nearest(name, households.frame.columns)
            raise InputError(f"{table.name} groups {name!r}, but {households.name} has no such column. {hint}")
        rows = np.flatnonzero(names == name)
        rows = rows[np.argsort(lows[rows], kind="stable")]
        if (i := first_of(np.flatnonzero(lows[rows[1:]] < ends[rows[:-1]]))) is not None:
            raise InputError(
                f"{table.name}: the groups of {name!r} in {row_name(rows[i])} and {row_name(rows[i + 1])} overlap. "
                "max is included, so end each group one below the next min."
            )
        groups[column] = ValueGroups(lows[rows], ends[rows])
    return groups


@dataclass
class Marginal:
    """What each bin asks of one column. A bin that asks nothing has infinite ends."""

    lows: Floats
    ends: Floats  # not included
    labels: Labels | None = None  # for text, whose codes the ranges then hold

    def take(self, rows: Array) -> "Marginal":
        return Marginal(self.lows[rows], self.ends[rows], self.labels)

    def values(self, table: Table, name: str) -> Array:
        """Return the column on the scale of the ranges."""
        column = table.column(name)
        if self.labels is not None:
            codes, found_labels = Labels.encode(column)
            return recode(codes, find_loosely(self.labels, found_labels))
        return column.to_numpy() if column.dtype == np.int64 else np.nan_to_num(table.numbers(name), nan=-np.inf)

    def is_in_open_range(self, values: Floats) -> Array:
        above = self.lows[(self.ends == np.inf) & (self.lows > -np.inf)].min(initial=np.inf)
        return np.asarray((values >= above) | (values < self.ends[self.lows == LOWEST].max(initial=-np.inf)))

    def describe(self, name: str) -> list[str]:
        def one(low: float, end: float) -> str:
            if low == -np.inf:
                return ""
            if self.labels is not None:
                return f"{name} {self.labels[int(low)]}"
            if low == LOWEST or end == np.inf:
                return f"{name} under {end:.15g}" if low == LOWEST else f"{name} {low:.15g}+"
            return f"{name} {low:.15g}" + (f"-{end - 1:.15g}" if end > low + 1 else "")

        return list(map(one, self.lows.tolist(), self.ends.tolist()))


class Bins:
    """One year's bins, painted on the grid that all their ends make."""

    def __init__(self, source: str, rows: Array, targets: Floats, marginals: dict[str, Marginal], hint: str) -> None:
        self.targets = targets
        self.marginals = marginals
        described = [marginal.describe(name) for name, marginal in marginals.items()]
        self.names = [
            ", ".join(filter(None, parts)) or "all" for parts in zip(*described, [""] * len(rows), strict=True)
        ]
        self.edges = [np.unique([-np.inf, LOWEST, *m.lows, *m.ends, np.inf]) for m in marginals.values()]
        shape = [len(edges) - 1 for edges in self.edges]
        require_within(f"The number of combinations of the ranges in {source}", math.prod(shape), MAX_GRID)
        self.grid = np.full([*shape, 1], -1, np.int32)
        spans = [
            np.searchsorted(edges, [m.lows, m.ends]).T.tolist()
            for edges, m in zip(self.edges, marginals.values(), strict=True)
        ]
        for b in range(len(rows)):
            box = self.grid[tuple(slice(*span[b]) for span in spans)]
            if (other := box.max()) >= 0:
                raise InputError(
                    f"{source}: the bins in {row_name(rows[other])} ({self.names[other]}) and {row_name(rows[b])} "
                    f"({self.names[b]}) overlap. Give each household one bin a year. {hint}".strip()
                )
            box[...] = b

    def locate(self, households: Table) -> Codes:
        """Return each household's bin; the number of bins for one in none."""
        axes: list[Axis] = []
        for (name, marginal), edges in zip(self.marginals.items(), self.edges, strict=True):
            axes.append(band_axis(pd.Series(marginal.values(households, name), copy=False), edges[:-1], edges[1:]))
        lookup = np.append(self.grid.ravel(), np.int32(-1))
        return np.where(lookup < 0, np.int32(len(self.names)), lookup)[bin_rows(axes, len(households))]

    def describe_outside(self, households: Table, rows: Array) -> str:
        """Name the values of these households that no bin has; or else one combination of values that none has."""
        outside = Table(households.frame[list(self.marginals)].take(rows), households.name)
        faults = []
        for (name, marginal), edges in zip(self.marginals.items(), self.edges, strict=True):
            covering = np.bincount(np.searchsorted(edges, marginal.lows), minlength=len(edges))
            covering -= np.bincount(np.searchsorted(edges, marginal.ends), minlength=len(edges))
            stretch = np.searchsorted(edges, marginal.values(outside, name), "right") - 1
            lacking = outside.column(name)[np.cumsum(covering)[stretch] == 0]
            if len(lacking):
                faults.append(f"{name} {_some_values(lacking)}")
        example = (f"{name} {_some_values(outside.column(name)[:1])}" for name in self.marginals)
        return " or ".join(faults) or f"{' and '.join(example)}, for example"


def _some_values(column: pd.Series) -> str:
    codes, labels = encode_sorted(column)
    texts = labels.text.to_pylist()
    if len(texts) > MOST_NAMED:
        texts = [*texts[: MOST_NAMED - 1], "...", texts[-1]]
    return ", ".join([*texts, *(["missing"] if (codes < 0).any() else [])])


class Totals:
    def __init__(
        self,
        table: Table,
        total: str,
        households: Table,
        groups: Mapping[str, ValueGroups],
        max_included: bool | None,
    ) -> None:
        self.table = table
        self.max_included = max_included
        self.hint = ""
        self.years = table.whole_counts("year")
        self.targets = table.counts(total)
        self.marginals: dict[str, Marginal] = {}
        for header in table.others(["year", total]):
            ranged = fold(header)[-4:] in ("_min", "_max") and households.find(header) is None
            name = households.find(fold(header)[:-4] if ranged else header)
            if name is None:
                raise InputError(
                    f"{table.name} has the column {header!r}, which matches none of {households.name}. "
                    f"Rename or remove it. {nearest(header, households.frame.columns)}"
                )
            if ranged:
                self.marginals[name] = self.marginals.get(name) or self._ranges(name)
            else:
                self.marginals[name] = self._values(header, households, name, groups.get(name))
            if (marginal := self.marginals[name]).labels is None:
                households.guard_amounts(name, marginal.is_in_open_range(households.numbers(name)))

    def bins(self, year: int) -> Bins:
        rows = np.flatnonzero(self.years == year)
        if not len(rows):
            known = ", ".join(f"{known:.0f}" for known in np.unique(self.years))
            raise InputError(f"{self.table.name} has no totals for {year}. Its years are {known or 'none'}.")
        marginals = {name: marginal.take(rows) for name, marginal in self.marginals.items()}
        return Bins(self.table.name, rows, self.targets[rows], marginals, self.hint)

    def require_size(self, year: int, per_household: float, mean_size: float) -> None:
        wanted = self.targets[self.years == year].sum() / per_household
        require_within(f"The number of households for {year} in {self.table.name}", wanted, MAX_HELD_ROWS)
        require_within(f"The number of persons for {year} in {self.table.name}", wanted * mean_size, MAX_HELD_ROWS)

    def _values(self, header: str, households: Table, name: str, groups: ValueGroups | None) -> Marginal:
        codes, labels = self.table.labels(header, allow_missing=True)
        column = households.column(name)
        is_any = labels.numbers == ANY
        if is_any.any() and groups is None and (Labels.encode(column)[1].numbers == ANY).any():
            is_any[:] = False
        is_text = groups is None and not pd.api.types.is_numeric_dtype(column)
        if is_text:
            lows = np.arange(len(labels), dtype=np.float64)
            ends = lows + 1
        elif np.isnan(labels.numbers).any():
            lows, ends = self._bands(header, labels, is_any)
        elif groups is not None:
            advice = f"The groups are 0 to {len(groups.lows) - 1}, in order of min."
            self._require_among(header, np.arange(len(groups.lows)), is_any, "an index with no group", advice)
            lows, ends = (side[labels.numbers.clip(0).astype(np.int64)] for side in groups)
        else:
            lows = labels.numbers
            ends = np.where(lows % 1 == 0, lows + 1, np.nextafter(lows, np.inf))
            if (lows[~is_any] < 0).any():
                known = np.append(lows[lows >= 0], households.numbers(name))
                self._require_among(header, known, is_any, "a negative value that no household has", "Correct it.")
        lows = np.append(np.where(is_any, -np.inf, lows), -np.inf)  # the last is for an empty cell
        ends = np.append(np.where(is_any, np.inf, ends), np.inf)
        return Marginal(lows[codes], ends[codes], labels if is_text else None)

    def _require_among(self, header: str, known: Array, is_any: Array, fault: str, advice: str) -> None:
        values = self.table.numbers(header)
        refuse_each(
            f"{self.table.name}, column {header!r}, has {fault}",
            f"{advice} An empty cell or -1 means any.",
            ~np.isnan(values) & ~np.isin(values, [*known, *[ANY] * int(is_any.any())]),
            lambda i: f"{values[i]:g} in {row_name(i)}",
        )

    def _bands(self, header: str, labels: Labels, is_any: Array) -> tuple[Floats, Floats]:
        """In a column that has bands, a plain number is a value too, and not the index of a group."""
        texts = ["0" if free else text for text, free in zip(labels.text.to_pylist(), is_any, strict=True)]
        lows, highs = read_bands(texts, f"{self.table.name}, column {header!r}").T
        return np.maximum(lows, LOWEST), highs + 1

    def _ranges(self, name: str) -> Marginal:
        table = self.table
        lows, highs = (
            table.numbers(f"{name}_{side}") if table.find(f"{name}_{side}") else np.full(len(table), np.nan)
            for side in ("min", "max")
        )
        for side in filter(table.find, (f"{name}_min", f"{name}_max")):
            table.guard_amounts(side, slice(0))  # whose -1 and 999 are open ends
        lows = np.where((lows == ANY) & (highs == ANY), np.nan, lows)
        highs = np.where((highs == NO_END) | np.isnan(highs), np.inf, highs)
        touching = np.isin(highs, lows[lows < highs]).any()
        adjacent = np.isin(highs + 1, lows).any()
        other_kind = f"max_included = {str(not self.max_included).lower()}"
        if self.max_included and touching:
            self.hint = f"{name}_max looks as if it is not included: if so, set {other_kind}."
        elif self.max_included is None and adjacent and not touching:
            answers = {"it is included": f"give the project {other_kind}", "not": "give it max_included = false"}
            table.reading.doubt(f"{name}_max is one below the next {name}_min", answers)
        ends = (
            np.where(highs == np.floor(highs), highs + 1, np.nextafter(highs, np.inf)) if self.max_included else highs
        )
        refuse_each(
            f"{table.name} has a range of {name} that holds nothing",
            "Correct it." if self.max_included else f"If {name}_max is included, set {other_kind}.",
            lows >= ends,
            lambda i: f"{lows[i]:g} to {highs[i]:g} in {row_name(i)}",
        )
        return Marginal(np.where(np.isnan(lows), np.where(ends == np.inf, -np.inf, LOWEST), lows), ends)
