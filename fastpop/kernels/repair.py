"""Swap one household for another until the targets are met, or no smaller miss can be found.

Zones are repaired from the finest level up. Aimed swaps do most of the work, and a search that stalls also descends
in the whitened distance. The best state, by true importance, is the one kept.
"""

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import pick
from fastpop.kernels.problem import Problem, add_results, run_end
from fastpop.kernels.swaps import CHANCES, MAX_PRESSURE, Goals, Room, Work, aimed_swap, signed_miss, zone_size
from fastpop.kernels.whiten import Space, far_swap, near_swap, whiten

# Tries without a better state after which a zone is left: when the fit says that all can be met, when it says
# that a smaller miss may exist, and when the miss is already as small as the fit's.
PATIENCE_FEASIBLE = 1200
PATIENCE_ABOVE_FIT = 150
PATIENCE_AT_FIT = 16
DESCENT_EVERY = 24  # tries


@kernel
def settle(problem: Problem, room: Room, weights: Floats, seeds: Seeds, copies: Ints, results: Ints) -> None:
    """Bring ``copies`` (cells, classes) within the bounds, take them from ``room``, and add up ``results`` (slots)."""
    _restore_bounds(room, weights, seeds, copies, np.empty(copies.shape[1]))
    for z in range(len(copies)):
        add_results(problem, z, copies[z], results)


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
    level: int,
) -> None:
    """Bring the settled ``copies`` near the targets of one level. ``columns`` (categories, classes) has the amounts."""
    cells, classes = copies.shape
    undo = np.empty((PATIENCE_FEASIBLE + 1, 4), np.int64)
    pressure, accepted = np.empty(len(results), np.int64), np.empty(len(results), np.int64)
    width, single = len(columns), np.float32
    space = Space(
        np.empty((width, width)), np.empty((width, classes), single), np.empty(classes, single),
        np.empty(classes, np.int32), np.empty(classes, single), np.empty(width),
    )  # fmt: skip
    chances = np.empty((cells, classes), np.int32)
    work = Work(pressure, accepted, np.empty(classes, np.int32), chances, np.empty(classes, np.int32), space, undo)
    for z in range(cells):
        scale = CHANCES / max(problem.sizes[z], 1.0)
        for c in range(classes):
            chances[z, c] = 1 + int(min(weights[z, c] * scale, CHANCES))
    first = 0
    while first < cells:
        end = run_end(problem.shared, first, goals.level_starts[level])
        _repair_zone(problem, columns, goals, room, weights, seeds[first:], copies, results, work, level, first, end)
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
def _fit_miss(goals: Goals, slot: int) -> float:
    return max(goals.fitted[slot] - goals.high[slot], 0.0) + max(goals.low[slot] - goals.fitted[slot], 0.0)


@helper
def _set_gap(problem: Problem, goals: Goals, results: Ints, z: int, own: int, gap: Floats) -> None:
    """Aim at the targets that the fit met, and elsewhere at what it reached."""
    for k in range(own, len(gap)):
        s = problem.slots[z, k]
        gap[k] = -signed_miss(goals, results, s) if _fit_miss(goals, s) < 0.1 else goals.fitted[s] - results[s]
        if np.isnan(problem.targets[s]):
            gap[k] = np.nan


@helper
def _swap(
    slots: Codes, columns: Array, goals: Goals, results: Ints, counted: int, out: int, new: int, times: int
) -> int:
    """Update a cell's results, and return the change in cost over the categories from ``counted`` on."""
    change = 0
    for k in range(len(slots)):
        amount = (np.int64(columns[k, new]) - columns[k, out]) * times
        if amount != 0:
            before = abs(signed_miss(goals, results, slots[k]))
            results[slots[k]] += amount
            if k >= counted:
                change += goals.importance[slots[k]] * (abs(signed_miss(goals, results, slots[k])) - before)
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
            miss = abs(signed_miss(goals, results, s))
            cost += goals.importance[s] * miss
            unit = min(unit, goals.importance[s])
            if k < below_own:
                work.pressure[s], work.accepted[s] = goals.importance[s], 0
                fit_cost += goals.importance[s] * _fit_miss(goals, s)
                weight = max(weight, goals.importance[s])
            else:
                # Lower levels have had their turn. They give way only to pressure, and are mended if they do.
                work.pressure[s], work.accepted[s] = goals.importance[s] + 4 * weight, miss
                goal += goals.importance[s] * miss
    if zone_size(problem, first, own) == 0:
        return

    best, idle, logged, z = cost, 0, 0, first
    whitened = descending = False
    while best > goal:
        if fit_cost < 0.5 * unit:
            patience = PATIENCE_FEASIBLE
        else:
            patience = PATIENCE_ABOVE_FIT if best > goal + fit_cost + 0.9 * unit else PATIENCE_AT_FIT
        if idle >= patience:
            break
        idle += 1
        if descending or idle % DESCENT_EVERY == DESCENT_EVERY // 2:
            _set_gap(problem, goals, results, z, own, work.space.gap)
            if not whitened:
                whiten(columns, weights[first:end], own, work.space)
                whitened = True
            fewer, more = room.fewer[room.lot_of[z]], room.more[room.lot_of[z]]
            if descending or idle % (2 * DESCENT_EVERY) < DESCENT_EVERY:
                out, new = near_swap(rng, work.space, own, copies[z], fewer, more, work.odds)
            else:
                out, new = far_swap(rng, work.space, copies[z], fewer, more, work.odds)
            descending, times = new >= 0, 1
        else:
            z, out, new, times = aimed_swap(
                problem, columns, goals, room, rng, copies, results, work, own, first, end, z, idle, unit
            )
        if new < 0:
            continue
        slots = problem.slots[z]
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
