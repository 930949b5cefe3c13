"""Rounding cell by cell can take a class past the bound on its sum over the cells of a lot. This brings it back."""

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, uniform
from fastpop.kernels.integerize.state import Room


@kernel
def restore_bounds(room: Room, lot_starts: Ints, weights: Floats, seeds: Seeds, copies: Codes) -> None:
    """Swap ``copies`` (cells, classes) until no room is negative. ``lot_starts`` and ``seeds`` are in cells."""
    for lot in range(len(lot_starts) - 1):
        first, end = lot_starts[lot], lot_starts[lot + 1]
        more, fewer, rng = room.more[lot], room.fewer[lot], seeds[first:]
        for class_ in range(len(more)):
            if more[class_] < 0:
                _move_copies(weights[first:end], copies[first:end], class_, 1, more, fewer, rng)
            elif fewer[class_] < 0:
                _move_copies(weights[first:end], copies[first:end], class_, -1, fewer, more, rng)


@helper
def _move_copies(weights: Floats, copies: Codes, class_: int, sign: int, room: Ints, other: Ints, rng: Seeds) -> None:
    """Take copies from a class that has too many (``sign`` 1), or give some to one that has too few (-1)."""
    start = below(rng, len(copies))
    for rounded_that_way in (True, False):
        for turn in range(len(copies)):
            cell = (start + turn) % len(copies)
            while room[class_] < 0 and copies[cell, class_] >= sign:
                if rounded_that_way and sign * (copies[cell, class_] - weights[cell, class_]) <= 0:
                    break
                partner = _draw_partner(weights[cell], copies[cell], class_, sign, room, rng)
                if partner < 0:
                    break
                for changed, count in ((class_, -sign), (partner, sign)):
                    copies[cell, changed] += count
                    room[changed] -= sign * count
                    other[changed] += sign * count


@helper
def _draw_partner(weights: Floats, copies: Codes, class_: int, sign: int, room: Ints, rng: Seeds) -> int:
    """Draw a class with room that was rounded the other way, or else take the nearest to that; -1 if none has room.

    The draw is among the next classes, which are the most alike.
    """
    left = uniform(rng)
    best, best_lack = -1, 0.0
    for turn in range(1, len(copies)):
        partner = class_ + turn - (len(copies) if class_ + turn >= len(copies) else 0)
        if room[partner] <= 0 or copies[partner] + sign < 0:
            continue
        lack = sign * (weights[partner] - copies[partner])
        left -= max(lack, 0.0)
        if left < 0:
            return partner
        if best < 0 or lack > best_lack:
            best, best_lack = partner, lack
    return best
