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
from fastpop.kernels.households.seats import HEAD, IMPLAUSIBLE, PARTNER, Aims, Homes, People, list_cells

TRIES = 6  # for a member whose cell has too many
IMPLAUSIBLE_TRIES = 48
MAX_SWEEPS = 80
PATIENCE = 12  # sweeps that mend no implausible member
NEGLIGIBLE = 0.002  # a cost for each seat
HOTTEST, COLDEST = 1.0, 0.005


class Sets(NamedTuple):
    of: Codes  # each item's set
    items: Codes  # in order of set
    starts: Ints  # (sets + 1)


@kernel
def exchange(
    homes: Homes, people: People, aims: Aims, peers: Sets, kin: Sets, enough: float, anneal: int, rng: Seeds
) -> None:
    """``aims.surplus`` comes in as minus the targets. The tables are left once a sweep gains less than the share
    ``enough`` of their cost. The first ``anneal`` sweeps try every member, and may go uphill."""
    seats, largest = len(homes.person), 1
    for h in range(len(homes.recipe)):
        largest = max(largest, homes.starts[h + 1] - homes.starts[h])
    cells, seat_of = np.empty(4 * largest * (len(aims.roles) + 2) + 2, np.int32), np.empty(seats, np.int32)
    for seat in range(seats):
        seat_of[homes.person[seat]] = seat
    for h in range(len(homes.recipe)):
        for cell in cells[: list_cells(homes, people, aims, h, -1, cells, 0)[0]]:
            aims.surplus[cell] += 1
    _search(homes, people, aims, peers, kin, enough, anneal, rng, cells, seat_of)


@helper
def _search(
    homes: Homes, people: People, aims: Aims, peers: Sets, kin: Sets, enough: float, anneal: int, rng: Seeds,
    cells: Codes, seat_of: Codes,
) -> None:  # fmt: skip
    slow, idle, fewest = 0, 0, len(seat_of) + 1
    for sweep in range(anneal + MAX_SWEEPS):
        heat = HOTTEST * (COLDEST / HOTTEST) ** (sweep / anneal) if sweep < anneal else 0.0
        cost, gain, implausible = 0.0, 0.0, 0
        for cell in range(len(aims.surplus)):
            cost += aims.weights[cell] * aims.surplus[cell] ** 2
        for seat in range(len(seat_of)):
            n, own = list_cells(homes, people, aims, homes.home[seat], seat, cells, 0)
            tries = TRIES if own > 0 or heat > 0 else 0
            for i in range(n):
                tries = TRIES if aims.surplus[cells[i]] > 0.5 else tries
            if own >= IMPLAUSIBLE:
                tries, implausible = IMPLAUSIBLE_TRIES, implausible + 1
            elif slow >= 2:
                continue
            else:
                cost += own
            for _ in range(tries):
                mover = seat if uniform(rng) < 0.7 else homes.starts[homes.home[seat]]
                change = _try(homes, people, aims, peers, kin, mover, heat, rng, cells, seat_of)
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
def _may_become(homes: Homes, seat: int, new: int) -> bool:
    h, old = homes.home[seat], homes.role[seat]
    olds = news = 0
    for role in homes.role[homes.starts[h] : homes.starts[h + 1]]:
        olds += role == old
        news += role == new
    return olds > homes.limits[homes.recipe[h], old, 0] and news < homes.limits[homes.recipe[h], new, 1]


@inlined
def _trade(homes: Homes, seat_of: Codes, i: int, j: int, count: int, roles_too: bool) -> None:
    for k in range(count):
        a, b = homes.person[i + k], homes.person[j + k]
        homes.person[i + k], homes.person[j + k], seat_of[a], seat_of[b] = b, a, j + k, i + k
    if roles_too:
        homes.role[i], homes.role[j] = homes.role[j], homes.role[i]


@inlined
def _try(
    homes: Homes, people: People, aims: Aims, peers: Sets, kin: Sets, i: int, heat: float, rng: Seeds, cells: Codes,
    seat_of: Codes,
) -> float:  # fmt: skip
    """Try one exchange for seat i, and return the change in cost; 0 if it is not made."""
    by_kin = len(kin.of) > 0 and uniform(rng) < 0.5
    j = _draw(rng, kin, i) if by_kin else seat_of[_draw(rng, peers, homes.person[i])]
    g, h, count = homes.home[i], homes.home[j], 1
    if i == j or (by_kin and g == h):
        return 0.0
    if (
        by_kin
        and homes.role[i] != homes.role[j]
        and not (_may_become(homes, i, homes.role[j]) and _may_become(homes, j, homes.role[i]))
    ):
        return 0.0
    both_couples = (
        i + 1 < homes.starts[g + 1]
        and j + 1 < homes.starts[h + 1]
        and homes.role[i + 1] == homes.role[j + 1] == PARTNER
    )
    if both_couples and homes.role[i] == homes.role[j] == HEAD and uniform(rng) < 0.5:
        count += (
            kin.of[i + 1] == kin.of[j + 1] if by_kin else peers.of[homes.person[i + 1]] == peers.of[homes.person[j + 1]]
        )
    whole = g == h or min(homes.role[i], homes.role[j]) <= PARTNER or len(aims.birth_cells) > 0

    n, old, change = 0, 0, 0.0
    for after in range(2):
        for side in range(1 + (g != h)):
            n, cost = list_cells(homes, people, aims, h if side else g, -1 if whole else j if side else i, cells, n)
            change += cost if after else -cost
        if not after:
            old = n
            _trade(homes, seat_of, i, j, count, by_kin)
    for k in range(n):
        sign = -1.0 if k < old else 1.0
        change += aims.weights[cells[k]] * (2 * sign * aims.surplus[cells[k]] + 1)
        aims.surplus[cells[k]] += sign
    if change <= 1e-9 or (heat > 0 and uniform(rng) < math.exp(-change / heat)):
        return change
    for k in range(n):
        aims.surplus[cells[k]] += 1.0 if k < old else -1.0
    _trade(homes, seat_of, i, j, count, by_kin)
    return 0.0


def make_sets(of: Codes) -> Sets:
    return Sets(of.astype(np.int32), *group_rows(of, int(of.max(initial=0)) + 1))
