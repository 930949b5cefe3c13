"""Swaps one household for another until the targets of one level are met, or no smaller miss can be found.

Levels are repaired from the finest up. A zone of several subzones first asks each for its part of what is lacking, and
then the largest for all of it. At first a subzone helps only as far as that costs its lower levels nothing. In the last
rounds it trades their misses for the zone's, by their prices.
"""

import math
from typing import NamedTuple

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import below, uniform
from fastpop.kernels.integerize.descent import NO_CHANGE, descend
from fastpop.kernels.integerize.metric import SwapMetric
from fastpop.kernels.integerize.state import Classes, Headroom, Subzone, cost_at, total_cost
from fastpop.kernels.integerize.tabu import Prices, Walk, search

# Steps without progress after which a search of a subzone ends.
PATIENCE_ALONE = 400  # no other search of the subzone will follow
PATIENCE = 240  # other subzones and levels will get a turn
PATIENCE_IN_CONFLICT = 30  # fractional weights miss too, and whole ones can seldom miss by as little
PATIENCE_WORK = 300_000_000  # and fewer where categories times classes, times the steps, would exceed this

SHARING_ROUND = 0  # every subzone makes up its part of the miss
FIRST_TRADING_ROUND = 4  # until then a subzone's lower levels may not lose
ROUNDS = 8  # trading stops sooner once a round gains nothing
HELPERS = 6  # the subzones that are asked in each round between those
TRADERS = 24  # the subzones that are asked in a round of trading
SET_ASIDE = 1e-7  # a factor on prices that puts them below all others
BEYOND_ROUNDING = 0.25  # how far past either rounding of a decimal target an aim may lie
ROUNDING_ERROR = 2.0  # about what rounding does to a result
LOAN = 2  # copies of a class by which a zone may pass a bound, at the expense of subzones still to come
NO_COST = 1e-9  # an error of arithmetic
CONFLICT = 0.05  # an allowed cost that is more than the fit's tolerance


# Brings classes back within the bounds on their sums over the subzones of a lot.
#
# Rounding subzone by subzone can take a class past them. So can a search that borrows from the subzones still to be
# searched, as it must where the bounds leave no headroom for a swap.


@kernel
def restore_bounds(headroom: Headroom, lot_starts: Ints, weights: Floats, seeds: Seeds, copies: Codes) -> None:
    """Swap ``copies`` (subzones, classes) until no headroom is negative. ``lot_starts`` and ``seeds`` are in
    subzones."""
    for lot in range(len(lot_starts) - 1):
        first = lot_starts[lot]
        end = lot_starts[lot + 1]
        more = headroom.more[lot]
        fewer = headroom.fewer[lot]
        rng = seeds[first:]
        for class_ in range(len(more)):
            subzone = 0
            while subzone >= 0:
                subzone = move_copy(weights[first:end], copies[first:end], class_, more, fewer, rng)[0]


@helper
def move_copy(weights: Floats, copies: Codes, class_: int, more: Ints, fewer: Ints, rng: Seeds) -> tuple[int, int, int]:
    """Make one swap for a class that is beyond a bound, at best where it was rounded that way.

    Return the subzone, the leaver and the newcomer; or -1 for each, if the class is within bounds or no subzone can
    help.
    """
    if more[class_] >= 0 and fewer[class_] >= 0:
        return -1, -1, -1
    sign, headroom = (1, more) if more[class_] < 0 else (-1, fewer)
    start = below(rng, len(copies))
    for turn in range(2 * len(copies)):
        subzone = (start + turn) % len(copies)
        rounded_that_way = sign * (copies[subzone, class_] - weights[subzone, class_]) > 0
        if copies[subzone, class_] < sign or (turn < len(copies) and not rounded_that_way):
            continue
        partner = _draw_partner(weights[subzone], copies[subzone], class_, sign, headroom, rng)
        if partner >= 0:
            leaver, newcomer = (class_, partner) if sign > 0 else (partner, class_)
            for changed, count in ((leaver, -1), (newcomer, 1)):
                copies[subzone, changed] += count
                more[changed] -= count
                fewer[changed] += count
            return subzone, leaver, newcomer
    return -1, -1, -1


