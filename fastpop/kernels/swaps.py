"""Swaps of one household for another, each aimed at a missed target.

Among the swaps that help, the newcomer is drawn in proportion to its fitted weight, which keeps the result near the
fit. When none helps, the missed targets gain pressure until one does.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper
from fastpop.kernels.core.random import below, pick, pick_count, uniform
from fastpop.kernels.problem import Problem, run_end
from fastpop.kernels.whiten import Space

MAX_PRESSURE = 1 << 20
CHANCES = 1 << 30  # a cell's fitted weights, as whole numbers, add up to about this


class Goals(NamedTuple):
    low: Ints  # (slots) the least whole result that meets the target
    high: Ints  # and the greatest
    importance: Ints  # (slots)
    fitted: Floats  # (slots) the results of the fractional fit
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
    chances: Codes  # (cells, classes)
    odds: Codes  # (classes)
    space: Space
    undo: Ints  # (swaps, 4) cell, class out, class in, copies


@helper
def signed_miss(goals: Goals, results: Ints, slot: int) -> int:
    """Return the signed distance from what would meet the target."""
    return max(results[slot] - goals.high[slot], 0) - max(goals.low[slot] - results[slot], 0)


@helper
def aimed_swap(
    problem: Problem, columns: Array, goals: Goals, room: Room, rng: Seeds, copies: Ints, results: Ints, work: Work,
    own: int, first: int, end: int, z: int, idle: int, unit: int,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Aim at one of cell z's missed targets. Return a cell, the classes out and in (-1 for none), and how often."""
    aim, missed = -1, 0
    for k in range(own, len(columns)):
        if abs(signed_miss(goals, results, problem.slots[z, k])) > work.accepted[problem.slots[z, k]]:
            missed += 1
            if below(rng, missed) == 0:
                aim = k
    if aim < 0:
        return _disturbed_cell(problem, goals, results, work.accepted, rng, first, end, own), -1, -1, 0
    slot = problem.slots[z, aim]
    miss = signed_miss(goals, results, slot)
    if end - first > 1:
        while problem.shared[z] > aim:
            z -= 1
        z += max(pick(rng, problem.sizes[z : run_end(problem.shared, z, aim)], zone_size(problem, z, aim)), 0)
    lot = room.lot_of[z]
    out, new = _draw_leaver(rng, columns[aim], miss, copies[z], room.fewer[lot], work.odds), -1
    if out >= 0:
        _price_newcomers(problem.slots[z], columns, goals, results, work, own, out)
        new = _draw_newcomer(rng, columns[aim], miss, out, work.chances[z], room.more[lot], work, idle)
    if new >= 0:
        room_left = min(room.more[lot, new], room.fewer[lot, out])
        return z, out, new, max(1, min(min(abs(miss), copies[z, out]) >> 4, room_left))
    if idle > 4 and work.pressure[slot] < MAX_PRESSURE and (end - first == 1 or below(rng, 8) == 0):
        work.pressure[slot] += max(unit, work.pressure[slot] >> 4)
    return z, -1, -1, 0


@helper
def _disturbed_cell(
    problem: Problem, goals: Goals, results: Ints, accepted: Ints, rng: Seeds, first: int, end: int, own: int
) -> int:
    start = below(rng, end - first)
    for i in range(end - first):
        z = first + (start + i) % (end - first)
        for s in problem.slots[z, own:]:
            if abs(signed_miss(goals, results, s)) > accepted[s]:
                return z
    return first


@helper
def zone_size(problem: Problem, first: int, category: int) -> float:
    size = 0.0
    for z in range(first, run_end(problem.shared, first, category)):
        size += problem.sizes[z]
    return size


@helper
def _draw_leaver(rng: Seeds, amounts: Array, miss: int, copies: Ints, fewer: Ints, odds: Codes) -> int:
    """Draw a household of the cell; for a target that is exceeded, one that counts towards it."""
    for c in range(len(copies)):
        odds[c] = copies[c] * ((fewer[c] > 0) & ((miss < 0) | (amounts[c] > 0)))
    return pick_count(rng, odds)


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
    rng: Seeds, amounts: Array, miss: int, out: int, chances: Codes, more: Ints, work: Work, idle: int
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
    most, total = -1 if better else 0, 0
    for c in range(len(deltas)):
        odds[c] = chances[c] * (deltas[c] <= most)
        total += odds[c]
    # Classes that the fit hardly uses come in only once likelier ones have been tried.
    if idle < 12 and total * len(deltas) << idle < uniform(rng) * CHANCES:
        return -1
    return pick_count(rng, odds)
