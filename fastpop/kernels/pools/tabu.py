"""A tabu search for how many households of each shape to form. A *shape* is a recipe at one size.

The persons can fill the households if, for every *cut* (a set of pools), the seats that only that cut can fill are no
more than its persons (Hall's condition). The search places as many persons as it can, and then has the least misfit.
It crosses counts that break a cut: each cut has a fine, and each placed person a reward, which rise until they bite.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import below, uniform

HIGHEST_REWARD = 1e5
MAX_SWEEPS = 5000
NOISE = 1e-7


class Shapes(NamedTuple):
    """The last shape is no household, in a category of its own, so that adding or removing one is an exchange too."""

    size: Ints  # (shapes)
    category: Ints  # (shapes) ascending; the shapes of a band of sizes share one
    needs: Floats  # (cuts, shapes) the seats that only the cut can fill


class Goal(NamedTuple):
    """The misfit is Pearson's chi-square if ``own`` is empty, and else the persons seated outside their category."""

    persons: int
    supply: Floats  # (cuts)
    wanted: Floats  # (categories) households
    own: Floats  # (categories, cuts) the part of the supply that belongs to each category


class _State(NamedTuple):
    counts: Ints  # (shapes)
    made: Floats  # (categories)
    used: Floats  # (categories, cuts)
    excess: Floats  # (cuts) needs less supply
    fines: Floats  # (cuts) beyond the reward
    gains: Floats  # (shapes) scratch
    costs: Floats
    keep_until: Ints  # (shapes) the tabu lists, as sweeps
    shun_until: Ints


@kernel
def search_counts(shapes: Shapes, goal: Goal, patience: int, rng: Seeds, counts: Ints) -> None:
    """Improve ``counts`` (shapes), until ``patience`` local optima in a row are no better than the best."""
    n, cuts, categories = len(counts), len(goal.supply), shapes.category[-1] + 1
    state = _State(
        np.zeros(n, np.int64), np.zeros(categories), np.zeros((categories, cuts)), np.empty(cuts), np.empty(cuts),
        np.empty(n), np.empty(n), np.zeros(n, np.int64), np.zeros(n, np.int64),
    )  # fmt: skip
    _search(shapes, goal, state, patience, rng, counts)


@helper
def _search(shapes: Shapes, goal: Goal, state: _State, patience: int, rng: Seeds, best: Ints) -> None:
    none, least = len(best) - 1, 0.1 if len(goal.own) else 0.2 / max(goal.persons, 1) ** 0.75
    for cut in range(len(goal.supply)):
        state.excess[cut], state.fines[cut] = -goal.supply[cut], least
    for shape in range(none):
        _move(shapes, state, shape, none, best[shape])
        best[shape] = 0
    state.counts[none] = 1 << 40
    reward, record, idle = least, (goal.persons + 1, 0.0), 0
    for sweep in range(MAX_SWEEPS):
        added, removed = _sweep(shapes, goal, state, reward, sweep)
        if added == -2:
            continue
        broken, unplaced, misfit = False, goal.persons, 0.0
        for cut in range(len(goal.supply)):
            if state.excess[cut] > 0:
                state.fines[cut], broken = _raised(state.fines[cut], 1e3 * HIGHEST_REWARD), True
        if broken:
            continue
        for shape in range(none):
            unplaced -= state.counts[shape] * shapes.size[shape]
        for category in range(len(state.made) - 1):
            misfit += _misfit(shapes, goal, state, category, none, none, 0)
        if (unplaced, misfit + NOISE) < record:
            record, idle = (unplaced, misfit), 0
            for shape in range(none):
                best[shape] = state.counts[shape]
        if unplaced > (record[0] if idle else 0) and reward < HIGHEST_REWARD:
            reward = _raised(reward, HIGHEST_REWARD)
            continue
        idle += 1
        if idle > patience or added < 0 or record == (0, 0.0):
            return
        if unplaced and idle % 2:  # one more household, for which others must shrink
            added, removed = int(none * uniform(rng) ** 3), none
        elif idle % 4 == 2:
            added = below(rng, none)
        _move(shapes, state, added, removed, 1)
        state.keep_until[added] = state.shun_until[removed] = sweep + 3 + below(rng, 8)
        state.keep_until[none] = 0
        if removed == none and unplaced:
            continue
        reward = max(min(reward, 4.0) * uniform(rng), least)
        for cut in range(len(goal.supply)):
            state.fines[cut] = max(min(state.fines[cut], 4.0) * uniform(rng), least)


