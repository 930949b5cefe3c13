"""Labelled pandas tables as the arrays that IPF works on, and back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array, first_of
from fastpop.blocks.arguments import as_counts, find_labels
from fastpop.blocks.margins import Margin, precision_of
from fastpop.errors import InputError, nearest
from fastpop.limits import MAX_TABLE_CELLS, require_within
from fastpop.tables.labels.encoding import repeats


def _long(table: Any, name: str) -> pd.Series:
    names = [name for axis in getattr(table, "axes", ()) for name in axis.names if name is not None]
    if len(set(names)) < len(names):
        raise InputError(f"{name} has two levels of labels with one name. Rename one (see rename_axis).")
    if isinstance(table, pd.DataFrame) and table.columns.has_duplicates:
        raise InputError(f"{name} has a column twice. Keep one entry for each cell.")
    if isinstance(table, pd.DataFrame):
        table = table.stack(list(range(table.columns.nlevels)), future_stack=True)
    if not isinstance(table, pd.Series) or None in table.index.names or not len(table):
        raise InputError(
            f"{name} must be a Series or DataFrame with a name for every level of its labels (see rename_axis). "
            "Or give the margins with their axes: {0: rows, 1: columns}."
        )
    if (label := first_of(table.index[table.index.duplicated()])) is not None:
        raise InputError(f"{name} has {label!r} twice. Keep one entry for each cell.")
    return table


class LabelledTables:
    """A cell that a table does not list is 0."""

    def __init__(self, table: Any, margins: Sequence[Any], batch: bool | str) -> None:
        self.given = table
        self.table = _long(table, "The table")
        self.zone = batch or None
        long = [_long(margin, f"Margin {i}") for i, margin in enumerate(margins, 1)]
        zoned = [
            t.index.unique(batch) for t in (self.table, *long) if isinstance(batch, str) and batch in t.index.names
        ]
        if batch and not zoned:
            raise InputError(f"batch must name the zone level of the margins. {nearest(batch, long[0].index.names)}")
        self.zones = zoned[0] if zoned else pd.Index([0])
        self.labels: dict[Any, pd.Index] = {
            name: self.table.index.unique(name) for name in self.table.index.names if name != self.zone
        }
        cells = len(self.zones) * math.prod(map(len, self.labels.values()))
        require_within("The number of cells", cells, MAX_TABLE_CELLS)
        self.start = self._dense(self.table, "the table", is_margin=False).values
        self.margins = [self._dense(m, f"the margin over {' and '.join(map(str, m.index.names))}") for m in long]

    def _positions(self, series: pd.Series, name: str) -> dict[Any, Any]:
        positions = {}
        for level in series.index.names:
            if level != self.zone and level not in self.labels:
                hint = nearest(level, self.labels)
                raise InputError(f"The table has no level {level!r}. {hint} If it lists zones, set batch={level!r}.")
            known = self.labels.get(level, self.zones)
            values = series.index.get_level_values(series.index.names.index(level))
            positions[level] = find_labels(known, values)
            if (label := first_of(values[positions[level] < 0])) is not None:
                raise InputError(f"{level} {label!r} is in {name}, but not in the table. {nearest(label, known)}")
            if (label := first_of(known.delete(positions[level]))) is not None:
                raise InputError(
                    f"{level} {label!r} is missing from {name}. Add it: 0 if it is empty, NaN if not known."
                )
        return positions

    def _dense(self, series: pd.Series, name: str, *, is_margin: bool = True) -> Margin:
        positions = self._positions(series, name)
        zones = positions.pop(self.zone, None)
        values = np.zeros((1 if zones is None else len(self.zones), *(len(self.labels[level]) for level in positions)))
        cells = (0 * np.arange(len(series)) if zones is None else zones, *positions.values())
        if repeats(np.ravel_multi_index(cells, values.shape)).any():
            raise InputError(f"A label is spelt in two ways in {name}. Keep one entry for each cell.")
        values[cells] = as_counts(series, name, allow_missing=is_margin)
        axes = tuple(list(self.labels).index(level) for level in positions)
        return Margin(name, axes, values, precision_of(series, values))

    def restore(self, fitted: Array) -> pd.Series | pd.DataFrame:
        """Return the fitted values under the table's labels; a table that zones shared gains their level."""
        positions = self._positions(self.table, "the table")
        index: Any = self.table.index
        zones: Any = positions.pop(self.zone, slice(None))
        values = fitted[(zones, *positions.values())].ravel()
        if self.zone is not None and self.zone not in index.names:
            tiled = [np.tile(index.get_level_values(level), len(self.zones)) for level in index.names]
            index = pd.MultiIndex.from_arrays([self.zones.repeat(len(index)), *tiled], names=[self.zone, *index.names])
        if isinstance(self.given, pd.Series):
            return pd.Series(values, index, name=self.given.name)
        width = self.given.shape[1]
        rows = index[::width].droplevel(list(self.given.columns.names))
        return pd.DataFrame(values.reshape(-1, width), rows, self.given.columns)
