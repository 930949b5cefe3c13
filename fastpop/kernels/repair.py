"""Swap one household for another until the targets are met, or no smaller miss can be found.

Each swap is aimed at a missed target. Among the swaps that help, the newcomer is drawn in proportion to its fitted
weight, which keeps the result near the fit. When none helps, the missed targets gain pressure until one does; the
best state, by true importance, is the one kept. Zones are repaired from the finest level up.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds
from fastpop.kernels.jit import helper, kernel
from fastpop.kernels.problem import Problem, add_results, run_end
from fastpop.kernels.random import below, pick, uniform

# Tries without a better state after which a zone is left: when the fit says that all can be met, when it says
# that a smaller miss may exist, and when the miss is already as small as the fit's.
PATIENCE_FEASIBLE = 3000
PATIENCE_ABOVE_FIT = 300
PATIENCE_AT_FIT = 30
MAX_PRESSURE = 1 << 20


class Goals(NamedTuple):
    low: Ints  # (slots) the least whole result that meets the target
    high: Ints  # and the greatest
    importance: Ints  # (slots)
    fit_misses: Floats  # (slots) what the fractional fit missed by
    level_starts: Ints  # (levels + 1) each level's run of categories


class Room(NamedTuple):
    """How many more, and fewer, copies of each class the weight bounds allow."""

    lot_of: Ints  # (cells) the cell's row in the two below
    more: Ints  # (lots, classes)
    fewer: Ints


class Work(NamedTuple):
    pressure: Ints  # (slots)
    accepted: Ints  # (slots) a miss up to this is not aimed at
    deltas: Codes  # (classes) the change in cost if the class came in
    odds: Floats  # (classes)
    undo: Ints  # (swaps, 4) cell, class out, class in, copies


@kernel
def repair(
    problem: Problem,
    columns: Array,
    goals: Goals,
    room: Room,
    weights: Floats,
    seeds: Seeds,
    copies: Ints,
    results: Ints,
) -> None:
    """Bring ``copies`` (cells, classes) within the bounds, then near the targets, and fill ``results`` (slots).

    ``columns`` (categories, classes) holds the amounts. With no levels in ``goals``, only the bounds are restored.
    """
    cells, classes = copies.shape
    undo = np.empty((PATIENCE_FEASIBLE + 1, 4), np.int64)
    pressure, accepted = np.empty(len(results), np.int64), np.empty(len(results), np.int64)
    work = Work(pressure, accepted, np.empty(classes, np.int32), np.empty(classes), undo)
    _restore_bounds(room, weights, seeds, copies, work.odds)
    for z in range(cells):
        add_results(problem, z, copies[z], results)
    for level in range(len(goals.level_starts) - 2, -1, -1):
        first = 0
        while first < cells:
            end = run_end(problem.shared, first, goals.level_starts[level])
            _repair_zone(
                problem, columns, goals, room, weights, seeds[first:], copies, results, work, level, first, end
            )
            first = end


@helper
def _restore_bounds(room: Room, weights: Floats, seeds: Seeds, copies: Ints, odds: Floats) -> None:
    """Rounding cell by cell can take a class past the bound on its sum over the cells of a lot."""
    cells, classes = copies.shape
    for z in range(cells):
        more, fewer = room.more[room.lot_of[z]], room.fewer[room.lot_of[z]]
        for c in range(classes):
            more[c] -= copies[z, c]
            fewer[c] += copies[z, c]
    for careful in range(1, -1, -1):  # first only where the rounding went the offending way
        for z in range(cells):
            more, fewer = room.more[room.lot_of[z]], room.fewer[room.lot_of[z]]
            for c in range(classes):
                while (more[c] < 0 and copies[z, c] > careful * weights[z, c]) or (
                    fewer[c] < 0 and careful * copies[z, c] <= weights[z, c]
                ):
                    total = 0.0
                    for other in range(classes):
                        if more[c] < 0:
                            odds[other] = (weights[z, other] + 1e-12) * (more[other] > 0)
                        else:
                            odds[other] = copies[z, other] * (fewer[other] > 0)
                        total += odds[other]
                    other = pick(seeds[z:], odds, total)
                    if other < 0:
                        break
                    out, new = (c, other) if more[c] < 0 else (other, c)
                    _move(room, copies, z, out, new, 1)


@helper
def _move(room: Room, copies: Ints, z: int, out: int, new: int, times: int) -> None:
    lot = room.lot_of[z]
    copies[z, out] -= times
    copies[z, new] += times
    room.more[lot, out] += times
    room.more[lot, new] -= times
    room.fewer[lot, out] -= times
    room.fewer[lot, new] += times


@helper
def _miss(goals: Goals, results: Ints, slot: int) -> int:
    """Return the signed distance from what would meet the target."""
    return max(results[slot] - goals.high[slot], 0) - max(goals.low[slot] - results[slot], 0)


@helper
def _swap(
    slots: Codes, columns: Array, goals: Goals, results: Ints, counted: int, out: int, new: int, times: int
) -> int:
    """Update a cell's results, and return the change in cost over the categories from ``counted`` on."""
    change = 0
    for k in range(len(slots)):
        amount = (np.int64(columns[k, new]) - columns[k, out]) * times
        if amount != 0:
            before = abs(_miss(goals, results, slots[k]))
            results[slots[k]] += amount
            if k >= counted:
                change += goals.importance[slots[k]] * (abs(_miss(goals, results, slots[k])) - before)
    return change