@helper
def _draw_partner(weights: Floats, copies: Codes, class_: int, sign: int, headroom: Ints, rng: Seeds) -> int:
    """Draw a class with headroom that was rounded the other way, or else take the nearest to that; -1 if none has
    headroom.

    ``sign`` is 1 if it is to come in, and -1 if it is to leave. The draw is among the next classes, the most alike.
    """
    left = uniform(rng)
    best = -1
    best_lack = 0.0
    for turn in range(1, len(copies)):
        partner = class_ + turn - (len(copies) if class_ + turn >= len(copies) else 0)
        if headroom[partner] <= 0 or copies[partner] + sign < 0:
            continue
        lack = sign * (weights[partner] - copies[partner])
        left -= max(lack, 0.0)
        if left < 0:
            return partner
        if best < 0 or lack > best_lack:
            best = partner
            best_lack = lack
    return best


class WholeSolution(NamedTuple):
    target_of: Codes  # (subzones, categories)
    goals: Array  # (targets) of GOAL
    weights: Floats  # (subzones, classes) as fitted
    copies: Codes  # (subzones, classes)
    sizes: Ints  # (subzones)
    headroom: Headroom
    surplus: Floats  # (classes) as in `Subzone`
    seeds: Seeds  # (subzones)


class TierSearch(NamedTuple):
    metric: SwapMetric  # of its categories and those below
    end: int  # of its own categories
    order: Ints  # (subzones) zone by zone, the largest first
    starts: Ints  # (zones + 1) in that order
    is_first: Flags  # (subzones, categories) no subzone before it in its zone has the same target
    zone_sizes: Ints  # (subzones) the size of the subzone's zone
    carried: Floats  # (categories) what rounding has left over of the decimal targets so far
    later: Ints  # (classes) the copies in the subzones still to come, if a zone may borrow from them; or else empty
    is_crossed: bool  # by a crosswalk. Its zones have many subzones and few swaps that help, so get a short search


class RepairScratch(NamedTuple):
    prices: Prices
    walk: Walk
    goals: Array  # (categories) of GOAL


@kernel
def repair_zones(
    classes: Classes, solution: WholeSolution, level: TierSearch, scratch: RepairScratch, first: int, end: int
) -> None:
    """Repair the level's zones from ``first`` to ``end``."""
    headroom = solution.headroom
    for zone in range(first, end):
        zone_start = level.starts[zone]
        zone_end = level.starts[zone + 1]
        subzones = level.order[zone_start:zone_end]
        _take_on_rounding(solution.goals, solution.target_of[subzones[0]], level)
        excess = math.inf
        _lend(headroom, level.later, solution.copies[zone_start:zone_end], 1)
        first_round = SHARING_ROUND if len(subzones) > 1 else FIRST_TRADING_ROUND
        for round_ in range(ROUNDS if _is_settled(solution, level, subzones) else first_round, ROUNDS):
            trades = round_ >= FIRST_TRADING_ROUND
            size_asked = 0
            for turn in range(_helpers(round_, len(subzones))):
                # The largest subzone has the last turn at sharing, and the first in other rounds.
                index = subzones[len(subzones) - 1 - turn] if round_ == SHARING_ROUND else subzones[turn]
                fraction = 1.0
                if round_ == SHARING_ROUND:
                    fraction = solution.sizes[index] / (level.zone_sizes[index] - size_asked)
                    size_asked += solution.sizes[index]
                allowed = _copy_goals(solution, level, scratch.goals, index, fraction, trades)
                more = headroom.more[headroom.lot_of[index]]
                fewer = headroom.fewer[headroom.lot_of[index]]
                copies = solution.copies[index]
                subzone = Subzone(
                    scratch.goals, copies, solution.weights[index], more, fewer, solution.surplus, allowed
                )
                patience = _patience(round_, turn, len(subzones) == 1 and level.metric.first == 0, allowed)
                affordable = 0 if level.is_crossed else PATIENCE_WORK // classes.dense.size
                patience = min(patience, max(PATIENCE_IN_CONFLICT, affordable))
                search(classes, level.metric, scratch.prices, scratch.walk, subzone, patience, solution.seeds[index:])
                if trades and not level.is_crossed:
                    descend(classes, subzone, scratch.prices, False, solution.seeds[index:])
                _keep_results(solution, subzone, index)
            before = excess
            excess = _excess(solution, level, subzones)
            if excess <= NO_COST or (trades and (len(subzones) == 1 or excess > before - NO_COST)):
                break
        _lend(headroom, level.later, solution.copies[:0], -1)
        _repay(classes, solution, level.later, zone_end, solution.seeds[zone_start:])
        if level.metric.first == 0 and not level.is_crossed:
            _finish(classes, solution, level, scratch, subzones)
        _pass_on_rounding(solution.goals, solution.target_of[subzones[0]], level)


