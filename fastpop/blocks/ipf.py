"""Iterative proportional fitting of a table, or of many zones' tables, and the margins that it is given."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Floats, first_of, offsets, plain
from fastpop.blocks.arguments import Answer, Values, alignment, as_counts, find_labels, has_labels, in_kind
from fastpop.errors import FastpopWarning, InputError, nearest, require_between
from fastpop.kernels.balance.classical import FittedTables, Margins, fit_tables
from fastpop.limits import MAX_TABLE_CELLS, require_within
from fastpop.tables.arguments import conform_all
from fastpop.tables.columns import numpy_type
from fastpop.tables.labels.encoding import repeats

ARITHMETIC = 1e-9  # of a total: what sums of doubles may differ by

FINEST = 1e-14  # of a total: the least gap that doubles can be brought within
ROUNDINGS = 4  # of a narrow float's precision: what its sums may differ by
RESCALING_SWEEPS = 200  # over the earlier margins, where a margin shares axes with several


class Margin(NamedTuple):
    name: str
    axes: tuple[int, ...]
    values: Floats  # (zones or 1, *the lengths of its axes); NaN is not controlled
    precision: float = ARITHMETIC

    def sums(self, axes: Sequence[int], values: Floats | None = None) -> Floats:
        """Return (zones or 1, *the lengths of ``axes``): the sums over the other axes."""
        cells = self.values if values is None else values
        summed = cells.sum(axis=tuple(i for i, axis in enumerate(self.axes, 1) if axis not in axes))
        kept = [axis for axis in self.axes if axis in axes]
        return summed.transpose(0, *(1 + kept.index(axis) for axis in axes))


def precision_of(given: Any, values: Floats) -> float:
    """Whole numbers are exact, even in a narrow float."""
    kinds = list(given.dtypes) if isinstance(given, pd.DataFrame) else [getattr(given, "dtype", np.dtype(float))]
    natives = [numpy_type(kind) for kind in kinds]
    step = max((float(np.finfo(native).eps) for native in natives if getattr(native, "kind", "") == "f"), default=0)
    is_exact = not (values % 1 > 0).any() and np.nan_to_num(values).max(initial=0) * step < 1
    return ARITHMETIC if is_exact else max(ROUNDINGS * step, ARITHMETIC)


def read_by_axis(table: Any, pairs: Iterable[Any], batch: bool) -> tuple[Floats, list[Margin]]:
    """Return the table with a first axis of zones, and its margins."""
    start = as_counts(table, "The table")
    labels: dict[int, pd.Index] = dict(enumerate(getattr(table, "axes", ()), 0 if batch else 1))  # zones are axis 0
    start = start if batch else start[None]
    if start.ndim < 2 or not start.size:
        raise InputError(f"The table has shape {np.shape(table)}, which leaves nothing to fit.")
    margins = []
    zones = len(start)
    for pair in pairs:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError("Give each margin with the axes that it keeps: {0: rows, (1, 2): others}.")
        axes = tuple(pair[0]) if isinstance(pair[0], tuple | list) else (pair[0],)
        name = f"the margin over {'axis' if len(axes) == 1 else 'axes'} {', '.join(map(str, axes))}"
        if not all(isinstance(ax, Integral) and 0 <= int(ax) < start.ndim - 1 for ax in axes) or len(set(axes)) < len(
            axes
        ):
            raise InputError(f"There cannot be {name}: the table's axes are 0 to {start.ndim - 2}, each named once.")
        given = _by_label(pair[1], [*[0] * batch, *(axis + 1 for axis in axes)], labels, name)
        values = as_counts(given, name.capitalize(), allow_missing=True)
        shape = tuple(start.shape[axis + 1] for axis in axes)
        values = values if batch else values[None]
        if not values.size or not values.ndim or values.shape[1:] != shape or (1 != len(values) != zones != 1):
            wanted = (zones if zones > 1 else "zones", *shape) if batch else shape
            raise InputError(f"{name.capitalize()} has shape {np.shape(given)}, and must have {wanted}.")
        zones = max(zones, len(values))
        margins.append(Margin(name, axes, values, precision_of(given, values)))
    return start, margins


def _by_label(given: Any, axes: list[int], labels: dict[int, pd.Index], name: str) -> Any:
    """Align a margin with the table's ``labels``. An axis that has none takes those of the first margin that has."""
    given = pd.Series(given) if isinstance(given, Mapping) else given
    if isinstance(given, pd.Series) and len(axes) == 2 == given.index.nlevels and given.index.is_unique:
        given = given.unstack(fill_value=0).loc[given.index.unique(0), given.index.unique(1)]
    if not isinstance(given, pd.Series | pd.DataFrame) or given.ndim != len(axes):
        return given
    names = [labels[axis].name if axis in labels else None for axis in axes]
    if len(set(names) - {None}) == 2 and names == [ax.name for ax in given.axes][::-1]:
        given = given.T
    orders = []
    for ax, axis in zip(given.axes, axes, strict=True):
        known = labels.get(axis)
        if known is None or (not has_labels(known) and (find_labels(known, ax) < 0).any()):
            known = labels[axis] = ax if has_labels(ax) or known is None else known
        is_shared = axis == 0 and 1 in (len(ax), len(known))  # by all zones
        orders.append(slice(None) if is_shared else alignment(ax, known, name))
    return given.iloc[tuple(orders)]


