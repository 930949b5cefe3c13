"""Fits a menu's options to its cells in proportion: iterative proportional fitting, with amounts of either sign."""

import math

import numpy as np

from fastpop.arrays import Floats, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.families.menu import Menu, ZoneMenu, narrow

LEAST_SWEEPS = 12  # one more for each root of the zone's rows, since a large zone's misses take longer to fall under 1
MOST_SWEEPS = 400
CLOSE = 0.25  # a miss that the rounding drowns
LARGEST_STEP = 1.8  # scales an option by at most 19 at a time
TRACE = 1e-30  # keeps every option above 0, however long the tables disagree


@kernel
def fit_menu(menu: Menu, totals: Ints, targets: Floats, fitted: Floats) -> None:
    """Fill ``fitted`` (zones, options) from ``totals`` (zones, rows) and ``targets`` (zones, cells).

    Where cells conflict, the later prevails. The rows' totals hold in any case.
    """
    for zone in range(len(totals)):
        narrowed = narrow(menu, totals[zone], targets[zone])
        shares = np.empty(len(narrowed.options))
        for option in range(len(shares)):
            shares[option] = menu.priors[narrowed.options[option]]
        _fit(narrowed, targets[zone], shares)
        fitted[zone] = 0
        for option in range(len(shares)):
            fitted[zone, narrowed.options[option]] = shares[option]


@helper
def _fit(menu: ZoneMenu, targets: Floats, fitted: Floats) -> None:
    rows = 0
    for total in menu.totals:
        rows += total
    _fit_rows(menu, fitted)
    for _ in range(min(LEAST_SWEEPS + int(math.sqrt(rows)) // 2, MOST_SWEEPS)):
        worst = 0.0
        for cell in range(len(targets)):
            if menu.cell_starts[cell] < menu.cell_starts[cell + 1]:
                worst = max(worst, _fit_cell(menu, cell, targets[cell], fitted))
        _fit_rows(menu, fitted)
        if worst < CLOSE:
            return


@inlined
def _fit_rows(menu: ZoneMenu, fitted: Floats) -> None:
    for row in range(len(menu.totals)):
        of_row = fitted[menu.row_starts[row] : menu.row_starts[row + 1]]
        mass = 0.0
        for option in range(len(of_row)):
            mass += of_row[option]
        scale = menu.totals[row] / mass
        for option in range(len(of_row)):
            of_row[option] = max(of_row[option] * scale, TRACE)


@inlined
def _fit_cell(menu: ZoneMenu, cell: int, target: float, fitted: Floats) -> float:
    """Take one Newton step on the logarithms of the cell's two sides, and return its miss before that.

    (2 + z) / (2 - z) stands for exp(z). Where every amount is 1, that makes the step the usual ratio, exactly.
    """
    options = menu.options_by_cell[menu.cell_starts[cell] : menu.cell_starts[cell + 1]]
    amounts = menu.amounts_by_cell[menu.cell_starts[cell] : menu.cell_starts[cell + 1]]
    has = max(-target, TRACE)
    needs = max(target, TRACE)
    has_squares = needs_squares = 0.0
    for term in range(len(options)):
        part = amounts[term] * fitted[options[term]]
        if part > 0:
            has += part
            has_squares += amounts[term] * part
        else:
            needs -= part
            needs_squares += amounts[term] * part
    slope = has_squares / has + needs_squares / needs + TRACE
    step = 2 * (needs - has) / ((needs + has) * slope)
    for term in range(len(options)):
        exponent = min(max(step * amounts[term], -LARGEST_STEP), LARGEST_STEP)
        fitted[options[term]] *= (2 + exponent) / (2 - exponent)
    return abs(needs - has) / max(slope, 1.0)
