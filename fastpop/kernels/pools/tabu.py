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

MAX_SWEEPS = 5000  # bounds the time
NOISE = 1e-7  # the rounding error of a misfit
ENDLESS = 1 << 40  # the count of the shape that is no household

# Rewards and fines start below any change in the misfit, and rise: gently while they compete with it, and then fast.
LEAST_PRICE_BY_PERSONS = 0.1  # where the misfit counts persons
LEAST_PRICE_BY_CHI_SQUARE = 0.2  # over a power of the persons, since its steps shrink as the zone grows
PERSONS_POWER = 0.75
GENTLE_RISE = 1.6
GENTLE_UP_TO = 16
FAST_RISE = 8.0
HIGHEST_REWARD = 1e5
HIGHEST_FINE = 1e3 * HIGHEST_REWARD  # so that a cut always holds in the end
PRICE_AFTER_KICK = 4.0  # at most, so that the search can cross the cuts again

LEAST_TENURE = 3  # sweeps for which a kick may not be undone
TENURES = 8
RANDOM_KICK_EVERY = 4  # local optima; the other kicks are the exchange that loses least
IMPROVED = -2  # in place of a shape


class Shapes(NamedTuple):
    """The last shape is no household, in a category of its own, so that adding or removing one is an exchange too."""

    size: Ints  # (shapes)
    category: Ints  # (shapes) ascending; the shapes of a band of sizes share one
    needs: Floats  # (cuts, shapes) the seats that only the cut can fill


class ShapeGoal(NamedTuple):
    """The misfit is Pearson's chi-square if ``belonging`` is empty, or else the persons outside their category."""

    persons: int
    supply: Floats  # (cuts)
    wanted: Floats  # (categories) households
    belonging: Floats  # (categories, cuts) the part of the supply that belongs to each category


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
def search_counts(shapes: Shapes, goal: ShapeGoal, patience: int, rng: Seeds, counts: Ints) -> None:
    """Improve ``counts`` (shapes), until ``patience`` local optima in a row are no better than the best."""
    cuts = len(goal.supply)
    categories = shapes.category[-1] + 1
    state = _State(
        counts=np.zeros(len(counts), np.int64),
        made=np.zeros(categories),
        used=np.zeros((categories, cuts)),
        excess=np.empty(cuts),
        fines=np.empty(cuts),
        gains=np.empty(len(counts)),
        costs=np.empty(len(counts)),
        keep_until=np.zeros(len(counts), np.int64),
        shun_until=np.zeros(len(counts), np.int64),
    )
    _search(shapes, goal, state, patience, rng, counts)


@helper
def _search(shapes: Shapes, goal: ShapeGoal, state: _State, patience: int, rng: Seeds, best: Ints) -> None:
    none = len(best) - 1
    least_price = LEAST_PRICE_BY_PERSONS
    if len(goal.belonging) == 0:
        least_price = LEAST_PRICE_BY_CHI_SQUARE / max(goal.persons, 1) ** PERSONS_POWER
    for cut in range(len(goal.supply)):
        state.excess[cut] = -goal.supply[cut]
        state.fines[cut] = least_price
    for shape in range(none):
        _move(shapes, state, shape, none, best[shape])
        best[shape] = 0
    state.counts[none] = ENDLESS

    reward = least_price
    fewest_unplaced = goal.persons + 1
    least_misfit = 0.0
    idle = 0
    for sweep in range(MAX_SWEEPS):
        added, removed = _sweep(shapes, goal, state, reward, sweep)
        if added == IMPROVED or _fine_broken_cuts(state):
            continue

        unplaced, misfit = _score(shapes, goal, state)
        if (unplaced, misfit + NOISE) < (fewest_unplaced, least_misfit):
            fewest_unplaced = unplaced
            least_misfit = misfit
            idle = 0
            for shape in range(none):
                best[shape] = state.counts[shape]
        within_reach = fewest_unplaced if idle > 0 else 0  # a new best tries to place everyone
        if unplaced > within_reach and reward < HIGHEST_REWARD:
            reward = _raised(reward, HIGHEST_REWARD)
            continue
        idle += 1
        if idle > patience or added < 0 or (fewest_unplaced == 0 and least_misfit == 0):
            return

        # A kick out of the local optimum.
        if unplaced > 0 and idle % 2 == 1:  # one more household, most likely a small one, for which others must shrink
            added = int(none * uniform(rng) ** 3)
            removed = none
        elif idle % RANDOM_KICK_EVERY == 2:
            added = below(rng, none)
        _move(shapes, state, added, removed, 1)
        state.keep_until[added] = state.shun_until[removed] = sweep + LEAST_TENURE + below(rng, TENURES)
        state.keep_until[none] = 0
        if removed == none and unplaced > 0:
            continue
        reward = _lowered(reward, least_price, rng)
        for cut in range(len(goal.supply)):
            state.fines[cut] = _lowered(state.fines[cut], least_price, rng)


@inlined
def _fine_broken_cuts(state: _State) -> bool:
    """Raise the fine of each cut that is broken, and tell whether any is."""
    broken = False
    for cut in range(len(state.excess)):
        if state.excess[cut] > 0:
            state.fines[cut] = _raised(state.fines[cut], HIGHEST_FINE)
            broken = True
    return broken


@inlined
def _score(shapes: Shapes, goal: ShapeGoal, state: _State) -> tuple[int, float]:
    """Return the persons who are unplaced, and the misfit."""
    none = len(state.counts) - 1
    unplaced = goal.persons
    for shape in range(none):
        unplaced -= state.counts[shape] * shapes.size[shape]
    misfit = 0.0
    for category in range(len(state.made) - 1):
        misfit += _misfit(shapes, goal, state, category, none, none, 0)
    return unplaced, misfit