def reconcile(margins: list[Margin], rescale: bool, tolerance: float, place: Callable[[int], str]) -> list[Margin]:
    """Scale each margin to those before it. Without ``rescale``, they may differ only as their precision explains."""
    totals = reduce(np.maximum, (margin.sums([], np.nan_to_num(margin.values)) for margin in margins))

    def disagree(a: Margin, b: Margin) -> Array:
        return np.asarray(_gaps(a, b) > np.maximum(tolerance, max(a.precision, b.precision) * totals))

    for a, b in () if rescale else combinations(margins, 2):
        _require_agreement(a, b, disagree(a, b), place, "Correct one, or set rescale=True.")
    negligible = np.maximum(0 if rescale else tolerance / 2, FINEST * totals)
    settled: list[Margin] = []
    for margin in margins:
        scaled = margin
        for _ in range(RESCALING_SWEEPS):
            if not any((_gaps(other, scaled) > negligible).any() for other in settled):
                break
            scaled = reduce(_scaled_to, settled, scaled)
        for given, other in zip(margins, settled, strict=False):
            advice = "Scaling cannot mend that. Correct one of them."
            _require_agreement(given, margin, disagree(other, scaled), place, advice)
        settled.append(scaled)
    return settled


def _shared(a: Margin, b: Margin) -> list[int]:
    return [axis for axis in b.axes if axis in a.axes]


def _gaps(a: Margin, b: Margin) -> Floats:
    """Return each zone's widest gap in what two margins share. A sum with a missing cell can only be too large."""
    shared = _shared(a, b)
    whole = [margin.sums(shared) for margin in (a, b)]
    known = [margin.sums(shared, np.nan_to_num(margin.values)) for margin in (a, b)]
    gaps = np.fmax(np.fmax(known[0] - whole[1], known[1] - whole[0]), 0)
    return np.asarray(gaps.reshape(len(gaps), -1).max(axis=1))


def _scaled_to(margin: Margin, other: Margin) -> Margin:
    shared = _shared(other, margin)
    shared_sums = margin.sums(shared)
    factors = np.nan_to_num(other.sums(shared) / np.where(shared_sums > 0, shared_sums, np.nan), nan=1.0)
    unshared = [i for i, axis in enumerate(margin.axes, 1) if axis not in shared]
    return margin._replace(values=margin.values * np.expand_dims(factors, unshared))


def _require_agreement(a: Margin, b: Margin, faults: Array, place: Callable[[int], str], advice: str) -> None:
    if (zone := first_of(np.flatnonzero(faults))) is None:
        return
    shared = _shared(a, b)
    sums = [margin.sums(shared, np.nan_to_num(margin.values)) for margin in (a, b)]
    shown = [
        np.array2string(
            margin_sums[zone % len(margin_sums)], separator=", ", threshold=40, formatter={"all": lambda n: f"{n:.12g}"}
        )
        for margin_sums in sums
    ]
    raise InputError(
        f"Two margins disagree on {'what they share' if shared else 'the total'}{place(zone)}: {a.name} gives "
        f"{shown[0]}, and {b.name} gives {shown[1]}. No table meets both. {advice}"
    )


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


