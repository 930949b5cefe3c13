"""Brings classes back within the bounds on their sums over the subzones of a lot.

Rounding subzone by subzone can take a class past them. So can a search that borrows from the subzones still to be
searched, as it must where the bounds leave no headroom for a swap.
"""

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, uniform
from fastpop.kernels.integerize.state import Headroom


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