@inlined
def _is_settled(solution: WholeSolution, level: TierSearch, subzones: Ints) -> bool:
    """Tell whether a zone is at its own aims, and the levels below it are as good as can be had."""
    for category in range(level.metric.first, level.end):
        goal = solution.goals[solution.target_of[subzones[0], category]]
        if abs(goal.result - goal.aim) > NO_COST:
            return False
    return _excess(solution, level, subzones) <= NO_COST


@helper
def _finish(
    classes: Classes, solution: WholeSolution, level: TierSearch, scratch: RepairScratch, subzones: Ints
) -> None:
    """Try every swap in every subzone of a coarsest zone, until none lowers the cost."""
    excess = _excess(solution, level, subzones)
    unchanged = 0  # subzones in a row
    turn = 0
    while excess > NO_COST and unchanged < len(subzones):
        index = subzones[turn % len(subzones)]
        _copy_goals(solution, level, scratch.goals, index, 1.0, True)
        cost = total_cost(scratch.goals)
        allowed = max(cost - excess, 0.0) + NO_COST
        more = solution.headroom.more[solution.headroom.lot_of[index]]
        fewer = solution.headroom.fewer[solution.headroom.lot_of[index]]
        copies = solution.copies[index]
        subzone = Subzone(scratch.goals, copies, solution.weights[index], more, fewer, solution.surplus, allowed)
        descend(classes, subzone, scratch.prices, True, solution.seeds[index:])
        _keep_results(solution, subzone, index)
        gain = cost - total_cost(scratch.goals)
        excess -= gain
        unchanged = 1 if gain > NO_CHANGE * (1 + cost) else unchanged + 1
        turn += 1


@inlined
def _keep_results(solution: WholeSolution, subzone: Subzone, index: int) -> None:
    for category in range(len(subzone.goals)):
        solution.goals[solution.target_of[index, category]].result = subzone.goals[category].result


@inlined
def _helpers(round_: int, subzones: int) -> int:
    if round_ == SHARING_ROUND:
        return subzones
    return min(subzones, TRADERS if round_ >= FIRST_TRADING_ROUND else HELPERS)


@inlined
def _patience(round_: int, turn: int, alone: bool, allowed: float) -> int:
    if round_ == SHARING_ROUND:
        return 0
    if allowed > CONFLICT or turn >= HELPERS:
        return PATIENCE_IN_CONFLICT
    return PATIENCE_ALONE if alone else PATIENCE


