"""Iterative proportional fitting of a table, or of many zones' tables, to margins."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Floats, first_of, offsets, plain
from fastpop.blocks.arguments import as_counts
from fastpop.blocks.labelled import LabelledTables, Margin
from fastpop.errors import FastpopWarning, InputError
from fastpop.kernels.balance.ipf import Fitted, Margins, fit_tables
from fastpop.limits import MAX_TABLE_CELLS, require_within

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

    table: Any
    converged: Any
    status: Any
    iterations: Any
    residual: Any
    residuals: Any


def ipf(
    table: Any,
    margins: Mapping[Any, Any] | Sequence[Any],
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
        list of Series or DataFrames with named levels. Margins may overlap.
    batch : bool or str
        Fit many zones. For arrays, True: the table and each margin have a first axis of zones, which axis numbers
        do not count, and which has length 1 where all zones share the values. For labelled tables, the name of
        the zone level, which a table that all zones share leaves out.
    rescale : bool
        Scale each margin to the first one's total. Otherwise margins that disagree are an error.
    tolerance : float
        The largest gap allowed in any entry of a margin; at least 1e-14 of the zone's total.

    Examples
    --------
    >>> ipf(np.ones((2, 2)), {0: [30, 10], 1: [20, 20]}).table.tolist()
    [[15.0, 15.0], [5.0, 5.0]]
    """
    if not (tolerance >= 0 and isinstance(max_iterations, Integral) and max_iterations >= 1):
        raise InputError("tolerance must be 0 or more, and max_iterations a whole number of 1 or more.")
    if not len(margins):
        raise InputError("ipf needs at least one margin.")
    labelled = None
    if isinstance(margins, Sequence) and all(isinstance(m, pd.Series | pd.DataFrame) for m in margins):
        labelled = LabelledTables(table, margins, batch)
        start = labelled.start
        given = labelled.margins
    else:
        start, given = _arrays(table, margins, bool(batch))

    def place(zone: int) -> str:
        return f" in zone {labelled.zones[zone] if labelled else zone}" if batch else ""

    zones = max(len(start), *(len(margin.values) for margin in given))
    require_within("The number of cells", zones * math.prod(start.shape[1:]), MAX_TABLE_CELLS)
    if rescale:
        given = [_rescaled(margin, given[0]) for margin in given]
    targets = np.hstack(
        [np.broadcast_to(m.values.reshape(len(m.values), -1), (zones, m.values[0].size)) for m in given]
    )
    totals = targets[:, : given[0].values[0].size].sum(axis=1)
    _require_agreement(given, np.maximum(tolerance, 1e-9 * totals), place)
    tolerances = np.maximum(tolerance, 1e-14 * totals)
    fitted, sweeps, residuals = _fit(start, given, targets, tolerances, int(max_iterations))

    residual = residuals.max(axis=1)
    converged = residual <= tolerances
    if not converged.all():
        worst = int(residual.argmax())
        off = [
            f"{m.name} by {gap:.3g}" for m, gap in zip(given, residuals[worst], strict=True) if gap > tolerances[worst]
        ]
        share = f" in {np.count_nonzero(~converged):,} of {zones:,} zones" if batch else ""
        message = (
            f"ipf has not converged{share}. Off{place(worst)}: {', '.join(off)}. Zero cells may put them out of reach."
        )
        warnings.warn(message, FastpopWarning, stacklevel=2)
    figures: list[Any] = [converged, np.where(converged, "converged", "not converged"), sweeps, residual]
    if labelled:
        names = [margin.name for margin in given]
        if batch:
            by_zone = [pd.Series(figure, labelled.zones) for figure in figures]
            return IPFResult(labelled.restore(fitted), *by_zone, pd.DataFrame(residuals, labelled.zones, names))  # type: ignore[call-arg]
        return IPFResult(labelled.restore(fitted), *(f.item() for f in figures), pd.Series(residuals[0], names))  # type: ignore[call-arg]
    if batch:
        return IPFResult(fitted, *figures, residuals)  # type: ignore[call-arg]
    alone = pd.DataFrame(fitted[0], table.index, table.columns) if isinstance(table, pd.DataFrame) else fitted[0]
    return IPFResult(alone, *(figure.item() for figure in figures), residuals[0])  # type: ignore[call-arg]


def _arrays(table: Any, margins: Any, batch: bool) -> tuple[Floats, list[Margin]]:
    require_within("The number of cells", np.size(table), MAX_TABLE_CELLS)
    start = as_counts(table, "The table")
    start = start if batch else start[None]
    if start.ndim < 2 or not start.size:
        raise InputError(f"The table has shape {np.shape(table)}, which leaves nothing to fit.")
    given = []
    zones = len(start)
    for pair in margins.items() if isinstance(margins, Mapping) else margins:
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise InputError("Give each margin with the axes that it keeps: {0: rows, (1, 2): others}.")
        axes = tuple(pair[0]) if isinstance(pair[0], tuple | list) else (pair[0],)
        name = f"the margin over {'axis' if len(axes) == 1 else 'axes'} {', '.join(map(str, axes))}"
        if len(set(axes)) < len(axes) or not all(axis in range(start.ndim - 1) for axis in axes):
            raise InputError(f"There cannot be {name}: the table's axes are 0 to {start.ndim - 2}, each named once.")
        values = as_counts(pair[1], name.capitalize())
        shape = tuple(start.shape[axis + 1] for axis in axes)
        values = values if batch else values[None]
        if not values.size or values.shape[1:] != shape or (1 != len(values) != zones != 1):
            wanted = (zones if zones > 1 else "zones", *shape) if batch else shape
            raise InputError(f"{name.capitalize()} has shape {np.shape(pair[1])}, and must have {wanted}.")
        zones = max(zones, len(values))
        given.append(Margin(name, axes, values))
    return start, given


def _rescaled(margin: Margin, first: Margin) -> Margin:
    own, wanted = (m.values.reshape(len(m.values), -1).sum(axis=1) for m in (margin, first))
    factors = (wanted / np.where(own > 0, own, 1)).reshape(-1, *[1] * len(margin.axes))
    return margin._replace(values=margin.values * factors)


def _require_agreement(margins: list[Margin], allowed: Floats, place: Callable[[int], str]) -> None:
    for a, b in combinations(margins, 2):
        shared = [axis + 1 for axis in a.axes if axis in b.axes]
        sums = [np.einsum(m.values, [0, *(axis + 1 for axis in m.axes)], [0, *shared]) for m in (a, b)]  # type: ignore[arg-type]
        first, second = np.broadcast_arrays(*sums)
        gaps = np.abs(first - second).reshape(len(first), -1).max(axis=1)
        if (zone := first_of(np.flatnonzero(gaps > allowed))) is not None:
            shown = [
                np.array2string(side[zone], separator=", ", threshold=40, formatter={"all": lambda n: f"{n:.12g}"})
                for side in (first, second)
            ]
            raise InputError(
                f"Two margins disagree on {'what they share' if shared else 'the total'}{place(zone)}: {a.name} gives "
                f"{shown[0]}, and {b.name} gives {shown[1]}. No table meets both. "
                + ("Correct one of them." if shared else "Correct one, or set rescale=True.")
            )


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
        own = flat if len(flat) == 1 else flat[run]
        fit_tables(own, margins, tolerances[run], most, lanes, Fitted(fitted[run], sweeps[run], residuals[run]))
    return fitted.reshape(zones, *shape), sweeps, residuals
