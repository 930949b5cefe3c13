"""Algorithm 3 of Gargiulo et al. (2010): households by attempts, which are abandoned when a member is lacking.

When attempts keep failing, the same distribution is drawn from directly, given who is left. That also shows when no
household can be completed. Persons are the codes of ``kinship``.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import locate, pick, pick_count, shuffle, uniform
from fastpop.kernels.families.kinship import Kinship, any_of_age, child_of_age, mother_of, partner_chance
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, ORDERS, OTHER, PARTNER

# The odds of a head's company are those of living alone, of being a single parent, and then of each partner.
ALONE, SINGLE_PARENT, FIRST_PARTNER = range(3)
DIRECT_TRIES = 24  # a direct draw fails only by wanting one person twice; a size that keeps doing so is given up


class FamilyChances(NamedTuple):
    heads: Floats  # (2, ages) of the head's age: alone, and not
    couple: Floats  # (ages) that a head who is not alone has a partner
    child: Floats  # (ages) that a person lives as a child


class ZoneSeats(NamedTuple):
    """One zone, as views of its area's arrays."""

    available: Ints  # (codes) persons who have no seat yet
    sizes: Ints  # (households)
    codes: Codes  # (seats) to be filled
    roles: Codes
    rng: Seeds


class _Sums(NamedTuple):
    """Running totals of the chances, for draws by bisection."""

    heads: Floats
    gaps: Floats
    births: Floats


class _Odds(NamedTuple):
    """What a direct draw works out."""

    open_sizes: Ints  # (sizes) the households that are still to be tried
    reach: Floats  # (children, ages) the chance that a mother of that age finds that many children
    completed: Floats  # (2, ages) its sum over the open households, with one parent and with two
    by_head: Floats  # (codes)
    scratch: Floats


@kernel
def build_by_attempts(zone: ZoneSeats, kinship: Kinship, chances: FamilyChances, patience: int) -> None:
    """Seat everyone. ``zone.sizes`` is put in the order of building."""
    ages = len(chances.child)
    wanted = np.bincount(zone.sizes)
    sums = _Sums(chances.heads.copy(), np.cumsum(kinship.gaps), kinship.births.copy())
    _accumulate_rows(sums.heads)
    _accumulate_rows(sums.births)
    odds = _Odds(
        open_sizes=wanted.copy(),
        reach=np.empty((len(wanted), ages)),
        completed=np.empty((2, ages)),
        by_head=np.empty(len(zone.available)),
        scratch=np.empty(len(zone.available) + len(wanted) + FIRST_PARTNER),
    )
    direct_failures = np.zeros(len(wanted), np.int64)
    built = seat = failures = live_codes = 0
    while built < len(zone.sizes):
        by_attempt = failures < patience
        if by_attempt:
            size = pick_count(zone.rng, odds.open_sizes)
            if size < 0:
                break
            taken = _attempt(zone, kinship, chances, sums, seat, size)
        else:
            now_live = int(np.count_nonzero(zone.available))
            _update_reach(zone.available, kinship, chances, odds, now_live != live_codes)
            live_codes = now_live
            size, taken = _draw_directly(zone, kinship, chances, odds, seat)
            if size < 0:
                break
            direct_failures[size] = direct_failures[size] + 1 if taken < size else 0
            if direct_failures[size] >= DIRECT_TRIES:
                odds.open_sizes[size] = 0
        if taken < size:
            failures += 1
            for code in zone.codes[seat : seat + taken]:
                zone.available[code] += 1
            continue
        zone.sizes[built] = size
        built += 1
        seat += size
        wanted[size] -= 1
        odds.open_sizes[size] -= 1
        if by_attempt:
            failures = 0
    _fill_the_rest(zone, wanted, ages, built, seat)


@helper
def _accumulate_rows(table: Floats) -> None:
    for row in table:
        for i in range(1, len(row)):
            row[i] += row[i - 1]


@inlined
def _take(zone: ZoneSeats, code: int, role: int, seat: int) -> bool:
    if zone.available[code] == 0:
        return False
    zone.available[code] -= 1
    zone.codes[seat] = code
    zone.roles[seat] = role
    return True


@inlined
def _draw(running: Floats, rng: Seeds) -> int:
    return locate(running, uniform(rng) * running[-1])


@inlined
def _attempt(zone: ZoneSeats, kinship: Kinship, chances: FamilyChances, sums: _Sums, seat: int, size: int) -> int:
    """Return how many members were seated: ``size`` if the household is complete."""
    rng = zone.rng
    ages = len(chances.child)
    head_sums = sums.heads[np.int64(size > 1)]
    age = _draw(head_sums, rng)
    male = kinship.sexes == 2 and uniform(rng) < kinship.male_heads
    head = age + ages * male
    if head_sums[-1] == 0 or not _take(zone, head, HEAD, seat):
        return 0
    taken = 1

    partner = -1
    if size > 1 and uniform(rng) < chances.couple[age]:
        gap = _draw(sums.gaps, rng) - AGES
        age += -gap if male or kinship.sexes == 1 else gap
        male_partner = kinship.sexes == 2 and male != (uniform(rng) < kinship.opposite_sex)
        partner = age + ages * male_partner
        if not (0 <= age < ages and _take(zone, partner, PARTNER, seat + 1)):
            return taken
        taken += 1

    mother = mother_of(kinship, ages, head, partner)
    for order in range(size - taken):
        age_at_birth = _draw(sums.births[min(order, ORDERS - 1)], rng) - AGES
        age = mother - age_at_birth
        if not (0 <= age < ages and uniform(rng) < chances.child[age]):
            break
        if not _take(zone, child_of_age(zone.available, ages, age, rng), CHILD, seat + taken):
            break
        taken += 1
    return taken


