"""The chances of partners and of children. A person is a *code*: sex times the number of ages, plus age. 1 is male."""

from typing import NamedTuple

from fastpop.arrays import Floats, Ints, Seeds
from fastpop.kernels.core.jit import inlined
from fastpop.kernels.core.random import uniform
from fastpop.kernels.households.seats import AGES


class Kinship(NamedTuple):
    gaps: Floats  # (2 * AGES) chances of the man's age less the woman's, or the head's less the partner's
    births: Floats  # (ORDERS, 2 * AGES) chances of the mother's age at a birth
    sexes: int  # 1 or 2
    male_heads: float
    opposite_sex: float


@inlined
def mother_of(kinship: Kinship, ages: int, head: int, partner: int) -> int:
    """Return the age of the woman of a couple, else of the head; without sexes, of the partner."""
    is_partner = partner >= 0 and (kinship.sexes == 1 or partner < ages <= head)
    mother = partner if is_partner else head
    return mother % ages


@inlined
def partner_chance(kinship: Kinship, ages: int, head: int, partner: int) -> float:
    gap = head % ages - partner % ages
    if kinship.sexes == 1:
        return kinship.gaps[AGES + gap]
    male_head = head >= ages
    male_partner = partner >= ages
    by_sex = kinship.opposite_sex if male_head != male_partner else 1 - kinship.opposite_sex
    return by_sex * kinship.gaps[AGES + (gap if male_head else -gap)]


@inlined
def any_of_age(available: Ints, ages: int, age: int) -> bool:
    """Tell whether a person of this age is left, of either sex."""
    return available[age] + available[len(available) - ages + age] > 0


@inlined
def child_of_age(available: Ints, ages: int, age: int, rng: Seeds) -> int:
    """Return the code of a boy or a girl, in proportion to those left."""
    boys = available[ages + age] if len(available) > ages else 0
    is_boy = uniform(rng) * (boys + available[age]) < boys
    return ages + age if is_boy else age
