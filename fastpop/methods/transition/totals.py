"""Control totals. Each row is a *bin*: a range, a value or no restriction in each marginal column."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats
from fastpop.errors import Findings, InputError, nearest, refuse_each
from fastpop.limits import MAX_HELD_ROWS, require_within
from fastpop.methods.transition.groups import NO_END, Groups
from fastpop.tables.binning import Axis, band_axis, bin_rows
from fastpop.tables.labels import Labels, recode
from fastpop.tables.table import Table, fold, row_name

LOWEST = -1e300  # where a range with no lower end starts; minus infinity stands for a missing value
MAX_GRID = 1 << 27  # half a gigabyte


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
            codes, own = Labels.encode(column)
            return recode(codes, self.labels.find(own))
        return column.to_numpy() if column.dtype == np.int64 else np.nan_to_num(table.numbers(name), nan=-np.inf)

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


class Totals:
    def __init__(
        self,
        table: Table,
        total: str,
        households: Table,
        groups: Mapping[str, Groups],
        max_included: bool,
        findings: Findings,
    ) -> None:
        self.table = table
        self.max_included = max_included
        self.findings = findings
        self.hint = ""
        self.years = table.counts("year")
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

    def _values(self, header: str, households: Table, name: str, groups: Groups | None) -> Marginal:
        table = self.table
        labels = None
        if groups is None and not pd.api.types.is_numeric_dtype(households.column(name)):
            codes, labels = Labels.encode(table.column(header))
            values = np.where(codes < 0, np.nan, codes)
        else:
            values = table.numbers(header)
        free = np.isnan(values)
        lows = values
        ends = np.where(values % 1 == 0, values + 1, np.nextafter(values, np.inf))
        known = np.arange(len(groups.lows)) if groups else np.append(values[values >= 0], [])
        if not groups and (values < 0).any():
            known = np.append(known, households.column(name).unique())
        refuse_each(
            f"{table.name}, column {header!r}, has an index with no group",
            (f"The groups are 0 to {len(known) - 1}, in order of min. " if groups else "") + "An empty cell means any.",
            ~free & ~np.isin(values, known),
            lambda i: f"{values[i]:g} in {row_name(i)}",
        )
        if groups:
            lows, ends = (side[np.nan_to_num(values).astype(np.int64)] for side in groups)
        return Marginal(np.where(free, -np.inf, lows), np.where(free, np.inf, ends), labels)

    def _ranges(self, name: str) -> Marginal:
        table = self.table
        lows, highs = (
            table.numbers(f"{name}_{side}") if table.find(f"{name}_{side}") else np.full(len(table), np.nan)
            for side in ("min", "max")
        )
        highs = np.where((highs == NO_END) | np.isnan(highs), np.inf, highs)
        touching = np.isin(highs, lows[lows < highs]).any()
        adjacent = np.isin(highs + 1, lows).any()
        other_kind = f"max_included = {str(not self.max_included).lower()}"
        if self.max_included and touching:
            self.hint = f"{name}_max looks as if it is not included: if so, set {other_kind}."
        elif not self.max_included and adjacent and not touching:
            self.findings.warn(
                f"In {table.name}, {name}_max is one below the next {name}_min, so it looks as if it is included, "
                "but it is read as excluded",
                f"If it is included, set {other_kind}.",
            )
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
