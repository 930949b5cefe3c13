"""One zone's persons as counts by class, and draws from them.

A *pool* holds the persons whom the recipes cannot tell apart. A *kind* holds those whom the age tables cannot. A
*class* lies within one pool and one kind.
"""

from typing import Literal, NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import below, pick, pick_count
from fastpop.kernels.households.seats import CHILD, HEAD, OTHER

Distance = Literal["relative", "pearson"]


# Chi-square type selection (Barthélemy and Toint 2013).


@helper
def rise(made: float, wanted: float, pearson: bool) -> float:
    """Return what one more adds to (made - wanted)² over wanted², or over wanted in Pearson's form."""
    return (2 * (made - wanted) + 1) / (wanted if pearson else wanted * wanted)


@inlined
def _goes_first(rises: Floats, a: int, b: int) -> bool:
    return (rises[a], a) < (rises[b], b)


@helper
def _sift_down(heap: Codes, rises: Floats, at: int) -> None:
    while 2 * at + 1 < len(heap):
        child = 2 * at + 1
        if child + 1 < len(heap) and _goes_first(rises, heap[child + 1], heap[child]):
            child += 1
        if _goes_first(rises, heap[at], heap[child]):
            return
        heap[at], heap[child] = heap[child], heap[at]
        at = child


@kernel
def select_in_turn(wanted: Floats, pearson: bool, order: Codes) -> None:
    """Fill ``order`` with the type that adds least to the distance, the first of equals. Some type must be wanted."""
    heap = np.empty(len(wanted), np.int32)
    made = np.zeros(len(wanted))
    rises = np.zeros(len(wanted))
    count = 0
    for type_ in range(len(wanted)):
        if wanted[type_] > 0:
            heap[count] = type_
            rises[type_] = rise(0.0, wanted[type_], pearson)
            count = count + 1
    heap = heap[:count]
    for at in range(count // 2, -1, -1):
        _sift_down(heap, rises, at)
    for household in range(len(order)):
        order[household] = type_ = heap[0]
        made[type_] += 1
        rises[type_] = rise(made[type_], wanted[type_], pearson)
        _sift_down(heap, rises, 0)


class PersonClasses(NamedTuple):
    starts: Ints  # (pools + 1) classes are in order of pool
    pool: Codes  # (classes)
    kind: Codes
    youngest: Codes
    oldest: Codes


class DrawOdds(NamedTuple):
    members: Floats  # (roles, kinds, kinds) by the head's kind and the member's
    parents: Floats  # (kinds) of heading a household with children


class SeatPlan(NamedTuple):
    starts: Ints  # (households + 1) each household's run of seats, in order of role
    roles: Codes  # (seats)
    seated: Codes  # (seats) a pool, and once drawn a class


@kernel
def draw_members(classes: PersonClasses, left: Ints, plan: SeatPlan, odds: DrawOdds, rng: Seeds) -> None:
    """Replace each seat's pool by a class, drawn in proportion to those ``left`` times their odds."""
    _draw_members(classes, left, plan, odds, rng, np.empty(len(left)))


@helper
def _draw_members(
    classes: PersonClasses, left: Ints, plan: SeatPlan, odds: DrawOdds, rng: Seeds, weights: Floats
) -> None:
    for with_children in (True, False):  # those go first, since few heads suit them
        for household in range(len(plan.starts) - 1):
            head = plan.starts[household]
            end = plan.starts[household + 1]
            if with_children != _has_children(plan.roles, head, end):
                continue
            for seat in range(head, end):
                pool = plan.seated[seat]
                role = plan.roles[seat]
                first = classes.starts[pool]
                last = classes.starts[pool + 1]
                counts = left[first:last]
                if role == OTHER or (role == HEAD and not with_children):
                    chosen = pick_count(rng, counts)
                else:
                    by_kind = odds.parents if role == HEAD else odds.members[role, classes.kind[plan.seated[head]]]
                    chosen = _pick_by_kind(rng, counts, classes.kind[first:last], by_kind, weights)
                plan.seated[seat] = first + chosen
                counts[chosen] -= 1


@inlined
def _has_children(roles: Codes, head: int, end: int) -> bool:
    """A first child has the second seat or, after a partner, the third."""
    return roles[min(head + 1, end - 1)] == CHILD or roles[min(head + 2, end - 1)] == CHILD


@inlined
def _pick_by_kind(rng: Seeds, counts: Ints, kinds: Codes, by_kind: Floats, weights: Floats) -> int:
    total = 0.0
    for i in range(len(counts)):
        weights[i] = counts[i] * by_kind[kinds[i]]
        total += weights[i]
    return pick(rng, weights[: len(counts)], total)


@kernel
def name_members(seated: Codes, by_class: Codes, starts: Ints, rng: Seeds, persons: Codes) -> None:
    """Give each seat a random person of its class. ``persons`` ends with those who have no seat."""
    ends = starts[1:].copy()
    for seat in range(len(seated)):
        class_ = seated[seat]
        at = starts[class_] + below(rng, ends[class_] - starts[class_])
        ends[class_] -= 1
        persons[seat] = by_class[at]
        by_class[at] = by_class[ends[class_]]
    seat = len(seated)
    for class_ in range(len(ends)):
        for at in range(starts[class_], ends[class_]):
            persons[seat] = by_class[at]
            seat = seat + 1
