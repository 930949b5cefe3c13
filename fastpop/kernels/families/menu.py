"""A small problem of apportionment, of which each zone has its own totals and targets.

Each *row* has a total, which is shared among its *options*. An option adds an amount to each of some *cells*, and
the cells have targets. A row is a group of persons, with the statuses for options; or the households of one size.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints
from fastpop.kernels.core.jit import helper, inlined, kernel, wide
from fastpop.kernels.households.seats import first_numbers, make_sets

# A cell's rank. The later, the more it is insisted on.
GUIDE = 0  # is fitted, but may be missed by rounding
TABLE = 1
LIMIT = 2  # goes before every table
LINK = 3  # must be met, or the households could not be built

LEAST_SWEEPS = 12  # one more for each root of the zone's rows, since a large zone's misses take longer to fall under 1
MOST_SWEEPS = 400
CLOSE = 0.25  # a miss that the rounding drowns
LARGEST_STEP = 1.8  # scales an option by at most 19 at a time
TRACE = 1e-30  # keeps every option above 0, however long the tables disagree


class Menu(NamedTuple):
    row_starts: Ints  # (rows + 1) each row's options
    priors: Floats  # (options) above 0
    term_starts: Ints  # (options + 1) each option's terms
    cells: Codes  # (terms)
    amounts: Floats  # (terms)
    ranks: Codes  # (cells)


class ZoneMenu(NamedTuple):
    """The rows that a zone has, and the terms of the cells for which it has a target."""

    options: Codes  # each one's place in the whole menu
    row_of: Codes  # (options)
    totals: Ints  # (rows)
    row_starts: Ints
    term_starts: Ints
    cells: Codes
    amounts: Floats
    cell_starts: Ints  # (cells + 1) the same terms, in order of cell
    options_by_cell: Codes
    amounts_by_cell: Floats


@kernel
def narrow(menu: Menu, totals: Ints, targets: Floats) -> ZoneMenu:
    """A target of NaN is none."""
    options = np.empty(len(menu.priors), np.int32)
    row_of = np.empty(len(menu.priors), np.int32)
    narrowed_totals = np.empty(len(totals), np.int64)
    row_starts = np.zeros(len(totals) + 1, np.int64)
    term_starts = np.zeros(len(menu.priors) + 1, np.int64)
    cells = np.empty(len(menu.cells), np.int32)
    amounts = np.empty(len(menu.cells))
    option_of = np.empty(len(menu.cells), np.int32)
    rows = count = terms = 0
    for row in range(len(totals)):
        if totals[row] == 0:
            continue
        for option in range(menu.row_starts[row], menu.row_starts[row + 1]):
            for term in range(menu.term_starts[option], menu.term_starts[option + 1]):
                if not math.isnan(targets[menu.cells[term]]):
                    cells[terms] = menu.cells[term]
                    amounts[terms] = menu.amounts[term]
                    option_of[terms] = count
                    terms += 1
            options[count] = option
            row_of[count] = rows
            count += 1
            term_starts[count] = terms
        narrowed_totals[rows] = totals[row]
        rows += 1
        row_starts[rows] = count
    by_cell = make_sets(first_numbers(wide(terms)), cells)
    cell_starts = np.full(len(targets) + 1, terms)
    for cell in range(len(by_cell.starts)):
        cell_starts[cell] = by_cell.starts[cell]
    options_by_cell = np.empty(terms, np.int32)
    amounts_by_cell = np.empty(terms)
    for at in range(terms):
        options_by_cell[at] = option_of[by_cell.items[at]]
        amounts_by_cell[at] = amounts[by_cell.items[at]]
    return ZoneMenu(
        options[:count],
        row_of,
        narrowed_totals[:rows],
        row_starts,
        term_starts,
        cells,
        amounts,
        cell_starts,
        options_by_cell,
        amounts_by_cell,
    )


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
