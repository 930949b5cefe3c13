"""Puts persons whose statuses are known into households whose shapes are known.

Persons of one *pool* have the same status and, if they are heads, a household in the same class of sizes.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel, wide
from fastpop.kernels.core.random import shuffle
from fastpop.kernels.families.kinship import Guides, aims_of, pair_couples
from fastpop.kernels.families.parents import Families, find_parents
from fastpop.kernels.households.company import Deal, deal_company
from fastpop.kernels.households.exchange import Trades, exchange
from fastpop.kernels.households.norms import OLD_PARENTS, YOUNG_PARENTS, Norms, mark_oddities
from fastpop.kernels.households.seats import (
    CHILD,
    HEAD,
    OTHER,
    PARTNER,
    People,
    Seating,
    first_numbers,
    make_sets,
    partner_of,
)

ENOUGH = 0.3  # see Trades


class FamilyShapes(NamedTuple):
    """The make-ups that a household can have. A role's pool is its number. Heads have further ones."""

    size: Ints
    partners: Ints
    children: Ints
    head_pool: Ints


class Makings(NamedTuple):
    """What the zones of a run are built from."""

    pyramids: Ints  # (zones, codes)
    persons: Ints  # (zones, groups, pools) a group is a run of codes
    shapes: FamilyShapes
    households: Ints  # (zones, shapes)


class Built(NamedTuple):
    """The households and the seats of a run of zones, one zone after another."""

    sizes: Ints
    codes: Codes
    roles: Codes


@kernel
def compose(makings: Makings, guides: Guides, norms: Norms, seeds: Seeds, built: Built) -> None:
    first_household = first_seat = 0
    for zone in range(len(makings.pyramids)):
        rng = seeds[zone:]
        people, pool_of = _list_people(makings, zone, guides.kinship.sexes, rng)
        seating, children = _lay_seats(makings.shapes, makings.households[zone], pool_of, rng)
        families = Families(seating, people, pool_of, children, guides.running_births, guides.kinship.sexes)
        _arrange(families, guides, norms, rng)
        for household in range(len(children)):
            built.sizes[first_household + household] = seating.starts[household + 1] - seating.starts[household]
        for seat in range(len(pool_of)):
            built.codes[first_seat + seat] = people.profile[seating.person[seat]]
            built.roles[first_seat + seat] = seating.role[seat]
        first_household += len(children)
        first_seat += len(pool_of)


@kernel
def _arrange(families: Families, guides: Guides, norms: Norms, rng: Seeds) -> None:
    seating = families.seating
    people = families.people
    persons = len(seating.person)
    one_set = np.zeros(persons, np.int32)
    pair_couples(seating, people, guides.kinship, guides.running_gaps, rng)
    deal_company(seating, people, norms, Deal(CHILD, one_set, False), rng)
    find_parents(families, rng)
    deal_company(seating, people, norms, Deal(OTHER, one_set, True), rng)
    peer_of = np.empty(persons, np.int32)
    for seat in range(persons):
        person = seating.person[seat]
        is_in_couple = seating.role[seat] <= PARTNER and partner_of(seating, seating.household[seat]) >= 0
        peer_of[person] = 2 * families.pool_of[person] + (people.sex[person] if is_in_couple else 0)
    exchange(
        seating,
        people,
        norms,
        aims_of(guides, families.children, seating, rng),
        Trades(peer_of, ENOUGH, wide(0), wide(0)),
        rng,
    )
    marks = np.empty(persons, np.int32)
    mark_oddities(seating, people, norms, marks)
    for seat in range(persons):  # a child for whom no parents were found stays, as another member
        if marks[seat] & (YOUNG_PARENTS | OLD_PARENTS):
            seating.role[seat] = OTHER


@kernel
def _list_people(makings: Makings, zone: int, sexes: int, rng: Seeds) -> tuple[People, Codes]:
    """Return the persons, whose profile is their code, and each one's pool. Within a group that is left to chance."""
    pyramid = makings.pyramids[zone]
    ages = len(pyramid) // sexes
    persons = 0
    for count in pyramid:
        persons += count
    codes = np.empty(persons, np.int32)
    person = 0
    for code in range(len(pyramid)):
        codes[person : person + pyramid[code]] = code
        person += pyramid[code]
    pool_of = np.empty(persons, np.int32)
    person = 0
    for by_pool in makings.persons[zone]:
        first = person
        for at in range(len(by_pool)):
            pool_of[person : person + by_pool[at]] = at
            person += by_pool[at]
        shuffle(rng, codes[first:person])
    age = np.empty(persons, np.int32)
    sex = np.empty(persons, np.int32)
    for person in range(persons):
        sex[person] = codes[person] >= ages
        age[person] = codes[person] - ages * sex[person]
    return People(age, age, sex, codes), pool_of


@kernel
def _lay_seats(shapes: FamilyShapes, counts: Ints, pool_of: Codes, rng: Seeds) -> tuple[Seating, Codes]:
    """Return the households in random order, with anybody of the right pool in each seat; and their children."""
    households = 0
    for count in counts:
        households += count
    shape_of = np.empty(households, np.int32)
    household = 0
    for shape in range(len(counts)):
        shape_of[household : household + counts[shape]] = shape
        household += counts[shape]
    shuffle(rng, shape_of)
    persons = first_numbers(len(pool_of))
    shuffle(rng, persons)
    pools = make_sets(persons, pool_of)
    seating = Seating(np.zeros(households + 1, np.int64), persons.copy(), persons, persons.copy(), shape_of)
    children = np.empty(households, np.int32)
    seat = 0
    for household in range(households):
        shape = shape_of[household]
        children[household] = shapes.children[shape]
        for place in range(shapes.size[shape]):
            role = _role_at(place, shapes.partners[shape], shapes.children[shape])
            pool = shapes.head_pool[shape] if role == HEAD else role
            seating.household[seat] = household
            seating.role[seat] = role
            seating.person[seat] = pools.items[pools.starts[pool]]
            pools.starts[pool] += 1
            seat += 1
        seating.starts[household + 1] = seat
    return seating, children


@helper
def _role_at(place: int, partners: int, children: int) -> int:
    if place <= partners:
        return HEAD if place == 0 else PARTNER
    return CHILD if place <= partners + children else OTHER
