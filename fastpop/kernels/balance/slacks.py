"""The interior-point method's variables for the misses u and v of targets, and for the slacks f and g of bounds.

Each is a *pair* of (10): a primal value and a dual one, both positive, whose product a step brings to τ. Equation
numbers and symbols are those of ``docs/mathematics.md``.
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
            ("centring", np.float64),  # τ
            ("barrier_weight", np.float64),  # ω; 0 if the pair is not in use
            ("sign", np.float64),  # 1 for a shortfall or a lower bound, -1 for an excess or an upper bound
            ("limit", np.float64),  # a miss's price P w, or the bound
            ("scale", np.float64),  # κ of (4): the miss that counts as large; infinite to ignore the shape
            ("surcharge", np.float64),  # ε / w
        ],
    )
)


@inlined
def marginal_cost(miss: Record) -> tuple[float, float]:
    """Return φ' of (4), and φ''."""
    whole = miss.primal + miss.scale
    fraction = miss.primal / whole
    return miss.limit * (1 + miss.surcharge * fraction), miss.limit * miss.surcharge * (1 - fraction) / whole


@inlined
def miss_response(miss: Record, multiplier: float) -> tuple[float, float]:
    """Return the free step d and the scaling D of (12)."""
    cost, rise = marginal_cost(miss)
    scaling = miss.primal / (miss.dual + miss.primal * rise)
    return scaling * (miss.centring / miss.primal - cost + miss.sign * multiplier), scaling


@inlined
def step_miss(miss: Record, multiplier: float, multiplier_step: float) -> None:
    """The miss's step (12), and its dual's from the linearised (9)."""
    cost, rise = marginal_cost(miss)
    free_step, scaling = miss_response(miss, multiplier)
    miss.primal_step = free_step + scaling * miss.sign * multiplier_step
    miss.dual_step = cost + rise * miss.primal_step - miss.sign * (multiplier + multiplier_step) - miss.dual


@inlined
def slack_response(slack: Record, total: float) -> tuple[float, float]:
    """Return one bound's part of j, and of K, in (13). ``total`` is B x."""
    if slack.barrier_weight == 0:
        return 0.0, 0.0
    return slack.limit - total + slack.sign * slack.centring / slack.dual, slack.dual / slack.primal


@helper
def step_slacks(lower: Record, upper: Record, total: float, change: float, bound_step: float) -> None:
    """Divide Δh between a class's two bounds by (13), given the ``change`` B Δx."""
    nearer, further = (
        (lower, upper) if slack_response(lower, total)[1] > slack_response(upper, total)[1] else (upper, lower)
    )
    if further.barrier_weight > 0:
        wanted, bound_scaling = slack_response(further, total)
        further.dual_step = further.sign * bound_scaling * (wanted - change)
        further.primal_step = further.sign * (total + change - further.limit) - further.primal
    if nearer.barrier_weight > 0:  # the same formula would magnify rounding errors here
        nearer.dual_step = nearer.sign * bound_step + further.dual_step
        nearer.primal_step = (nearer.centring - nearer.primal * nearer.dual_step) / nearer.dual - nearer.primal


@helper
def advance_pairs(pairs: Array, length: float) -> float:
    """Take the step, and return the sum of the products."""
    gap = 0.0
    for pair in pairs:
        if pair.barrier_weight > 0:
            pair.primal += length * pair.primal_step
            pair.dual += length * pair.dual_step
            pair.centring = 0
            gap += pair.primal * pair.dual
    return gap


@helper
def measure_pairs(pairs: Array) -> tuple[float, float]:
    """Return the steepest fall of a value, relative to itself, and the sum of the products of the steps."""
    fall = cross = 0.0
    for pair in pairs:
        if pair.barrier_weight > 0:
            fall = max(fall, max(-pair.primal_step / pair.primal, -pair.dual_step / pair.dual))
            cross += pair.primal_step * pair.dual_step
    return math.inf if math.isnan(cross) else fall, cross


@helper
def recentre_pairs(pairs: Array, barrier: float) -> None:
    """Set τ for the corrector (17)."""
    for pair in pairs:
        pair.centring = barrier * pair.barrier_weight - pair.primal_step * pair.dual_step