@helper
def _lend(headroom: Headroom, later: Ints, searched: Codes, sign: int) -> None:
    """Widen the headroom of the one lot, or with ``sign`` -1 take that back. The ``searched`` subzones cease to be
    later."""
    for class_ in range(len(later)):
        for subzone in range(len(searched)):
            later[class_] -= searched[subzone, class_]
        headroom.more[0, class_] += sign * min(later[class_], LOAN)
        headroom.fewer[0, class_] += sign * min(later[class_], LOAN)


@helper
def _repay(classes: Classes, solution: WholeSolution, later: Ints, first_later: int, rng: Seeds) -> None:
    """Restore the bounds by swaps in the later subzones, or failing that in any."""
    more = solution.headroom.more[0]
    fewer = solution.headroom.fewer[0]
    for first in (first_later, 0):
        weights = solution.weights[first:]
        copies = solution.copies[first:]
        for class_ in range(len(later)):
            while more[class_] < 0 or fewer[class_] < 0:
                subzone, leaver, newcomer = move_copy(weights, copies, class_, more, fewer, rng)
                if subzone < 0:
                    break
                targets = solution.target_of[first + subzone]
                for changed, count in ((leaver, -1), (newcomer, 1)):
                    later[changed] += count * (first + subzone >= first_later)
                    for i in range(classes.starts[changed], classes.starts[changed + 1]):
                        solution.goals[targets[classes.categories[i]]].result += count * classes.amounts[i]


@inlined
def _take_on_rounding(goals: Array, targets: Codes, level: TierSearch) -> None:
    """Each zone makes up for how the decimal targets before it were rounded, so that their sums hold."""
    for category in range(level.metric.first, level.end):
        goal = goals[targets[category]]
        if not math.isnan(goal.decimal):
            wanted = goal.aim + level.carried[category]
            goal.aim = min(max(wanted, goal.low - BEYOND_ROUNDING), goal.high + BEYOND_ROUNDING)


@inlined
def _pass_on_rounding(goals: Array, targets: Codes, level: TierSearch) -> None:
    for category in range(level.metric.first, level.end):
        goal = goals[targets[category]]
        if not math.isnan(goal.decimal):
            goal.aim = min(max(goal.result, goal.low), goal.high)
            level.carried[category] += goal.decimal - goal.aim


@inlined
def _copy_goals(
    solution: WholeSolution, level: TierSearch, goals: Array, index: int, fraction: float, trades: bool
) -> float:
    """Ask a subzone to make up a ``fraction`` of its zone's miss, and return the cost that it is allowed.

    If it ``trades``, it may do so at a cost to its lower levels.
    """
    targets = solution.target_of[index]
    allowed = NO_COST
    for category in range(level.metric.first, len(targets)):
        goals[category] = solution.goals[targets[category]]
        goal = goals[category]
        if category < level.end:
            goal.aim = goal.result + fraction * (goal.aim - goal.result)
            if not trades:
                goal.price *= SET_ASIDE
                goal.allowed *= SET_ASIDE
        allowed += goal.allowed
    # The levels above come later. In a conflict they may not move further from their aims, since the fit may have
    # chosen this miss for their sake.
    for category in range(level.metric.first):
        goals[category] = solution.goals[targets[category]]
        goal = goals[category]
        goal.low = min(goal.result, goal.aim - ROUNDING_ERROR)
        goal.high = max(goal.result, goal.aim + ROUNDING_ERROR)
        if allowed <= CONFLICT or math.isnan(goal.aim):
            goal.price = goal.low = goal.high = 0
        elif not trades:
            goal.price *= SET_ASIDE
    return allowed


@helper
def _excess(solution: WholeSolution, level: TierSearch, subzones: Ints) -> float:
    """Return how much more a zone's subzones cost than their fractional weights, in its categories and those below."""
    excess = 0.0
    for subzone in subzones:
        for category in range(level.metric.first, solution.target_of.shape[1]):
            if level.is_first[subzone, category]:
                goal = solution.goals[solution.target_of[subzone, category]]
                excess += cost_at(goal, goal.result) - goal.allowed
    return excess
