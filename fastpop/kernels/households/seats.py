"""Households as runs of seats, and what each adds to the tables of who lives with whom."""

from typing import NamedTuple

from fastpop.arrays import Codes, Floats, Ints
from fastpop.kernels.core.jit import inlined

HEAD, PARTNER, CHILD, OTHER = range(4)  # roles; -1 is a person with no household, who has a run to themself
ROLE_COUNT = 4
AGES = 151  # ages are 0 to 150, so a difference plus AGES is a position
ORDERS = 12  # of birth; later children count as the last

IMPLAUSIBLE = 1000.0  # the cost of breaking a limit on ages
USUAL_GAP = 10  # years between partners, where no table says otherwise
USUAL_BIRTHS = 18, 48  # and between a head and a child


class Seating(NamedTuple):
    starts: Ints  # (households + 1) the head has the first seat
    household: Codes  # (seats)
    person: Codes  # (seats)
    role: Codes  # (seats)
    recipe: Codes  # (households)
    limits: Ints  # (recipes, roles, 2) the least and most members


class People(NamedTuple):
    youngest: Codes  # (persons) the least age that the person may have
    oldest: Codes  # and the greatest
    male: Codes  # (persons) 0 or 1; all 0 without sexes
    keys: Codes  # (persons, tables, 2) a head's key plus a member's key is a cell; negative for none


class Aims(NamedTuple):
    """A *cell* is one category of one table. The lookups are empty where there is no such table."""

    roles: Codes  # (tables) whom each table of `keys` sets beside the head
    gap_cells: Codes  # (2 * AGES) by the man's age less the woman's
    birth_cells: Codes  # (2 * AGES, ORDERS) by the mother's age at the birth, and its order
    sex_cell: int  # for opposite-sex couples, and the next for the others; -1 without sexes
    usual_couples: bool  # prefer partners of opposite sex and like age
    usual_children: bool
    min_head_age: int
    min_parent_gap: int
    surplus: Floats  # (cells) result less target
    weights: Floats  # (cells)


@inlined
def list_cells(
    seating: Seating, people: People, aims: Aims, h: int, only: int, cells: Codes, n: int
) -> tuple[int, float]:
    """Append a household's cells to ``cells[:n]``. Return the new length, and the cost of unlikely ages.

    With ``only`` a seat and not -1, give that member's alone.
    """
    first = seating.starts[h]
    end = seating.starts[h + 1]
    if seating.role[first] < 0:
        return n, 0.0
    head = mother = seating.person[first]
    parent = people.oldest[head]
    for seat in range(first + 1, end):
        if seating.role[seat] == PARTNER:
            partner = seating.person[seat]
            parent = max(parent, people.oldest[partner])
            if aims.sex_cell < 0 or people.male[partner] < people.male[head]:
                mother = partner
            break
    cost = 0.0
    for seat in range(first if only < 0 else only, end if only < 0 else only + 1):
        person = seating.person[seat]
        role = seating.role[seat]
        for t in range(len(aims.roles)):
            cells[n] = people.keys[head, t, 0] + people.keys[person, t, 1]
            n += (aims.roles[t] == role) & (cells[n] >= 0)
        if role <= PARTNER:
            cost += IMPLAUSIBLE * (people.oldest[person] < aims.min_head_age)
        if role == PARTNER:
            alike = people.male[person] == people.male[head]
            if len(aims.gap_cells):
                gap = people.oldest[head] - people.oldest[person]
                cells[n] = aims.gap_cells[AGES + (gap if aims.sex_cell < 0 or people.male[head] else -gap)]
                cells[n + 1] = aims.sex_cell + alike
                n += 1 + (aims.sex_cell >= 0)
            if aims.usual_couples:
                gap = abs(people.youngest[head] + people.oldest[head] - people.youngest[person] - people.oldest[person])
                cost += 3.0 * (alike and aims.sex_cell >= 0) + 0.1 * max(gap // 2 - USUAL_GAP, 0)
        elif role == CHILD:
            short = aims.min_parent_gap - (parent - people.youngest[person])
            cost += IMPLAUSIBLE + short if short > 0 else 0.0
            if aims.usual_children:
                early = USUAL_BIRTHS[0] - (people.oldest[head] - people.youngest[person])
                cost += 0.1 * max(early, people.youngest[head] - people.oldest[person] - USUAL_BIRTHS[1], 0)
            if len(aims.birth_cells):
                age = people.oldest[person]
                order = 0
                for other in range(first + 1, end):
                    older = people.oldest[seating.person[other]] + (other < seat) > age
                    order += (seating.role[other] == CHILD) & older
                cells[n] = aims.birth_cells[AGES + people.oldest[mother] - age, min(order, ORDERS - 1)]
                n += 1
    return n, cost
