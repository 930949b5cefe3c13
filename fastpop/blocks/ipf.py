"""Iterative proportional fitting of a table, or of many zones' tables, to margins."""

import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Floats, offsets, plain
from fastpop.blocks.arguments import Answer, Values, in_kind
from fastpop.blocks.margins import FINEST, LabelledTables, Margin, read_by_axis, reconcile
from fastpop.errors import FastpopWarning, InputError, require_between
from fastpop.kernels.balance.ipf import FittedTables, Margins, fit_tables
from fastpop.limits import MAX_TABLE_CELLS, require_within
from fastpop.tables.arguments import conform_all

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