# Iterative proportional fitting of a table, or of many zones' tables, to margins.


LANE_CELLS = 1 << 13  # cells times lanes that stay near the processor
CALL_CELLS = 1 << 20  # cells in one kernel call, between which Ctrl-C gets through


@dataclass(frozen=True)
class IPFResult:
    """What :func:`ipf` found. In a batch, every attribute has an entry for each zone.

    Attributes
    ----------
    table : the fitted table.
    converged : whether every margin is within the tolerance. ``status`` says the same in words.
    iterations : the sweeps over the margins that changed the table.
    residual : the largest gap between a margin and its target.
    residuals : that gap for each margin.
    """

    table: Answer
    converged: bool | Array | pd.Series
    status: str | Array | pd.Series
    iterations: int | Array | pd.Series
    residual: float | Array | pd.Series
    residuals: Answer


def ipf(
    table: Values,
    margins: Mapping[Any, Values] | Sequence[Values | tuple[Any, Values]],
    *,
    batch: bool | str = False,
    rescale: bool = False,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
) -> IPFResult:
    """Scale a table until it meets its margins (Deming and Stephan 1940). A zone that does not is warned of.

    Parameters
    ----------
    table : array, Series with a named level for each axis, or DataFrame with named index and columns
    margins : mapping or list
        For an array: the axis, or tuple of axes, that each margin keeps, with its values. For a labelled table: a
        list of Series or DataFrames with named levels. Labels are matched in either form. Margins may overlap, and
        a cell of NaN is not controlled.
    batch : bool or str
        Fit many zones. For arrays, True: the table and each margin have a first axis of zones, which axis numbers
        do not count, and which has length 1 where all zones share the values. For labelled tables, the name of
        the zone level, which a table that all zones share leaves out.
    rescale : bool
        Scale each margin to those before it, on the axes that they share or else in total. Otherwise margins that
        disagree are an error.
    tolerance : float
        The largest gap allowed in any entry of a margin; at least 1e-14 of the zone's total.
    max_iterations : int
        The most sweeps over the margins.

    Returns
    -------
    IPFResult

    Examples
    --------
    >>> fastpop.ipf(np.ones((2, 2)), {0: [30, 10], 1: [20, 20]}).table.tolist()
    [[15.0, 15.0], [5.0, 5.0]]
    """
    conform_all(ipf, {"batch": batch, "rescale": rescale, "tolerance": tolerance, "max_iterations": max_iterations})
    require_between(0.0, sys.float_info.max, tolerance=tolerance)
    require_between(1, sys.maxsize, max_iterations=max_iterations)
    start, given, labelled = _read(table, margins, batch)

    def place(zone: int) -> str:
        return f" in zone {labelled.zones[zone] if labelled else zone}" if batch else ""

    zones = max(len(start), *(len(margin.values) for margin in given))
    require_within("The number of cells", zones * math.prod(start.shape[1:]), MAX_TABLE_CELLS)
    given = reconcile(given, rescale, tolerance, place)
    flat = [
        np.broadcast_to(margin.values.reshape(len(margin.values), -1), (zones, margin.values[0].size))
        for margin in given
    ]
    totals = np.max([np.nansum(margin_targets, axis=1) for margin_targets in flat], axis=0)
    tolerances = np.maximum(tolerance, FINEST * totals)
    fitted, sweeps, residuals = _fit(start, given, np.hstack(flat), tolerances, int(max_iterations))
    converged = residuals.max(axis=1) <= tolerances
    names = [margin.name for margin in given]
    if not converged.all():
        worst = int(residuals.max(axis=1).argmax())
        off = [
            f"{name} by {gap:.3g}" for name, gap in zip(names, residuals[worst], strict=True) if gap > tolerances[worst]
        ]
        share = f" in {np.count_nonzero(~converged):,} of {zones:,} zones" if batch else ""
        message = (
            f"ipf has not converged{share}. Off{place(worst)}: {', '.join(off)}. Zero cells may put them out of reach."
        )
        warnings.warn(message, FastpopWarning, stacklevel=2)

    status = np.where(converged, "converged", "not converged")
    figures: dict[str, Any] = {
        "converged": converged,
        "status": status,
        "iterations": sweeps,
        "residual": residuals.max(axis=1),
    }
    if not batch:
        figures = {name: figure.item() for name, figure in figures.items()}
    if labelled and batch:
        by_zone = {name: pd.Series(figure, labelled.zones) for name, figure in figures.items()}
        return IPFResult(labelled.restore(fitted), residuals=pd.DataFrame(residuals, labelled.zones, names), **by_zone)
    if labelled:
        return IPFResult(labelled.restore(fitted), residuals=pd.Series(residuals[0], names), **figures)
    if batch:
        return IPFResult(fitted, residuals=residuals, **figures)
    alone = in_kind(fitted[0], table) if isinstance(table, pd.DataFrame) else fitted[0]
    return IPFResult(alone, residuals=residuals[0], **figures)


