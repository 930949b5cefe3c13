"""How likely a person is as the next child or other member of a household, from 0 to 1.

The figures are round ones. They only rank the persons who are there to be seated.
"""

import numpy as np

from fastpop.kernels.core.jit import inlined
from fastpop.kernels.households.norms import MINOR, Elders, Norms, may_be_woman
from fastpop.kernels.households.seats import People, middle_age

# By the years to the nearest sibling. Birth intervals peak at two years, and have a long tail.
SPACING = np.array([0.0, 0.4, 1.0, 0.65, 0.4, 0.24, 0.15, 0.09, 0.06, 0.04, 0.03, 0.02, 0.012, 0.008, 0.005])
USUAL_SPACING = 2  # years, for siblings whose bands overlap
TWINS_TO_ODDS = 12.0  # SPACING sums to about 6 over both sides, and about half of all children are not the first
GENERATION = 18, 42  # the usual years between a mother and her child
GROWN_UP = 20  # an age from which brothers and sisters seldom all live at home
PEERS = 10  # years, within which two persons are of one generation
SPOUSES = -3, 10  # the usual range of a husband's age less his wife's
LIKELY = 1.0
POSSIBLE = 0.35
UNLIKELY = 0.06


@inlined
def years_apart(people: People, one: int, another: int) -> int:
    between_bands = max(people.youngest[one] - people.oldest[another], people.youngest[another] - people.oldest[one])
    if people.youngest[one] < people.oldest[one] or people.youngest[another] < people.oldest[another]:
        return max(between_bands, USUAL_SPACING)
    return between_bands


@inlined
def as_sibling(norms: Norms, years: int, siblings: int) -> float:
    """``years`` are those to the nearest of the ``siblings`` so far. Each of them could be the twin."""
    if years == 0:
        return min(TWINS_TO_ODDS * norms.twins / siblings, LIKELY)
    return SPACING[min(years, len(SPACING) - 1)]


@inlined
def as_one_of_several(age: int, children: int) -> float:
    """The more children live at home, the younger they are."""
    years_grown = max(age - GROWN_UP, 0)
    return LIKELY / (1 + (children - 1) * years_grown / PEERS)


@inlined
def as_born_to(elders: Elders, youngest: int, oldest: int) -> float:
    is_usual = elders.mother_at_most - youngest >= GENERATION[0] and elders.mother_at_least - oldest <= GENERATION[1]
    return LIKELY if is_usual else POSSIBLE


@inlined
def _a_generation_older(elder: int, younger: int) -> bool:
    return GENERATION[0] <= elder - younger <= GENERATION[1]


@inlined
def as_relative_of_head(age: int, head_age: int, has_family: bool, others: int) -> float:
    """For the first of a household's ``others``. One or two are mostly the head's parents, and more a young family."""
    if age < MINOR:
        return POSSIBLE if head_age - age > GENERATION[1] else UNLIKELY  # a grandchild
    if abs(age - head_age) <= PEERS:
        return POSSIBLE if has_family else LIKELY
    if _a_generation_older(age, head_age):
        return LIKELY if has_family and others <= 2 else POSSIBLE
    if _a_generation_older(head_age, age):
        return POSSIBLE if others == 1 else LIKELY
    return UNLIKELY


@inlined
def are_spouses(people: People, norms: Norms, one: int, another: int) -> bool:
    """Tell whether two adults would pass for a couple."""
    gap = middle_age(people, one) - middle_age(people, another)
    if norms.woman < 0:
        return abs(gap) <= SPOUSES[1]
    is_wife = may_be_woman(people, norms, one)
    husband_older_by = -gap if is_wife else gap
    return is_wife != may_be_woman(people, norms, another) and SPOUSES[0] <= husband_older_by <= SPOUSES[1]


@inlined
def as_child_of(people: People, mother: int, age: int) -> float:
    """For a minor among the other members. ``mother`` is the last woman among them, or -1."""
    if mother >= 0 and _a_generation_older(middle_age(people, mother), age):
        return LIKELY
    return UNLIKELY