@helper
def _repair_zone(
    problem: Problem,
    columns: Array,
    goals: Goals,
    room: Room,
    weights: Floats,
    rng: Seeds,
    copies: Ints,
    results: Ints,
    work: Work,
    level: int,
    first: int,
    end: int,
) -> None:
    """Search within one zone, cells ``first`` to ``end``, heeding its own level's targets and those below."""
    own, below_own, width = goals.level_starts[level], goals.level_starts[level + 1], len(columns)
    cost = goal = weight = 0
    fit_cost, unit = 0.0, MAX_PRESSURE
    for z in range(first, end):
        for k in range(max(own, problem.shared[z]), width):
            s = problem.slots[z, k]
            miss = abs(_miss(goals, results, s))
            cost += goals.importance[s] * miss
            unit = min(unit, goals.importance[s])
            if k < below_own:
                work.pressure[s], work.accepted[s] = goals.importance[s], 0
                fit_cost += goals.importance[s] * goals.fit_misses[s]
                weight = max(weight, goals.importance[s])
            else:
                # Lower levels have had their turn. They give way only to pressure, and are mended if they do.
                work.pressure[s], work.accepted[s] = goals.importance[s] + 4 * weight, miss
                goal += goals.importance[s] * miss
    if _size(problem, first, own) == 0:
        return

    best, idle, logged, z = cost, 0, 0, first
    while best > goal:
        if fit_cost < 0.5 * unit:
            patience = PATIENCE_FEASIBLE
        else:
            patience = PATIENCE_ABOVE_FIT if best > goal + fit_cost + 0.9 * unit else PATIENCE_AT_FIT
        if idle >= patience:
            break
        idle += 1
        aim, missed = -1, 0
        for k in range(own, width):
            if abs(_miss(goals, results, problem.slots[z, k])) > work.accepted[problem.slots[z, k]]:
                missed += 1
                if below(rng, missed) == 0:
                    aim = k
        if aim < 0:
            z = _disturbed_cell(problem, goals, results, work.accepted, rng, first, end, own)
            continue
        miss = _miss(goals, results, problem.slots[z, aim])
        if end - first > 1:
            start = z
            while problem.shared[start] > aim:
                start -= 1
            z = start + pick(rng, problem.sizes[start : run_end(problem.shared, z, aim)], _size(problem, start, aim))
            z = max(z, start)
        slots, lot = problem.slots[z], room.lot_of[z]

        out = _draw_leaver(rng, columns[aim], miss, copies[z], room.fewer[lot], work.odds)
        new = -1
        if out >= 0:
            _price_newcomers(slots, columns, goals, results, work, own, out)
            new = _draw_newcomer(rng, columns[aim], miss, out, weights[z], room.more[lot], work, problem.sizes[z], idle)
        if new < 0:
            if idle > 4 and work.pressure[slots[aim]] < MAX_PRESSURE and (end - first == 1 or below(rng, 8) == 0):
                work.pressure[slots[aim]] += max(unit, work.pressure[slots[aim]] >> 4)
            continue

        times = max(1, min(min(abs(miss), copies[z, out]) >> 4, min(room.more[lot, new], room.fewer[lot, out])))
        cost += _swap(slots, columns, goals, results, own, out, new, times)
        _move(room, copies, z, out, new, times)
        work.undo[logged, 0], work.undo[logged, 1], work.undo[logged, 2], work.undo[logged, 3] = z, out, new, times
        logged += 1
        if cost < best:
            best, idle, logged = cost, 0, 0
            for k in range(own, below_own):
                work.pressure[slots[k]] = goals.importance[slots[k]]

    for i in range(logged - 1, -1, -1):
        z, out, new, times = work.undo[i, 0], work.undo[i, 1], work.undo[i, 2], work.undo[i, 3]
        _swap(problem.slots[z], columns, goals, results, own, new, out, times)
        _move(room, copies, z, new, out, times)


