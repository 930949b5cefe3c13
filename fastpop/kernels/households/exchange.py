"""Improves households by letting two *peers* trade seats.

The caller says who are peers, so that the counts which it has met stay met.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel, wide
from fastpop.kernels.core.random import below, uniform
from fastpop.kernels.households.costs import IMPLAUSIBLE, ODD, Aims, is_counted, judge, list_cells
from fastpop.kernels.households.norms import Norms
from fastpop.kernels.households.seats import (
    CHILD,
    HEAD,
    People,
    Seating,
    Sets,
    in_order_of,
    make_sets,
    partner_of,
    swap_persons,
)

TRIES = 6  # in a sweep, for a member whose cell has too many, or whose household is odd
IMPLAUSIBLE_TRIES = 48, 400  # the fewer such households are left, the more tries each gets
NEAR_TRIES = 24  # after which any peer is as likely
LEAST_MEND = 0.9  # a year nearer to a limit, or about that
MAX_SWEEPS = 80
SLOW_SWEEPS = 2  # in a row, after which the tables are left
ODD_PATIENCE = 2  # sweeps in which no odd household is mended
PATIENCE = 12  # sweeps that mend no implausible household
PEER_DRAWS = 4  # for a peer whose cell has too many as well, since both then gain
OWN_MOVE = 0.5  # the chance that the member at fault moves, and not a parent
NEGLIGIBLE = 0.002  # a cost for each seat
NOISE = 1e-9
HOTTEST = 1.0
COLDEST = 0.005


class Trades(NamedTuple):
    peer_of: Codes  # (persons) each one's set
    enough: float  # a sweep is slow if it gains less than this share of the cost
    persistence: int  # a cell is left for a sweep once this many more members than its surplus have failed in a row
    anneal: int  # the first sweeps, which try every member and may go uphill


class _ExchangeSearch(NamedTuple):
    seating: Seating
    people: People
    norms: Norms
    aims: Aims
    rng: Seeds
    persistence: int
    peer_of: Codes
    peers: Sets  # each in order of age
    rank: Codes  # (persons) in `peers.items`
    seat_of: Codes  # (persons)
    costs: Floats  # (households)
    twins: Codes  # (households)
    excess_twins: Ints  # (1) over the natural number
    failures: Codes  # (cells) members in a row for whom no trade was found
    cells: Codes  # scratch


@kernel
def exchange(seating: Seating, people: People, norms: Norms, aims: Aims, trades: Trades, rng: Seeds) -> None:
    """``aims.surplus`` comes in as minus the targets."""
    persons = len(seating.person)
    households = len(seating.starts) - 1
    largest = 1
    for household in range(households):
        largest = max(largest, seating.starts[household + 1] - seating.starts[household])
    search = _ExchangeSearch(
        seating=seating,
        people=people,
        norms=norms,
        aims=aims,
        rng=rng,
        persistence=trades.persistence,
        peer_of=trades.peer_of,
        peers=make_sets(in_order_of(people.youngest), trades.peer_of),
        rank=np.empty(persons, np.int32),
        seat_of=np.empty(persons, np.int32),
        costs=np.empty(households),
        twins=np.empty(households, np.int32),
        excess_twins=np.zeros(1, np.int64),
        failures=np.empty(len(aims.surplus), np.int32),
        cells=np.empty(4 * largest * (len(aims.roles) + 1), np.int32),  # two households, before and after
    )
    _take_stock(search)
    _search(search, trades.enough, trades.anneal)


@helper
def _take_stock(search: _ExchangeSearch) -> None:
    seating = search.seating
    children = 0
    for seat in range(len(seating.person)):
        search.seat_of[seating.person[seat]] = seat
        search.rank[search.peers.items[seat]] = seat
        children += seating.role[seat] == CHILD
    search.excess_twins[0] = -int(children * search.norms.twins + uniform(search.rng))
    for household in range(len(search.costs)):
        judgement = judge(seating, search.people, search.norms, search.aims, household)
        search.costs[household] = judgement.cost
        search.twins[household] = judgement.twins
        search.excess_twins[0] += judgement.twins
        first = seating.starts[household]
        count = list_cells(seating, search.people, search.aims, first, seating.starts[household + 1], search.cells, 0)
        for i in range(count):
            search.aims.surplus[search.cells[i]] += 1


@helper
def _search(search: _ExchangeSearch, enough: float, anneal: int) -> None:
    """Follow the tables until that is slow, and mend what is odd, and last what is implausible, while any gives way."""
    seats = len(search.seat_of)
    slow = idle = idle_with_odd = 0
    fewest = seats + 1
    for sweep in range(anneal + MAX_SWEEPS):
        heat = HOTTEST * (COLDEST / HOTTEST) ** (sweep / anneal) if sweep < anneal else 0.0
        least_cost = IMPLAUSIBLE if idle_with_odd >= ODD_PATIENCE else ODD
        before = 0.0
        if slow < SLOW_SWEEPS:
            before = _soft_cost(search)
            least_cost = NOISE
            _follow_tables(search, heat)
        implausible, mended = _mend(search, least_cost, 2 * len(search.costs) // max(fewest, 1))
        if heat > 0:
            continue
        idle_with_odd = 0 if mended > 0 and least_cost < IMPLAUSIBLE else idle_with_odd + 1
        if slow < SLOW_SWEEPS:
            is_slow = before - _soft_cost(search) <= enough * max(before, NEGLIGIBLE * seats)
            slow = slow + 1 if is_slow else 0
        idle = 0 if implausible < fewest else idle + 1
        fewest = min(fewest, implausible)
        if slow >= SLOW_SWEEPS and idle_with_odd >= ODD_PATIENCE and (implausible == 0 or idle >= PATIENCE):
            return


@helper
def _soft_cost(search: _ExchangeSearch) -> float:
    total = 0.0
    for cell in range(len(search.aims.surplus)):
        total += search.aims.weights[cell] * search.aims.surplus[cell] ** 2
    for cost in search.costs:
        total += cost if cost < IMPLAUSIBLE else 0.0
    return total


@helper
def _follow_tables(search: _ExchangeSearch, heat: float) -> None:
    seating = search.seating
    seats = len(seating.person)
    if not len(search.aims.surplus) and heat == 0:
        return
    search.failures[:] = 0
    seat = below(search.rng, seats)
    for _ in range(seats):
        seat = seat + 1 if seat + 1 < seats else 0
        cell = _crowded_cell(search, seat) if is_counted(search.aims, seating.role[seat]) else -1
        if cell < 0 and heat == 0:
            continue
        has_gained = _find_trade(search, seat, wide(0), heat)
        if cell >= 0:
            search.failures[cell] = 0 if has_gained else search.failures[cell] + 1


@inlined
def _crowded_cell(search: _ExchangeSearch, seat: int) -> int:
    """Return a cell of the member that has too many, and is not given up for this sweep; or -1."""
    for i in range(list_cells(search.seating, search.people, search.aims, seat, seat + 1, search.cells, 0)):
        cell = search.cells[i]
        if search.aims.surplus[cell] > 0 and search.failures[cell] < search.persistence + search.aims.surplus[cell]:
            return wide(cell)
    return -1


@helper
def _mend(search: _ExchangeSearch, least_cost: float, tries: int) -> tuple[int, int]:
    """Try the households that cost at least so much, or have twins too many.

    Return how many were implausible, and how many have lost an oddity.
    """
    seating = search.seating
    implausible = mended = 0
    tries = min(max(tries, IMPLAUSIBLE_TRIES[0]), IMPLAUSIBLE_TRIES[1])
    for household in range(len(search.costs)):
        has_spare_twins = search.twins[household] > 0 and search.excess_twins[0] > 0 and least_cost < IMPLAUSIBLE
        if search.costs[household] < least_cost and not has_spare_twins:
            continue
        is_implausible = search.costs[household] >= IMPLAUSIBLE
        implausible += is_implausible
        culprit = judge(seating, search.people, search.norms, search.aims, household).culprit
        before = search.costs[household] + ODD * search.twins[household]
        _find_trade(search, wide(culprit), tries if is_implausible else wide(0), 0.0)
        mended += before - (search.costs[household] + ODD * search.twins[household]) > ODD - NOISE
    return implausible, mended


@helper
def _find_trade(search: _ExchangeSearch, seat: int, mending_tries: int, heat: float) -> bool:
    """Try to move a member, or else a parent, until that gains. Tell whether it has.

    In the first ``mending_tries``, a trade must bring a broken limit nearer, and not just pass it to another household.
    """
    household = search.seating.household[seat]
    goes_by_head = mending_tries == 0 and len(search.aims.roles) > 0  # such tables know nothing of a child's mother
    parents = 1 if goes_by_head or partner_of(search.seating, household) < 0 else 2
    for attempt in range(mending_tries + TRIES):
        mover = seat
        if uniform(search.rng) >= OWN_MOVE:
            mover = search.seating.starts[household] + below(search.rng, parents)
        if heat > 0:
            allowed = -heat * math.log(1 - uniform(search.rng))
        elif attempt < mending_tries:
            allowed = -LEAST_MEND
        else:
            allowed = NOISE if mending_tries > 0 else -NOISE
        another = _draw_seat(search, mover, attempt < NEAR_TRIES, PEER_DRAWS if goes_by_head and heat == 0 else wide(1))
        if another != mover and _try(search, mover, another, allowed):
            return True
    return False


@inlined
def _draw_peer(search: _ExchangeSearch, person: int, is_near: bool) -> int:
    """If ``is_near``, peers of about the same age are likelier, since they upset least."""
    first = search.peers.starts[search.peer_of[person]]
    count = search.peers.starts[search.peer_of[person] + 1] - first
    if not is_near:
        return search.peers.items[first + below(search.rng, count)]
    reach = 2 * uniform(search.rng) - 1
    step = 1 + int(reach * reach * (count // 2))
    at = search.rank[person] - first + (step if reach > 0 else -step)
    if at < 0:
        at += count
    elif at >= count:
        at -= count
    return search.peers.items[first + at]


@inlined
def _draw_seat(search: _ExchangeSearch, seat: int, is_near: bool, draws: int) -> int:
    """Return the seat of a peer."""
    another = seat
    for draws_left in range(draws - 1, -1, -1):
        another = wide(search.seat_of[_draw_peer(search, search.seating.person[seat], is_near)])
        if draws_left == 0 or not is_counted(search.aims, search.seating.role[seat]):
            break
        if _crowded_cell(search, another) >= 0:
            break
    return another


@inlined
def _seats_moved(search: _ExchangeSearch, one: int, another: int) -> int:
    """Two heads take their partners along every other time, if those are peers too."""
    seating = search.seating
    if seating.role[one] != HEAD or seating.role[another] != HEAD:
        return 1
    partner = partner_of(seating, seating.household[one])
    other_partner = partner_of(seating, seating.household[another])
    are_peers = partner >= 0 and other_partner >= 0 and search.peer_of[partner] == search.peer_of[other_partner]
    return 2 if are_peers and uniform(search.rng) < 0.5 else 1


@inlined
def _list_affected(search: _ExchangeSearch, one: int, another: int, count: int) -> int:
    """Append the cells that depend on the persons in two seats to the first ``count`` of ``search.cells``."""
    seating = search.seating
    are_housemates = seating.household[one] == seating.household[another]
    for seat in (one, another):
        first = seat
        end = seat + 1
        role = seating.role[seat]
        if are_housemates or role == HEAD or (role <= CHILD and len(search.aims.birth_cells)):
            first = seating.starts[seating.household[seat]]
            end = seating.starts[seating.household[seat] + 1]
        count = list_cells(seating, search.people, search.aims, first, end, search.cells, count)
        if are_housemates:
            break
    return count


@inlined
def _recount(search: _ExchangeSearch, first: int, end: int, step: float) -> float:
    """Add a step to some of the listed cells, and return the change in chi-square."""
    change = 0.0
    for i in range(first, end):
        cell = search.cells[i]
        change += search.aims.weights[cell] * (2 * step * search.aims.surplus[cell] + 1)
        search.aims.surplus[cell] += step
    return change


@inlined
def _try(search: _ExchangeSearch, one: int, another: int, allowed: float) -> bool:
    """Trade the persons in two seats, unless that costs more than is ``allowed``. Tell whether it gained."""
    seating = search.seating
    seats = _seats_moved(search, one, another)
    old = _list_affected(search, one, another, 0)
    swap_persons(seating, one, another, seats)
    new = _list_affected(search, one, another, old)
    in_tables = _recount(search, 0, old, -1.0) + _recount(search, old, new, 1.0)
    change = _rejudge(search, seating.household[one], seating.household[another], in_tables, allowed)
    if change > allowed:
        _recount(search, old, new, -1.0)
        _recount(search, 0, old, 1.0)
        swap_persons(seating, one, another, seats)
        return False
    for k in range(seats):
        search.seat_of[seating.person[one + k]] = one + k
        search.seat_of[seating.person[another + k]] = another + k
    return change < -NOISE


@inlined
def _rejudge(search: _ExchangeSearch, one: int, another: int, in_tables: float, allowed: float) -> float:
    """Return the whole change in cost after a trade between two households, and record it if it is allowed."""
    twins_before = search.twins[one]
    cost_before = search.costs[one]
    if another != one:
        twins_before += search.twins[another]
        cost_before += search.costs[another]
    excess = search.excess_twins[0]
    if in_tables - cost_before - ODD * min(twins_before, max(excess, 0)) > allowed:  # whatever the households become
        return np.inf
    first = judge(search.seating, search.people, search.norms, search.aims, one)
    second = judge(search.seating, search.people, search.norms, search.aims, another)
    twins = first.twins + (second.twins if another != one else 0)
    cost = first.cost + (second.cost if another != one else 0.0)
    new_excess = excess + twins - twins_before
    change = in_tables + cost - cost_before + ODD * (max(new_excess, 0) - max(excess, 0))
    if change <= allowed:
        search.excess_twins[0] = new_excess
        search.costs[one] = first.cost
        search.costs[another] = second.cost
        search.twins[one] = first.twins
        search.twins[another] = second.twins
    return change
