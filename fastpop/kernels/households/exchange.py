"""Improves households by exchanging their members. The cost is Pearson's chi-square, plus that of unlikely ages.

Two *peers* (persons) may trade seats, each taking the other's role. The persons in two *kin* seats may trade too,
each keeping their role, if both recipes allow. The caller defines both so that the counts it has met stay met.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Ints, Seeds
from fastpop.kernels.core.grouping import group_rows
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import below, uniform
from fastpop.kernels.households.seats import HEAD, IMPLAUSIBLE, PARTNER, Aims, People, Seating, list_cells

TRIES = 6  # for a member whose cell has too many
IMPLAUSIBLE_TRIES = 48
MAX_SWEEPS = 80
PATIENCE = 12  # sweeps that mend no implausible member
NEGLIGIBLE = 0.002  # a cost for each seat
HOTTEST = 1.0
COLDEST = 0.005


class Sets(NamedTuple):
    of: Codes  # each item's set
    items: Codes  # in order of set
    starts: Ints  # (sets + 1)


class Trades(NamedTuple):
    peers: Sets  # of persons
    kin: Sets  # of seats; may be empty
    enough: float  # the tables are left once a sweep gains less than this share of their cost
    anneal: int  # the first sweeps, which try every member and may go uphill


class _Search(NamedTuple):
    rng: Seeds
    cells: Codes  # scratch
    seat_of: Codes  # (persons)


@kernel
def exchange(seating: Seating, people: People, aims: Aims, trades: Trades, rng: Seeds) -> None:
    """``aims.surplus`` comes in as minus the targets."""
    seats = len(seating.person)
    largest = 1
    for h in range(len(seating.recipe)):
        largest = max(largest, seating.starts[h + 1] - seating.starts[h])
    cells = np.empty(4 * largest * (len(aims.roles) + 2) + 2, np.int32)
    seat_of = np.empty(seats, np.int32)
    for seat in range(seats):
        seat_of[seating.person[seat]] = seat
    for h in range(len(seating.recipe)):
        for cell in cells[: list_cells(seating, people, aims, h, -1, cells, 0)[0]]:
            aims.surplus[cell] += 1
    _search(seating, people, aims, trades, _Search(rng, cells, seat_of))


@helper
def _search(seating: Seating, people: People, aims: Aims, trades: Trades, search: _Search) -> None:
    enough = trades.enough
    anneal = trades.anneal
    rng, cells, seat_of = search
    slow = 0
    idle = 0
    fewest = len(seat_of) + 1
    for sweep in range(anneal + MAX_SWEEPS):
        heat = HOTTEST * (COLDEST / HOTTEST) ** (sweep / anneal) if sweep < anneal else 0.0
        cost = 0.0
        gain = 0.0
        implausible = 0
        for cell in range(len(aims.surplus)):
            cost += aims.weights[cell] * aims.surplus[cell] ** 2
        for seat in range(len(seat_of)):
            n, own = list_cells(seating, people, aims, seating.household[seat], seat, cells, 0)
            tries = TRIES if own > 0 or heat > 0 else 0
            for i in range(n):
                tries = TRIES if aims.surplus[cells[i]] > 0.5 else tries
            if own >= IMPLAUSIBLE:
                tries = IMPLAUSIBLE_TRIES
                implausible = implausible + 1
            elif slow >= 2:
                continue
            else:
                cost += own
            for _ in range(tries):
                mover = seat if uniform(rng) < 0.7 else seating.starts[seating.household[seat]]
                change = _try(seating, people, aims, trades, search, mover, heat)
                if change < -1e-9:
                    gain -= change if change > -0.5 * IMPLAUSIBLE else 0.0
                    break
        if heat == 0:
            slow = slow + 1 if gain <= enough * max(cost, NEGLIGIBLE * len(seat_of)) or slow >= 2 else 0
            idle, fewest = (0, implausible) if implausible < fewest else (idle + 1, fewest)
            if slow >= 2 and (implausible == 0 or idle >= PATIENCE):
                return


@inlined
def _draw(rng: Seeds, sets: Sets, item: int) -> int:
    first = sets.starts[sets.of[item]]
    return sets.items[first + below(rng, sets.starts[sets.of[item] + 1] - first)]


@inlined
def _may_become(seating: Seating, seat: int, new: int) -> bool:
    h = seating.household[seat]
    old = seating.role[seat]
    olds = news = 0
    for role in seating.role[seating.starts[h] : seating.starts[h + 1]]:
        olds += role == old
        news += role == new
    return olds > seating.limits[seating.recipe[h], old, 0] and news < seating.limits[seating.recipe[h], new, 1]


@inlined
def _trade(seating: Seating, seat_of: Codes, i: int, j: int, count: int, roles_too: bool) -> None:
    for k in range(count):
        a, b = seating.person[i + k], seating.person[j + k]
        seating.person[i + k] = b
        seating.person[j + k] = a
        seat_of[a] = j + k
        seat_of[b] = i + k
    if roles_too:
        seating.role[i], seating.role[j] = seating.role[j], seating.role[i]


@inlined
def _try(seating: Seating, people: People, aims: Aims, trades: Trades, search: _Search, i: int, heat: float) -> float:
    """Try one exchange for seat i, and return the change in cost; 0 if it is not made."""
    peers = trades.peers
    kin = trades.kin
    rng, cells, seat_of = search
    by_kin = len(kin.of) > 0 and uniform(rng) < 0.5
    j = _draw(rng, kin, i) if by_kin else seat_of[_draw(rng, peers, seating.person[i])]
    g = seating.household[i]
    h = seating.household[j]
    count = 1
    if i == j or (by_kin and g == h):
        return 0.0
    if (
        by_kin
        and seating.role[i] != seating.role[j]
        and not (_may_become(seating, i, seating.role[j]) and _may_become(seating, j, seating.role[i]))
    ):
        return 0.0
    both_couples = (
        i + 1 < seating.starts[g + 1]
        and j + 1 < seating.starts[h + 1]
        and seating.role[i + 1] == seating.role[j + 1] == PARTNER
    )
    if both_couples and seating.role[i] == seating.role[j] == HEAD and uniform(rng) < 0.5:
        count += (
            kin.of[i + 1] == kin.of[j + 1]
            if by_kin
            else peers.of[seating.person[i + 1]] == peers.of[seating.person[j + 1]]
        )
    whole = g == h or min(seating.role[i], seating.role[j]) <= PARTNER or len(aims.birth_cells) > 0

    n = 0
    old = 0
    change = 0.0
    for after in range(2):
        for side in range(1 + (g != h)):
            n, cost = list_cells(seating, people, aims, h if side else g, -1 if whole else j if side else i, cells, n)
            change += cost if after else -cost
        if not after:
            old = n
            _trade(seating, seat_of, i, j, count, by_kin)
    for k in range(n):
        sign = -1.0 if k < old else 1.0
        change += aims.weights[cells[k]] * (2 * sign * aims.surplus[cells[k]] + 1)
        aims.surplus[cells[k]] += sign
    if change <= 1e-9 or (heat > 0 and uniform(rng) < math.exp(-change / heat)):
        return change
    for k in range(n):
        aims.surplus[cells[k]] += 1.0 if k < old else -1.0
    _trade(seating, seat_of, i, j, count, by_kin)
    return 0.0


def make_sets(of: Codes) -> Sets:
    return Sets(of.astype(np.int32), *group_rows(of, int(of.max(initial=0)) + 1))
