"""One zone's persons as counts by class, and draws from them.

A *pool* holds the persons whom the recipes cannot tell apart. A *kind* holds those whom the age tables cannot. A
*class* lies within one pool and one kind.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, pick, pick_count
from fastpop.kernels.households.seats import CHILD, HEAD, OTHER


class Classes(NamedTuple):
    starts: Ints  # (pools + 1) classes are in order of pool
    pool: Codes  # (classes)
    kind: Codes
    youngest: Codes
    oldest: Codes


@kernel
def draw_members(
    classes: Classes, left: Ints, starts: Ints, roles: Codes, odds: Floats, broods: Floats, rng: Seeds, seated: Codes
) -> None:
    """Replace each seat's pool in ``seated`` by a class, drawn in proportion to those ``left`` times their odds.

    ``odds`` (roles, kinds, kinds) are by the head's kind and the member's; ``broods`` (kinds) are those of a parent.
    Households with children go first, since few heads suit them.
    """
    _draw_members(classes, left, starts, roles, odds, broods, rng, seated, np.empty(len(left)))


@helper
def _draw_members(
    classes: Classes, left: Ints, starts: Ints, roles: Codes, odds: Floats, broods: Floats, rng: Seeds, seated: Codes,
    weights: Floats,
) -> None:  # fmt: skip
    for families in (True, False):
        for h in range(len(starts) - 1):
            head, end = starts[h], starts[h + 1]
            if families != (roles[min(head + 1, end - 1)] == CHILD or roles[min(head + 2, end - 1)] == CHILD):
                continue
            for seat in range(head, end):
                first, last, role = classes.starts[seated[seat]], classes.starts[seated[seat] + 1], roles[seat]
                own, kinds = left[first:last], classes.kind[first:last]
                if role == OTHER or (role == HEAD and not families):
                    chosen = pick_count(rng, own)
                else:
                    by_kind, total = broods if role == HEAD else odds[role, classes.kind[seated[head]]], 0.0
                    for c in range(len(own)):
                        weights[c] = own[c] * by_kind[kinds[c]]
                        total += weights[c]
                    chosen = pick(rng, weights[: len(own)], total)
                seated[seat] = first + chosen
                own[chosen] -= 1


@kernel
def name_members(seated: Codes, by_class: Codes, starts: Ints, rng: Seeds, persons: Codes) -> None:
    """Give each seat a random person of its class. ``persons`` ends with those who have no seat."""
    ends = starts[1:].copy()
    for seat in range(len(seated)):
        c = seated[seat]
        at = starts[c] + below(rng, ends[c] - starts[c])
        ends[c] -= 1
        persons[seat], by_class[at] = by_class[at], by_class[ends[c]]
    seat = len(seated)
    for c in range(len(ends)):
        for at in range(starts[c], ends[c]):
            persons[seat], seat = by_class[at], seat + 1
