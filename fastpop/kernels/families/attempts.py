"""Algorithm 3 of Gargiulo et al. (2010): households by attempts that are abandoned when the pool lacks a member.

A person is a *code*, sex times the number of ages plus age; 1 is male. When attempts keep failing, the same
distribution is drawn from directly, given who is left. That also shows when no household can be completed.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import locate, pick, pick_count, shuffle, uniform
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, ORDERS, OTHER, PARTNER

ALONE = -2  # in place of a partner; -1 is a single parent
DIRECT_TRIES = 24  # a direct draw fails only by wanting one person twice; a size that keeps doing so is given up


class Kinship(NamedTuple):
    gaps: Floats  # (2 * AGES) chances of the man's age less the woman's, or the head's less the partner's
    births: Floats  # (ORDERS, 2 * AGES) chances of the mother's age at a birth
    sexes: int  # 1 or 2
    male_heads: float
    opposite_sex: float


class Chances(NamedTuple):
    heads: Floats  # (2, ages) of the head's age: alone, and not
    couple: Floats  # (ages) that a head who is not alone has a partner
    child: Floats  # (ages) that a person lives as a child


@kernel
def build_by_attempts(
    pool: Ints, sizes: Ints, kinship: Kinship, chances: Chances, patience: int, rng: Seeds, codes: Codes, roles: Codes
) -> None:
    """Empty ``pool`` (codes) into ``codes`` and ``roles`` (seats). ``sizes`` is put in the order of building."""
    ages, wanted = len(chances.child), np.bincount(sizes)
    open_sizes, failures = wanted.copy(), np.zeros(len(wanted), np.int64)
    head_sums, gap_sums = chances.heads.copy(), np.cumsum(kinship.gaps)
    birth_sums = kinship.births.copy()
    for table in (head_sums, birth_sums):
        for row in table:
            for i in range(1, len(row)):
                row[i] += row[i - 1]
    reach, broods = np.empty((len(wanted), ages)), np.empty((2, ages))
    by_head, odds = np.empty(len(pool)), np.empty(len(pool) + len(wanted) + 2)
    h = seat = failed = live = 0
    while h < len(sizes):
        if failed < patience:
            size = pick_count(rng, open_sizes)
            if size < 0:
                break
            taken = _attempt(
                pool, size, kinship, chances, head_sums, gap_sums, birth_sums, rng, codes[seat:], roles[seat:]
            )
        else:
            live, before = int(np.count_nonzero(pool)), live
            size, taken = _draw_directly(
                pool, open_sizes, kinship, chances, reach, broods, by_head, live != before, odds, rng, codes[seat:],
                roles[seat:],
            )  # fmt: skip
            if size < 0:
                break
            failures[size] = failures[size] + 1 if taken < size else 0
            open_sizes[size] *= failures[size] < DIRECT_TRIES
        if taken == size:
            sizes[h], h, seat, failed = size, h + 1, seat + size, failed * (failed >= patience)
            wanted[size] -= 1
            open_sizes[size] -= 1
        else:
            failed += 1
            for code in codes[seat : seat + taken]:
                pool[code] += 1
    _fill_the_rest(pool, wanted, ages, rng, sizes[h:], codes[seat:], roles[seat:])


@inlined
def _take(pool: Ints, code: int, role: int, codes: Codes, roles: Codes, at: int) -> bool:
    if pool[code] == 0:
        return False
    pool[code] -= 1
    codes[at], roles[at] = code, role
    return True


@inlined
def mother_of(kinship: Kinship, ages: int, head: int, partner: int) -> int:
    """Return the age of the woman of a couple, else of the head; without sexes, of the partner."""
    return (partner if partner >= 0 and (kinship.sexes == 1 or partner < ages <= head) else head) % ages


@inlined
def partner_chance(kinship: Kinship, ages: int, head: int, partner: int) -> float:
    gap = head % ages - partner % ages
    if kinship.sexes == 1:
        return kinship.gaps[AGES + gap]
    by_sex = kinship.opposite_sex if (head < ages) != (partner < ages) else 1 - kinship.opposite_sex
    return by_sex * kinship.gaps[AGES + (gap if head >= ages else -gap)]


@inlined
def child_of_age(pool: Ints, ages: int, age: int, rng: Seeds) -> int:
    """Return the code of a boy or a girl, in proportion to those left."""
    boys = pool[ages + age] if len(pool) > ages else 0
    return age + ages * (uniform(rng) * (boys + pool[age]) < boys)


@inlined
def _attempt(
    pool: Ints, size: int, kinship: Kinship, chances: Chances, head_sums: Floats, gap_sums: Floats, birth_sums: Floats,
    rng: Seeds, codes: Codes, roles: Codes,
) -> int:  # fmt: skip
    """Return how many members were taken from the pool: ``size`` if the household is complete."""
    ages, sums = len(chances.child), head_sums[np.int64(size > 1)]
    age, male = locate(sums, uniform(rng) * sums[-1]), kinship.sexes == 2 and uniform(rng) < kinship.male_heads
    if sums[-1] == 0 or not _take(pool, age + ages * male, HEAD, codes, roles, 0):
        return 0
    taken, partner = 1, -1
    if size > 1 and uniform(rng) < chances.couple[age]:
        gap = locate(gap_sums, uniform(rng) * gap_sums[-1]) - AGES
        age += -gap if male or kinship.sexes == 1 else gap
        partner = age + ages * (kinship.sexes == 2 and male != (uniform(rng) < kinship.opposite_sex))
        if not (0 <= age < ages and _take(pool, partner, PARTNER, codes, roles, 1)):
            return 1
        taken = 2
    mother = mother_of(kinship, ages, codes[0], partner)
    for order in range(size - taken):
        sums = birth_sums[min(order, ORDERS - 1)]
        age = mother - (locate(sums, uniform(rng) * sums[-1]) - AGES)
        if not (0 <= age < ages and uniform(rng) < chances.child[age]):
            break
        if not _take(pool, child_of_age(pool, ages, age, rng), CHILD, codes, roles, taken):
            break
        taken += 1
    return taken


@helper
def _child_odds(pool: Ints, kinship: Kinship, chances: Chances, mother: int, order: int, odds: Floats) -> float:
    ages, total, births = len(chances.child), 0.0, kinship.births[min(order, ORDERS - 1)]
    for age in range(mother + 1):
        odds[age] = births[AGES + mother - age] * chances.child[age] * (pool[age] + pool[len(pool) - ages + age] > 0)
        total += odds[age]
    return total


@helper
def _pick(rng: Seeds, odds: Floats) -> int:
    total = 0.0
    for value in odds:
        total += value
    return pick(rng, odds, total)


@helper
def _partner_odds(
    pool: Ints, wanted: Ints, kinship: Kinship, chances: Chances, broods: Floats, head: int, odds: Floats
) -> float:
    """Set the odds of completing a household with this head: alone, as a single parent, then with each partner."""
    ages = len(chances.child)
    age = head % ages
    by_sex = 1.0 if kinship.sexes == 1 else kinship.male_heads if head >= ages else 1 - kinship.male_heads
    shared, couple = by_sex * chances.heads[1, age], chances.couple[age]
    odds[0], odds[1] = by_sex * chances.heads[0, age] * wanted[1], shared * (1 - couple) * broods[0, age]
    total = odds[0] + odds[1]
    for p in range(len(pool)):
        odds[p + 2] = 0
        if pool[p] > (p == head) and shared * couple > 0:
            chance = partner_chance(kinship, ages, head, p) * broods[1, mother_of(kinship, ages, head, p)]
            odds[p + 2] = shared * couple * chance
            total += odds[p + 2]
    return total


@helper
def _draw_directly(
    pool: Ints, wanted: Ints, kinship: Kinship, chances: Chances, reach: Floats, broods: Floats, by_head: Floats,
    stale: bool, odds: Floats, rng: Seeds, codes: Codes, roles: Codes,
) -> tuple[int, int]:  # fmt: skip
    """Draw a household in proportion to the chance that an attempt completes it. Return its size (-1 if there is
    none) and the members taken. ``reach[n, m]`` is the chance that a mother aged m finds n children, and
    ``broods`` its sum over the households wanted, for one parent and for two. ``reach`` is ``stale`` once a code
    has run out."""
    ages, largest = len(chances.child), len(wanted) - 1
    while largest and not wanted[largest]:
        largest -= 1
    for mother in range(ages):
        reach[0, mother], chance = 1, 0.0
        for n in range(1, largest if stale and pool[mother] + pool[len(pool) - ages + mother] else 0):
            if n <= ORDERS:
                chance = _child_odds(pool, kinship, chances, mother, n - 1, odds)
            reach[n, mother] = reach[n - 1, mother] * chance
        for parents in range(1, 3):
            broods[parents - 1, mother] = 0
            for s in range(2, largest + 1 if pool[mother] + pool[len(pool) - ages + mother] else 0):
                broods[parents - 1, mother] += wanted[s] * reach[s - parents, mother]
    for h in range(len(pool)):
        by_head[h] = _partner_odds(pool, wanted, kinship, chances, broods, h, odds) if pool[h] else 0.0
    head = _pick(rng, by_head)
    if head < 0:
        return -1, 0
    partner = pick(rng, odds[: len(pool) + 2], _partner_odds(pool, wanted, kinship, chances, broods, head, odds)) - 2
    size = 1
    if partner > ALONE:
        for s in range(largest + 1):
            odds[s] = wanted[s] * reach[s - 1 - (partner >= 0), mother_of(kinship, ages, head, partner)] if s > 1 else 0
        size = _pick(rng, odds[: largest + 1])
    _take(pool, head, HEAD, codes, roles, 0)
    taken = 1
    taken += partner >= 0 and _take(pool, partner, PARTNER, codes, roles, 1)
    mother, parents = mother_of(kinship, ages, head, partner), taken
    for order in range(size - parents):  # ages first: each is drawn from the pool as it was before any was taken
        for i in range(parents):
            pool[codes[i]] += 1
        codes[parents + order] = pick(rng, odds[: mother + 1], _child_odds(pool, kinship, chances, mother, order, odds))
        for i in range(parents):
            pool[codes[i]] -= 1
    while taken < size and _take(pool, child_of_age(pool, ages, codes[taken], rng), CHILD, codes, roles, taken):
        taken += 1
    return size, taken


@helper
def _fill_the_rest(pool: Ints, wanted: Ints, ages: int, rng: Seeds, sizes: Ints, codes: Codes, roles: Codes) -> None:
    """Deal the persons left to the households left. The oldest of each is its head."""
    seat = h = 0
    for code in range(len(pool)):
        for _ in range(pool[code]):
            codes[seat], roles[seat], seat = code, OTHER, seat + 1
    shuffle(rng, codes)
    seat = 0
    for size in range(len(wanted)):
        for _ in range(wanted[size]):
            for i in range(seat + 1, seat + size):
                if codes[i] % ages > codes[seat] % ages:
                    codes[i], codes[seat] = codes[seat], codes[i]
            sizes[h], roles[seat], h, seat = size, HEAD, h + 1, seat + size