@helper
def _disturbed_cell(
    problem: Problem, goals: Goals, results: Ints, accepted: Ints, rng: Seeds, first: int, end: int, own: int
) -> int:
    start = below(rng, end - first)
    for i in range(end - first):
        z = first + (start + i) % (end - first)
        for s in problem.slots[z, own:]:
            if abs(_miss(goals, results, s)) > accepted[s]:
                return z
    return first


@helper
def _size(problem: Problem, first: int, category: int) -> float:
    size = 0.0
    for z in range(first, run_end(problem.shared, first, category)):
        size += problem.sizes[z]
    return size


@helper
def _draw_leaver(rng: Seeds, amounts: Array, miss: int, copies: Ints, fewer: Ints, odds: Floats) -> int:
    """Draw a household of the cell; for a target that is exceeded, one that counts towards it."""
    total = 0
    for c in range(len(copies)):
        count = copies[c] * ((fewer[c] > 0) & ((miss < 0) | (amounts[c] > 0)))
        odds[c] = count
        total += count
    return pick(rng, odds, float(total))


@helper
def _price_newcomers(slots: Codes, columns: Array, goals: Goals, results: Ints, work: Work, own: int, out: int) -> None:
    """Set, for every class, the change in pressure-weighted miss if it took the place of ``out``."""
    deltas = work.deltas
    for c in range(len(deltas)):
        deltas[c] = 0
    for k in range(own, len(slots)):
        s, amounts = slots[k], columns[k]
        # All is 32-bit, with the classes as vector lanes. Beyond any amount, a larger gap changes no difference.
        lack = np.int32(min(max(goals.low[s] - results[s] + amounts[out], 0), 1 << 15))
        spare = np.int32(min(max(goals.high[s] - results[s] + amounts[out], 0), 1 << 15))
        pressure = np.int32(work.pressure[s])
        for c in range(len(deltas)):
            amount = np.int32(amounts[c])
            change = np.int32(max(np.int32(amount - spare), np.int32(0)) - min(amount, lack))
            deltas[c] += np.int32(pressure * change)
    staying = deltas[out]
    for c in range(len(deltas)):
        deltas[c] -= staying


@helper
def _draw_newcomer(
    rng: Seeds, amounts: Array, miss: int, out: int, weights: Floats, more: Ints, work: Work, size: float, idle: int
) -> int:
    """Draw a class that lowers the miss aimed at, and lowers the cost or else keeps it; -1 for none."""
    deltas, odds = work.deltas, work.odds
    leaving = amounts[out]
    better = level = 0
    for c in range(len(deltas)):
        helps = (more[c] > 0) & (((miss < 0) & (amounts[c] > leaving)) | ((miss > 0) & (amounts[c] < leaving)))
        deltas[c] = deltas[c] if helps else 1
        better += deltas[c] < 0
        level += deltas[c] == 0
    if better + level == 0:
        return -1
    most = -1 if better else 0
    total = 0.0
    for c in range(len(deltas)):
        odds[c] = weights[c] + 1e-12 if deltas[c] <= most else 0.0
        total += odds[c]
    # Classes that the fit hardly uses come in only once likelier ones have been tried.
    if idle < 12 and total * len(deltas) * 2.0**idle < uniform(rng) * size:
        return -1
    return pick(rng, odds, total)
