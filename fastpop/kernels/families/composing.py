"""Puts persons whose statuses are known into households of known sizes, with draws steered by who is left."""

import math

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import pick, pick_count, shuffle, uniform
from fastpop.kernels.families.kinship import Kinship, child_of_age, mother_of, partner_chance
from fastpop.kernels.families.statuses import ALONE, COUPLE_HEAD, LODGER, LONE_PARENT, OFFSPRING, OTHER_HEAD, SPOUSE
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, ORDERS, OTHER, PARTNER


@kernel
def compose(
    counts: Ints, sizes: Ints, kinship: Kinship, rng: Seeds, statuses: Codes, codes: Codes, roles: Codes
) -> None:
    """Seat ``counts`` (STATUSES, codes), which is used up. ``statuses`` gets each head's; ``sizes`` is reordered."""
    households = len(sizes)
    ages = counts.shape[1] // kinship.sexes
    heads = np.empty(households, np.int64)
    h = 0
    for status in range(OTHER_HEAD + 1):
        for code in range(counts.shape[1]):
            heads[h : h + counts[status, code]] = code * 4 + status
            h += counts[status, code]
    shuffle(rng, heads)
    partners = np.full(households, -1)
    mothers = np.empty(households, np.int64)
    odds = np.empty(counts.shape[1])
    for h in range(households):
        statuses[h] = heads[h] % 4
        heads[h] = heads[h] // 4
        if statuses[h] == COUPLE_HEAD:
            partners[h] = _draw_partner(counts[SPOUSE], kinship, ages, heads[h], rng, odds)
        mothers[h] = mother_of(kinship, ages, heads[h], partners[h])

    expected_children = _expected_children(counts[OFFSPRING], kinship, statuses, mothers, ages)
    lodgers = max(counts[LODGER].sum() - counts[OTHER_HEAD].sum(), 1) / max(households - counts[ALONE].sum(), 1)
    keys = np.empty(households)
    lodger_rate = np.empty(households)
    for h in range(households):  # sizes go in the order of a draw of how many members each would have
        lodger_rate[h] = (
            3 * uniform(rng) ** 2
        )  # other members come several at a time: in-laws, grandchildren, flatmates
        mean = lodgers * lodger_rate[h] + (
            0
            if statuses[h] == OTHER_HEAD
            else expected_children[mothers[h]] * (0.5 if statuses[h] == LONE_PARENT else 1)
        )
        keys[h] = 0 if statuses[h] == ALONE else 1 + _poisson(rng, mean) + uniform(rng)
    sizes[np.argsort(keys)] = sizes[np.argsort(1.0 * sizes)]

    keys = np.empty(len(roles))
    seat = 0
    for h in range(households):  # the children take the seats with the lowest keys
        for i in range(sizes[h]):
            roles[seat] = HEAD if i == 0 else PARTNER if i == 1 and partners[h] >= 0 else OTHER
            codes[seat] = partners[h] if i else heads[h]
            keys[seat] = -math.log(1 - uniform(rng)) * lodger_rate[h] / (expected_children[mothers[h]] + 1e-6)
            if roles[seat] != OTHER or statuses[h] == OTHER_HEAD or i > ORDERS:
                keys[seat] = np.inf
            elif statuses[h] == LONE_PARENT and i == 1:
                keys[seat] = -1
            seat += 1
    free = np.nonzero(keys < np.inf)[0]
    for seat in free[np.argsort(keys[free])[: counts[OFFSPRING].sum()]]:
        roles[seat] = CHILD
    order = 0
    h = -1
    for seat in range(len(roles)):
        if roles[seat] == HEAD:
            h = h + 1
            order = 0
        elif roles[seat] == CHILD:
            codes[seat] = _draw_child(counts[OFFSPRING], kinship, ages, mothers[h], order, rng, odds)
            order += 1
    bag = np.repeat(np.arange(counts.shape[1]), counts[LODGER] + counts[OFFSPRING])
    shuffle(rng, bag)
    codes[roles == OTHER] = bag


@helper
def _poisson(rng: Seeds, mean: float) -> int:
    count = 0
    product = uniform(rng)
    floor = math.exp(-min(mean, 30.0))
    while product > floor:
        count = count + 1
        product = product * uniform(rng)
    return count


@kernel
def _expected_children(children: Ints, kinship: Kinship, statuses: Codes, mothers: Ints, ages: int) -> Floats:
    """Return the children that fall to a mother of each age, if each child picks one by the chances of birth."""
    births = kinship.births[0] + kinship.births[1]
    families = np.zeros(ages)
    expected_children = np.zeros(ages)
    for h in range(len(mothers)):
        families[mothers[h]] += statuses[h] == COUPLE_HEAD or statuses[h] == LONE_PARENT
    for code in range(len(children)):
        age = code % ages
        total = 1e-9
        for mother in range(age, ages if children[code] else 0):
            total += families[mother] * births[AGES + mother - age]
        for mother in range(age, ages if children[code] else 0):
            expected_children[mother] += children[code] * births[AGES + mother - age] / total
    return expected_children


@helper
def _draw_partner(available: Ints, kinship: Kinship, ages: int, head: int, rng: Seeds, odds: Floats) -> int:
    total = 0.0
    for code in range(len(available)):
        odds[code] = available[code] * (partner_chance(kinship, ages, head, code) + 1e-9) if available[code] else 0.0
        total += odds[code]
    partner = pick(rng, odds, total)
    available[partner] -= 1
    return partner


@helper
def _draw_child(available: Ints, kinship: Kinship, ages: int, mother: int, order: int, rng: Seeds, odds: Floats) -> int:
    total = 0.0
    births = kinship.births[min(order, ORDERS - 1)]
    for age in range(mother + 1):
        odds[age] = (available[age] + available[len(available) - ages + age]) * (births[AGES + mother - age] + 1e-9)
        total += odds[age]
    child = (
        child_of_age(available, ages, pick(rng, odds[: mother + 1], total), rng)
        if total > 0
        else pick_count(rng, available)
    )
    available[child] -= 1
    return child


@kernel
def release_children(starts: Ints, ages: Codes, min_parent_gap: int, roles: Codes) -> None:
    """A child for whom no parent old enough was found stays in the household, as another member."""
    for h in range(len(starts) - 1):
        parent = 0
        for seat in range(starts[h], starts[h + 1]):
            if roles[seat] <= PARTNER:
                parent = max(parent, ages[seat])
            elif parent - ages[seat] < min_parent_gap:
                roles[seat] = OTHER