@helper
def _child_odds(
    available: Ints, kinship: Kinship, chances: FamilyChances, mother: int, order: int, odds: Floats
) -> float:
    """Set the odds of each age of a child who can be found, and return their sum."""
    ages = len(chances.child)
    births = kinship.births[min(order, ORDERS - 1)]
    total = 0.0
    for age in range(mother + 1):
        odds[age] = births[AGES + mother - age] * chances.child[age] * any_of_age(available, ages, age)
        total += odds[age]
    return total


@helper
def _pick(rng: Seeds, odds: Floats) -> int:
    total = 0.0
    for value in odds:
        total += value
    return pick(rng, odds, total)


@inlined
def _largest(open_sizes: Ints) -> int:
    size = len(open_sizes) - 1
    while size > 0 and open_sizes[size] == 0:
        size -= 1
    return size


@helper
def _update_reach(available: Ints, kinship: Kinship, chances: FamilyChances, odds: _Odds, stale: bool) -> None:
    """``odds.reach`` is ``stale`` once a code has run out."""
    ages = len(chances.child)
    largest = _largest(odds.open_sizes)
    for mother in range(ages):
        odds.reach[0, mother] = 1
        odds.completed[0, mother] = odds.completed[1, mother] = 0
        if not any_of_age(available, ages, mother):
            continue
        if stale:
            chance = 0.0
            for children in range(1, largest):
                if children <= ORDERS:
                    chance = _child_odds(available, kinship, chances, mother, children - 1, odds.scratch)
                odds.reach[children, mother] = odds.reach[children - 1, mother] * chance
        for parents in (1, 2):
            for size in range(2, largest + 1):
                odds.completed[parents - 1, mother] += odds.open_sizes[size] * odds.reach[size - parents, mother]


@helper
def _company_odds(available: Ints, kinship: Kinship, chances: FamilyChances, odds: _Odds, head: int) -> float:
    """Set ``odds.scratch`` to the odds of completing a household with this head, by company. Return their sum."""
    ages = len(chances.child)
    age = head % ages
    by_sex = 1.0
    if kinship.sexes == 2:
        by_sex = kinship.male_heads if head >= ages else 1 - kinship.male_heads
    not_alone = by_sex * chances.heads[1, age]
    coupled = not_alone * chances.couple[age]
    company = odds.scratch
    company[ALONE] = by_sex * chances.heads[0, age] * odds.open_sizes[1]
    company[SINGLE_PARENT] = not_alone * (1 - chances.couple[age]) * odds.completed[0, age]
    total = company[ALONE] + company[SINGLE_PARENT]
    for partner in range(len(available)):
        company[FIRST_PARTNER + partner] = 0
        needed = 2 if partner == head else 1
        if available[partner] >= needed and coupled > 0:
            completed = odds.completed[1, mother_of(kinship, ages, head, partner)]
            company[FIRST_PARTNER + partner] = coupled * (partner_chance(kinship, ages, head, partner) * completed)
            total += company[FIRST_PARTNER + partner]
    return total


@helper
def _draw_directly(
    zone: ZoneSeats, kinship: Kinship, chances: FamilyChances, odds: _Odds, seat: int
) -> tuple[int, int]:
    """Draw a household in proportion to the chance that an attempt completes it.

    Return its size, or -1 if there is none, and how many members were seated.
    """
    available = zone.available
    rng = zone.rng
    ages = len(chances.child)
    for code in range(len(available)):
        odds.by_head[code] = _company_odds(available, kinship, chances, odds, code) if available[code] else 0.0
    head = _pick(rng, odds.by_head)
    if head < 0:
        return -1, 0

    total = _company_odds(available, kinship, chances, odds, head)
    company = pick(rng, odds.scratch[: FIRST_PARTNER + len(available)], total)
    partner = company - FIRST_PARTNER
    parents = 2 if partner >= 0 else 1
    mother = mother_of(kinship, ages, head, partner)
    size = 1
    if company != ALONE:
        by_size = odds.scratch[: _largest(odds.open_sizes) + 1]
        by_size[:2] = 0
        for size in range(2, len(by_size)):
            by_size[size] = odds.open_sizes[size] * odds.reach[size - parents, mother]
        size = _pick(rng, by_size)

    # Every child's age is drawn before anyone is taken, since the odds above were worked out so.
    for order in range(size - parents):
        total = _child_odds(available, kinship, chances, mother, order, odds.scratch)
        zone.codes[seat + parents + order] = pick(rng, odds.scratch[: mother + 1], total)
    _take(zone, head, HEAD, seat)
    if partner >= 0:
        _take(zone, partner, PARTNER, seat + 1)
    for taken in range(parents, size):
        child = child_of_age(available, ages, zone.codes[seat + taken], rng)
        if not _take(zone, child, CHILD, seat + taken):
            return size, taken
    return size, size


@helper
def _fill_the_rest(zone: ZoneSeats, wanted: Ints, ages: int, built: int, first_seat: int) -> None:
    """Deal the persons left to the households left. The oldest of each is its head."""
    codes = zone.codes
    seat = first_seat
    for code in range(len(zone.available)):
        for _ in range(zone.available[code]):
            codes[seat] = code
            zone.roles[seat] = OTHER
            seat += 1
    shuffle(zone.rng, codes[first_seat:])
    head = first_seat
    for size in range(len(wanted)):
        for _ in range(wanted[size]):
            for seat in range(head + 1, head + size):
                if codes[seat] % ages > codes[head] % ages:
                    codes[seat], codes[head] = codes[head], codes[seat]
            zone.roles[head] = HEAD
            zone.sizes[built] = size
            built += 1
            head += size
