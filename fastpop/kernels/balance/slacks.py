"""The interior-point method's variables for the misses of targets, and for the room left under bounds.

Each is a *pair*: a primal value and a dual one, both positive, whose product a step brings to the pair's ``pull``.
"""

import math

import numpy as np

from fastpop.arrays import Array, Record
from fastpop.kernels.core.jit import helper, inlined

PAIR = np.dtype(
    (
        np.record,
        [
            ("primal", np.float64),
            ("dual", np.float64),
            ("primal_step", np.float64),
            ("dual_step", np.float64),
            ("pull", np.float64),
            ("share", np.float64),  # of the barrier; 0 if the pair is not in use
            ("sign", np.float64),  # 1 for a shortfall or a lower bound, -1 for an excess or an upper bound
            ("limit", np.float64),  # a miss's price, or the bound
            ("scale", np.float64),  # the miss that counts as large for the shape of its table; infinite to ignore it
            ("surcharge", np.float64),  # the share of its price by which a unit of so large a miss costs more
        ],
    )
)


@inlined
def marginal_cost(miss: Record) -> tuple[float, float]:
    """Return the cost of the next unit of miss, and how quickly that rises."""
    whole = miss.primal + miss.scale
    share = miss.primal / whole
    return miss.limit * (1 + miss.surcharge * share), miss.limit * miss.surcharge * (1 - share) / whole


@inlined
def miss_response(miss: Record, multiplier: float) -> tuple[float, float]:
    """Return the miss's step if its target's multiplier stays, and how that grows with the multiplier's step."""
    cost, rise = marginal_cost(miss)
    rate = miss.primal / (miss.dual + miss.primal * rise)
    return rate * (miss.pull / miss.primal - cost + miss.sign * multiplier), rate


@inlined
def step_miss(miss: Record, multiplier: float, multiplier_step: float) -> None:
    cost, rise = marginal_cost(miss)
    drift, rate = miss_response(miss, multiplier)
    miss.primal_step = drift + rate * miss.sign * multiplier_step
    miss.dual_step = cost + rise * miss.primal_step - miss.sign * (multiplier + multiplier_step) - miss.dual


@inlined
def room_response(room: Record, total: float) -> tuple[float, float]:
    """Return the change in a class's ``total`` weight that leaves this bound's multiplier as it is, and by how much
    the multiplier falls for each unit more."""
    if room.share == 0:
        return 0.0, 0.0
    return room.limit - total + room.sign * room.pull / room.dual, room.dual / room.primal


@helper
def step_rooms(lower: Record, upper: Record, total: float, change: float, shift_step: float) -> None:
    """Divide the step of a class's shift between its two bounds, given the ``change`` in its weight."""
    firm, loose = (lower, upper) if room_response(lower, total)[1] > room_response(upper, total)[1] else (upper, lower)
    if loose.share > 0:
        wanted, stiffness = room_response(loose, total)
        loose.dual_step = loose.sign * stiffness * (wanted - change)
        loose.primal_step = loose.sign * (total + change - loose.limit) - loose.primal
    if firm.share > 0:  # the same formula would magnify rounding errors here
        firm.dual_step = firm.sign * shift_step + loose.dual_step
        firm.primal_step = (firm.pull - firm.primal * firm.dual_step) / firm.dual - firm.primal


@helper
def advance_pairs(pairs: Array, length: float) -> float:
    """Take the step, and return the sum of the products."""
    gap = 0.0
    for pair in pairs:
        if pair.share > 0:
            pair.primal += length * pair.primal_step
            pair.dual += length * pair.dual_step
            pair.pull = 0
            gap += pair.primal * pair.dual
    return gap


@helper
def measure_pairs(pairs: Array) -> tuple[float, float]:
    """Return the steepest fall of a value, as a share of itself, and the sum of the products of the steps."""
    fall = cross = 0.0
    for pair in pairs:
        if pair.share > 0:
            fall = max(fall, max(-pair.primal_step / pair.primal, -pair.dual_step / pair.dual))
            cross += pair.primal_step * pair.dual_step
    return math.inf if math.isnan(cross) else fall, cross


@helper
def recentre_pairs(pairs: Array, barrier: float) -> None:
    for pair in pairs:
        pair.pull = barrier * pair.share - pair.primal_step * pair.dual_step