@helper
def _raised(price: float, most: float) -> float:
    return min(price * (GENTLE_RISE if price < GENTLE_UP_TO else FAST_RISE), most)


@helper
def _lowered(price: float, least: float, rng: Seeds) -> float:
    return max(min(price, PRICE_AFTER_KICK) * uniform(rng), least)


@helper
def _move(shapes: Shapes, state: _State, added: int, removed: int, times: int) -> None:
    for shape, step in ((added, times), (removed, -times)):
        state.counts[shape] += step
        state.made[shapes.category[shape]] += step
        for cut in range(len(state.excess)):
            state.excess[cut] += step * shapes.needs[cut, shape]
            state.used[shapes.category[shape], cut] += step * shapes.needs[cut, shape]


@inlined
def _misfit(
    shapes: Shapes, goal: ShapeGoal, state: _State, category: int, added: int, removed: int, times: int
) -> float:
    """Return one category's misfit as it would be after an exchange."""
    if category == len(state.made) - 1:
        return 0.0
    more = times if shapes.category[added] == category else 0
    fewer = times if shapes.category[removed] == category else 0
    if not len(goal.belonging):
        wanted = goal.wanted[category]
        return (state.made[category] + more - fewer - wanted) ** 2 / (wanted if wanted > 0 else 1.0)
    strangers = 0.0
    for cut in range(len(state.excess)):
        used = state.used[category, cut] + more * shapes.needs[cut, added] - fewer * shapes.needs[cut, removed]
        strangers = max(strangers, used - goal.belonging[category, cut])
    return strangers


@inlined
def _misfit_change(shapes: Shapes, goal: ShapeGoal, state: _State, added: int, removed: int, times: int) -> float:
    change = 0.0
    for category in (shapes.category[added], shapes.category[removed]):
        change -= _misfit(shapes, goal, state, category, added, removed, 0)
        change += _misfit(shapes, goal, state, category, added, removed, times)
        if shapes.category[added] == shapes.category[removed]:
            break
    return change


@helper
def _change(
    shapes: Shapes, goal: ShapeGoal, state: _State, reward: float, added: int, removed: int, times: int
) -> float:
    change = _misfit_change(shapes, goal, state, added, removed, times)
    change -= reward * times * (shapes.size[added] - shapes.size[removed])
    for cut in range(len(state.excess)):
        after = state.excess[cut] + times * (shapes.needs[cut, added] - shapes.needs[cut, removed])
        change += (reward + state.fines[cut]) * (max(after, 0.0) - max(state.excess[cut], 0.0))
    return change


@helper
def _sweep(shapes: Shapes, goal: ShapeGoal, state: _State, reward: float, sweep: int) -> tuple[int, int]:
    """Make each shape's best exchange, if it gains. Return IMPROVED if any did, or else the one that loses least."""
    none = len(state.counts) - 1
    largest = 0
    for size in shapes.size:
        largest = max(largest, size)
    choice = (-1, -1)
    least_loss = np.inf
    gains_are_stale = True
    for removed in range(len(state.counts)):
        if state.counts[removed] == 0 or state.keep_until[removed] > sweep:
            continue
        if gains_are_stale:
            for shape in range(len(state.counts)):
                state.gains[shape] = _misfit_change(shapes, goal, state, shape, none, 1) - reward * shapes.size[shape]
            gains_are_stale = False
        _price_replacements(shapes, goal, state, reward, removed, largest)
        added = _cheapest_allowed(state, removed, sweep)
        if added < 0:
            continue
        change = _change(shapes, goal, state, reward, added, removed, 1)
        if change > -NOISE * (1 + reward):
            if change < least_loss:
                choice = (added, removed)
                least_loss = change
            continue

        times = 1
        while 2 * times <= state.counts[removed]:
            further = _change(shapes, goal, state, reward, added, removed, 2 * times)
            if further >= change:
                break
            times *= 2
            change = further
        _move(shapes, state, added, removed, times)
        choice = (IMPROVED, IMPROVED)
        least_loss = -np.inf
        gains_are_stale = True
    return choice


@inlined
def _price_replacements(
    shapes: Shapes, goal: ShapeGoal, state: _State, reward: float, removed: int, largest: int
) -> None:
    """Set ``state.costs``: the change from putting each shape in place of one, up to a constant."""
    costs = state.costs
    of_removal = _misfit_change(shapes, goal, state, len(costs) - 1, removed, 1)
    for shape in range(len(costs)):
        costs[shape] = state.gains[shape]
        if shapes.category[shape] == shapes.category[removed]:
            of_both = _misfit_change(shapes, goal, state, shape, removed, 1)
            costs[shape] = of_both - of_removal - reward * shapes.size[shape]
    for cut in range(len(state.excess)):
        needs = shapes.needs[cut]
        excess_without = state.excess[cut] - needs[removed]
        if excess_without + largest <= 0:  # no shape can break it
            continue
        fine = reward + state.fines[cut]
        for shape in range(len(costs)):
            costs[shape] += fine * max(excess_without + needs[shape], 0.0)


@inlined
def _cheapest_allowed(state: _State, removed: int, sweep: int) -> int:
    best = -1
    for shape in range(len(state.costs)):
        allowed = shape != removed and state.shun_until[shape] <= sweep
        if allowed and (best < 0 or state.costs[shape] < state.costs[best]):
            best = shape
    return best
