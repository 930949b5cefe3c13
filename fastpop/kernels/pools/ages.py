"""Whole ages within bands, household by household."""

import numpy as np

from fastpop.arrays import Codes, Flags, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import uniform
from fastpop.kernels.households.seats import CHILD, PARTNER, Homes, People

PARTNER_SPREAD = 8.0  # years: how far a partner's place in their band may lie from the head's place in theirs


@helper
def _at(point: float, low: int, high: int, tapers: bool) -> int:
    return low + int((1 - np.sqrt(1 - point) if tapers else point) * (high - low + 1 - 1e-9))


@kernel
def draw_ages(
    homes: Homes, people: People, tapers: Flags, min_head_age: int, min_parent_gap: int, rng: Seeds, ages: Codes
) -> None:
    """Ages are uniform in a band, or taper to 0 in an open one, as far as the limits allow. Roles are in order."""
    for h in range(len(homes.starts) - 1):
        first, end = homes.starts[h], homes.starts[h + 1]
        elder, needed = homes.person[first], 0
        for seat in range(first + 1, end):
            person = homes.person[seat]
            if homes.role[seat] == PARTNER and people.oldest[person] > people.oldest[elder]:
                elder = person
            elif homes.role[seat] == CHILD:
                needed = max(needed, people.youngest[person] + min_parent_gap)
        point, parent = 0.0, 0
        for seat in range(first, end):
            person, role = homes.person[seat], homes.role[seat]
            low, high = people.youngest[person], people.oldest[person]
            if role == PARTNER:  # reflected at the ends, which keeps it uniform
                point = abs(point + (2 * uniform(rng) - 1) * min(PARTNER_SPREAD / (high - low + 1), 1.0))
                point = min(point, 2 - point)
            else:
                point = uniform(rng)
            if 0 <= role <= PARTNER:
                low = min(max(low, min_head_age, needed * (person == elder)), high)
            elif role == CHILD:
                high = max(min(high, parent - min_parent_gap), low)
            ages[person] = _at(point, low, high, tapers[person])
            parent = max(parent, ages[person]) if role <= PARTNER else parent