def _read(table: Any, margins: Any, batch: bool | str) -> tuple[Floats, list[Margin], LabelledTables | None]:
    if not isinstance(margins, Mapping | Sequence) or not len(margins):
        raise InputError("ipf needs at least one margin, in a list or a dict.")
    if isinstance(margins, Mapping) and isinstance(table, pd.Series | pd.DataFrame):
        margins = _named_by_keys(table, margins)
    if isinstance(margins, Sequence) and all(isinstance(margin, pd.Series | pd.DataFrame) for margin in margins):
        labelled = LabelledTables(table, margins, batch)
        return labelled.start, labelled.margins, labelled
    if isinstance(batch, str):
        raise InputError("batch can name a level only for a list of labelled margins. For arrays, set batch=True.")
    return *read_by_axis(table, margins.items() if isinstance(margins, Mapping) else margins, bool(batch)), None


def _named_by_keys(table: pd.Series | pd.DataFrame, margins: Mapping[Any, Any]) -> Any:
    """Return ``{"sex": counts}`` as a list of labelled margins, and any other mapping as it is."""
    levels = [name for axis in table.axes for name in axis.names]
    for key, margin in margins.items():
        if not (isinstance(key, str) and key in levels and isinstance(margin, pd.Series) and margin.index.nlevels == 1):
            return margins
    return [margin.rename_axis(key) for key, margin in margins.items()]


def _fit(start: Floats, given: list[Margin], targets: Floats, tolerances: Floats, most: int) -> tuple[Any, Any, Any]:
    shape = start.shape[1:]
    zones = len(targets)
    flat = start.reshape(len(start), -1)
    cells = np.flatnonzero(flat.any(axis=0))
    starts = offsets([margin.values[0].size for margin in given])
    entries = np.empty((len(given), len(cells)), np.int32)
    for row, margin, first in zip(entries, given, starts, strict=False):
        row[:] = 0
        for axis in margin.axes:
            row[:] = row * shape[axis] + cells // math.prod(shape[axis + 1 :]) % shape[axis]
        row += first
    lanes = 1 if zones < 8 or len(cells) > 8 * LANE_CELLS else 32
    fitted = np.zeros((zones, flat.shape[1]))
    sweeps = np.empty(zones, np.int64)
    residuals = np.empty((zones, len(given)))
    step = max(CALL_CELLS // flat.shape[1], lanes)
    for first in range(0, zones, step):
        run = slice(first, first + step)
        margins = Margins(cells, entries, starts, plain(targets[run], np.float64))
        of_run = flat if len(flat) == 1 else flat[run]
        fit_tables(
            of_run, margins, tolerances[run], most, lanes, FittedTables(fitted[run], sweeps[run], residuals[run])
        )
    return fitted.reshape(zones, *shape), sweeps, residuals