@helper
def _raised(price: float, most: float) -> float:
    return min(price * (1.6 if price < 16 else 8.0), most)


@helper
def _move(shapes: Shapes, state: _State, added: int, removed: int, times: int) -> None:
    for shape, step in ((added, times), (removed, -times)):
        state.counts[shape] += step
        state.made[shapes.category[shape]] += step
        for cut in range(len(state.excess)):
            state.excess[cut] += step * shapes.needs[cut, shape]
            state.used[shapes.category[shape], cut] += step * shapes.needs[cut, shape]


@inlined
def _misfit(shapes: Shapes, goal: Goal, state: _State, category: int, added: int, removed: int, times: int) -> float:
    """Return one category's misfit as it would be after an exchange."""
    if category == len(state.made) - 1:
        return 0.0
    more, fewer = times * (shapes.category[added] == category), times * (shapes.category[removed] == category)
    if not len(goal.own):
        wanted = goal.wanted[category]
        return (state.made[category] + more - fewer - wanted) ** 2 / (wanted if wanted > 0 else 1.0)
    strangers = 0.0
    for cut in range(len(state.excess)):
        used = state.used[category, cut] + more * shapes.needs[cut, added] - fewer * shapes.needs[cut, removed]
        strangers = max(strangers, used - goal.own[category, cut])
    return strangers


@inlined
def _misfit_change(shapes: Shapes, goal: Goal, state: _State, added: int, removed: int, times: int) -> float:
    change, a, b = 0.0, shapes.category[added], shapes.category[removed]
    for side in range(1 + (a != b)):
        for after in range(2):
            change += (2 * after - 1) * _misfit(shapes, goal, state, b if side else a, added, removed, times * after)
    return change


@helper
def _change(shapes: Shapes, goal: Goal, state: _State, reward: float, added: int, removed: int, times: int) -> float:
    change = _misfit_change(shapes, goal, state, added, removed, times)
    change -= reward * times * (shapes.size[added] - shapes.size[removed])
    for cut in range(len(state.excess)):
        after = state.excess[cut] + times * (shapes.needs[cut, added] - shapes.needs[cut, removed])
        change += (reward + state.fines[cut]) * (max(after, 0.0) - max(state.excess[cut], 0.0))
    return change


@helper
def _sweep(shapes: Shapes, goal: Goal, state: _State, reward: float, sweep: int) -> tuple[int, int]:
    """Make each shape's best exchange, if it gains. Return (-2, -2) if any did, else the one that loses least."""
    n, costs, stale = len(state.counts), state.costs, True
    choice, lowest, largest = (-1, -1), np.inf, 0
    for size in shapes.size:
        largest = max(largest, size)
    for removed in range(n):
        if state.counts[removed] == 0 or state.keep_until[removed] > sweep:
            continue
        for shape in range(n if stale else 0):
            state.gains[shape] = _misfit_change(shapes, goal, state, shape, n - 1, 1) - reward * shapes.size[shape]
        stale, own = False, _misfit_change(shapes, goal, state, n - 1, removed, 1)
        for shape in range(n):
            costs[shape] = state.gains[shape]
            if shapes.category[shape] == shapes.category[removed]:
                costs[shape] = (
                    _misfit_change(shapes, goal, state, shape, removed, 1) - own - reward * shapes.size[shape]
                )
        for cut in range(len(state.excess)):
            needs, fine, rest = (
                shapes.needs[cut],
                reward + state.fines[cut],
                state.excess[cut] - shapes.needs[cut, removed],
            )
            for shape in range(n if rest + largest > 0 else 0):
                costs[shape] += fine * max(rest + needs[shape], 0.0)
        added = -1
        for shape in range(n):
            if shape != removed and state.shun_until[shape] <= sweep and (added < 0 or costs[shape] < costs[added]):
                added = shape
        if added < 0:
            continue
        times, change = 1, _change(shapes, goal, state, reward, added, removed, 1)
        if change > -NOISE * (1 + reward):
            if change < lowest:
                choice, lowest = (added, removed), change
            continue
        while 2 * times <= state.counts[removed]:
            further = _change(shapes, goal, state, reward, added, removed, 2 * times)
            if further >= change:
                break
            times, change = 2 * times, further
        _move(shapes, state, added, removed, times)
        choice, lowest, stale = (-2, -2), -np.inf, True
    return choice
