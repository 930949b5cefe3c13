"""Makes a fitted menu whole: rounds each row at random, and then moves single units to meet the cells.

A cell that no move helps gains weight until one does, which passes its miss on to another (Morris's breakout, 1993).
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import uniform
from fastpop.kernels.families.menu import GUIDE, LIMIT, LINK, TABLE, Menu, ZoneMenu, narrow

# By rank. Links give way at first, so that a miss can pass through them: a limit outweighs the two that a move breaks.
FIRST_WEIGHTS = (0.0, 1.0, 3.0, 1.0)
HIGHEST_WEIGHTS = (0.0, 1.0, 1e6, 1e18)  # when they are insisted on
BREAKOUT = 1.0  # what a cell that is stuck gains in weight
INSISTENCE = 2.0  # the rise of all limits and links in a round, once the tables have had their turn
LEAST_IDLE_ROUNDS = 4  # that bring no less of a miss, before the tables are left
PATIENCE = 400  # and searches for a move in those rounds. A small miss thus gets many rounds
MOST_ROUNDS = 1000
FIDELITY = 0.1  # the cost of a move that the fit makes e times less likely
STRIDE = 8  # a move is repeated for at most this part of an option's units, so that the others get their share
WHOLE = 1e-6  # a miss this far under a whole number is off it only by arithmetic


class _MenuSearch(NamedTuple):
    menu: ZoneMenu
    ranks: Codes
    fitted: Floats  # (options)
    counts: Ints
    surplus: Floats  # (cells)
    weights: Floats
    rng: Seeds


@kernel
def make_whole(menu: Menu, totals: Ints, targets: Floats, fitted: Floats, seeds: Seeds, counts: Ints) -> None:
    """Fill ``counts`` (zones, options). Every link is met, provided that single moves can always bring them nearer."""
    for zone in range(len(totals)):
        narrowed = narrow(menu, totals[zone], targets[zone])
        search = _MenuSearch(
            menu=narrowed,
            ranks=menu.ranks,
            fitted=np.empty(len(narrowed.options)),
            counts=np.zeros(len(narrowed.options), np.int64),
            surplus=np.empty(len(menu.ranks)),
            weights=np.empty(len(menu.ranks)),
            rng=seeds[zone:],
        )
        for option in range(len(narrowed.options)):
            search.fitted[option] = fitted[zone, narrowed.options[option]]
        _round(search, targets[zone])
        _meet_cells(search)
        counts[zone] = 0
        for option in range(len(narrowed.options)):
            counts[zone, narrowed.options[option]] = search.counts[option]


@helper
def _round(search: _MenuSearch, targets: Floats) -> None:
    """Systematic sampling within each row."""
    menu = search.menu
    for cell in range(len(targets)):
        has_terms = menu.cell_starts[cell] < menu.cell_starts[cell + 1]
        search.surplus[cell] = -targets[cell] if has_terms and search.ranks[cell] != GUIDE else 0.0
        search.weights[cell] = FIRST_WEIGHTS[search.ranks[cell]]
    for row in range(len(menu.totals)):
        running = uniform(search.rng)
        given = 0
        last = menu.row_starts[row + 1] - 1
        for option in range(menu.row_starts[row], last + 1):
            running += search.fitted[option]
            reached = menu.totals[row] if option == last else min(int(running), menu.totals[row])
            _add(search, option, reached - given)
            given = reached


@inlined
def _add(search: _MenuSearch, option: int, units: int) -> None:
    menu = search.menu
    search.counts[option] += units
    for term in range(menu.term_starts[option], menu.term_starts[option + 1]):
        search.surplus[menu.cells[term]] += units * menu.amounts[term]


@inlined
def _miss(surplus: float) -> float:
    """A whole count on either side of a fractional target meets it."""
    return np.floor(abs(surplus) + WHOLE)


@inlined
def _price(search: _MenuSearch, option: int, units: int) -> float:
    """Return what adding units of an option would add to the weighted squares of the misses."""
    menu = search.menu
    change = 0.0
    for term in range(menu.term_starts[option], menu.term_starts[option + 1]):
        cell = menu.cells[term]
        before = _miss(search.surplus[cell])
        after = _miss(search.surplus[cell] + units * menu.amounts[term])
        change += search.weights[cell] * (after * after - before * before)
    return change


@helper
def _meet_cells(search: _MenuSearch) -> None:
    least = np.inf
    idle_rounds = idle_searches = 0
    for _ in range(MOST_ROUNDS):
        idle_searches += _sweep(search, BREAKOUT)
        idle_rounds += 1
        miss = _miss_from(search, TABLE)
        if miss == 0:
            return
        if miss < least:
            least = miss
            idle_rounds = idle_searches = 0
        if idle_rounds >= LEAST_IDLE_ROUNDS and idle_searches > PATIENCE:
            break
    for cell in range(len(search.weights)):
        search.weights[cell] = FIRST_WEIGHTS[search.ranks[cell]]
    insistence = 1.0
    while _miss_from(search, LINK) > 0 or (_miss_from(search, LIMIT) > 0 and insistence < HIGHEST_WEIGHTS[LIMIT]):
        insistence *= INSISTENCE
        for cell in range(len(search.weights)):
            rank = search.ranks[cell]
            if rank >= LIMIT:
                search.weights[cell] = min(FIRST_WEIGHTS[rank] * insistence, HIGHEST_WEIGHTS[rank])
        _sweep(search, 0.0)


@helper
def _miss_from(search: _MenuSearch, rank: int) -> float:
    """Return the miss of the cells of this rank and above."""
    total = 0.0
    for cell in range(len(search.surplus)):
        if search.ranks[cell] >= rank:
            total += _miss(search.surplus[cell])
    return total


@helper
def _sweep(search: _MenuSearch, gain: float) -> int:
    """Make moves for each cell that is missed, and return how many were searched for."""
    searches = 0
    for cell in range(len(search.surplus)):
        while search.ranks[cell] != GUIDE and _miss(search.surplus[cell]) > 0:
            searches += 1
            if not _move_for(search, cell):
                search.weights[cell] += gain
                break
    return searches


@helper
def _move_for(search: _MenuSearch, cell: int) -> bool:
    """Make the best move from or to an option of the cell, if any gains. Among equals, draw one as the fit would."""
    menu = search.menu
    lowest = 0.0
    best_source = best_sink = -1
    for term in range(menu.cell_starts[cell], menu.cell_starts[cell + 1]):
        option = menu.options_by_cell[term]
        is_source = menu.amounts_by_cell[term] * search.surplus[cell] > 0
        if is_source and search.counts[option] == 0:
            continue
        units = -1 if is_source else 1
        first_change = _price(search, option, units)
        _add(search, option, units)
        row = menu.row_of[option]
        for other in range(menu.row_starts[row], menu.row_starts[row + 1]):
            if other == option or (not is_source and search.counts[other] == 0):
                continue
            change = first_change + _price(search, other, -units)
            if change > -WHOLE:
                continue
            source, sink = (option, other) if is_source else (other, option)
            change += FIDELITY * _surprise(search, source, sink, is_source)
            if change < lowest:
                lowest = change
                best_source = source
                best_sink = sink
        _add(search, option, -units)
    if best_source >= 0:
        _repeat_move(search, best_source, best_sink)
    return best_source >= 0


@inlined
def _surprise(search: _MenuSearch, source: int, sink: int, has_left: bool) -> float:
    """Return the logarithm of how much less likely the counts become, with the noise that makes the least a draw.

    Half of the move is made: the unit either ``has_left`` the source or has reached the sink.
    """
    in_source = search.counts[source] + (1 if has_left else 0)
    in_sink = search.counts[sink] + (1 if has_left else 0)
    against = (in_sink / search.fitted[sink]) * (search.fitted[source] / in_source)
    return math.log(-against * math.log(WHOLE + (1 - 2 * WHOLE) * uniform(search.rng)))


@inlined
def _repeat_move(search: _MenuSearch, source: int, sink: int) -> None:
    _add(search, source, -1)
    _add(search, sink, 1)
    for _ in range(min(search.counts[source], search.counts[sink]) // STRIDE):
        change = _price(search, source, -1)
        _add(search, source, -1)
        if change + _price(search, sink, 1) > -WHOLE:
            _add(search, source, 1)
            return
        _add(search, sink, 1)
