"""What an exchange of members is judged by: the tables of who lives with whom, and each household's oddities."""

from typing import NamedTuple

from fastpop.arrays import Codes, Floats
from fastpop.kernels.core.jit import inlined
from fastpop.kernels.households.norms import (
    BREAKS_A_LIMIT,
    MOTHERLESS,
    OLD_MOTHER,
    STRAY,
    YOUNG_HEAD,
    YOUNG_PARENTS,
    Elders,
    Norms,
    age_bit,
    elders_of,
    oddities_of,
    years_outside_recipe,
)
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, ORDERS, PARTNER, People, Seating, middle_age, partner_of

# Costs are on the scale of Pearson's chi-square, in which a member in the wrong cell of a table costs about 1.
SMALL_TARGET = 2.0  # is added below the line, so that a cell with a target of 0 costs no more than that
IMPLAUSIBLE = 1000.0  # of breaking a limit on ages. Each year beyond it adds 1, which shows the search the way back
ODD = 1.5  # of what is rare
SAME_SEX = 3.0  # where no table of couples says otherwise
UNUSUAL_YEAR = 0.1  # of each year beyond the following, where no table says otherwise
USUAL_GAP = 10  # years between partners
USUAL_BIRTHS = 18, 48  # and between a head and a child


class Aims(NamedTuple):
    """A *cell* is one category of one table. The lookups are empty where there is no such table."""

    roles: Codes  # (tables) whom each table of `keys` sets beside the head
    keys: Codes  # (profiles, tables, 2) a head's key plus a member's key is a cell
    gap_cells: Codes  # (2 * AGES) by the man's age less the woman's
    birth_cells: Codes  # (ORDERS, 2 * AGES) by the order of a birth, and the mother's age at it
    has_sexes: bool
    usual_couples: bool  # prefer partners of opposite sex and like age
    usual_children: bool
    surplus: Floats  # (cells) result less target
    weights: Floats  # (cells)


class Judgement(NamedTuple):
    cost: float
    twins: int
    culprit: int  # the seat that costs most, or else a twin's


@inlined
def is_counted(aims: Aims, role: int) -> bool:
    """Tell whether any table counts the members in this role."""
    for table in range(len(aims.roles)):
        if aims.roles[table] == role:
            return True
    return (role == PARTNER and len(aims.gap_cells) > 0) or (role == CHILD and len(aims.birth_cells) > 0)


@inlined
def list_cells(seating: Seating, people: People, aims: Aims, first: int, end: int, cells: Codes, count: int) -> int:
    """Append the cells of some seats of one household to ``cells[:count]``, and return the new count."""
    household = seating.household[first]
    head = seating.person[seating.starts[household]]
    for seat in range(first, end):
        person = seating.person[seat]
        role = seating.role[seat]
        for table in range(len(aims.roles)):
            if aims.roles[table] == role:
                cells[count] = aims.keys[people.profile[head], table, 0] + aims.keys[people.profile[person], table, 1]
                count += 1
        if role == PARTNER and len(aims.gap_cells):
            gap = people.oldest[head] - people.oldest[person]
            is_led_by_woman = aims.has_sexes and people.sex[head] == 0
            cells[count] = aims.gap_cells[AGES + (-gap if is_led_by_woman else gap)]
            count += 1
        elif role == CHILD and len(aims.birth_cells):
            cells[count] = _birth_cell(seating, people, aims, household, seat)
            count += 1
    return count


@inlined
def _birth_cell(seating: Seating, people: People, aims: Aims, household: int, seat: int) -> int:
    """The table's mother is the woman of a couple, else the head; without sexes, the partner."""
    mother = seating.person[seating.starts[household]]
    partner = partner_of(seating, household)
    if partner >= 0 and (not aims.has_sexes or people.sex[partner] < people.sex[mother]):
        mother = partner
    age = people.oldest[seating.person[seat]]
    order = 0
    for sibling in range(seating.starts[household] + 1, seating.starts[household + 1]):
        if seating.role[sibling] > CHILD:
            break
        sibling_age = people.oldest[seating.person[sibling]]
        is_earlier = sibling_age > age or (sibling_age == age and sibling < seat)
        order += seating.role[sibling] == CHILD and is_earlier
    return aims.birth_cells[min(order, ORDERS - 1), AGES + people.oldest[mother] - age]


@inlined
def judge(seating: Seating, people: People, norms: Norms, aims: Aims, household: int) -> Judgement:
    first = seating.starts[household]
    end = seating.starts[household + 1]
    if seating.role[first] != HEAD:
        return Judgement(0.0, 0, first)
    elders = elders_of(seating, people, norms, first, end)
    total = highest = 0.0
    culprit = first
    twins = sibling_ages = twin_ages = 0
    for seat in range(first, end):
        person = seating.person[seat]
        role = seating.role[seat]
        cost = _cost_of_oddities(people, norms, elders, person, role)
        cost += _cost_of_habits(people, aims, seating.person[first], person, role)
        outside = years_outside_recipe(seating, people, norms, seat, person) if role != HEAD else 0
        if outside:
            cost += IMPLAUSIBLE + outside
        bit = age_bit(people, person) if role == CHILD else 0
        if sibling_ages & bit:
            twins += 1
            cost += ODD if twin_ages & bit else 0.0  # a triplet
            twin_ages |= bit
            culprit = seat if highest == 0 else culprit
        sibling_ages |= bit
        total += cost
        if cost > highest:
            culprit = seat
            highest = cost
    return Judgement(total, twins, culprit)


@inlined
def _cost_of_oddities(people: People, norms: Norms, elders: Elders, person: int, role: int) -> float:
    oddities = oddities_of(people, norms, elders, person, role)
    if not oddities & BREAKS_A_LIMIT:
        return ODD if oddities & (OLD_MOTHER | MOTHERLESS | STRAY) else 0.0
    if oddities & YOUNG_HEAD:
        return IMPLAUSIBLE
    younger_mother = min(elders.older_parent, elders.mother_at_most)
    years_short = norms.min_parent_gap - (younger_mother - people.youngest[person])
    years_over = elders.younger_parent - people.oldest[person] - norms.max_parent_gap
    limits = 2 if oddities & YOUNG_PARENTS else 1  # a young stepmother is far likelier than two such parents
    return limits * IMPLAUSIBLE + max(years_short, years_over)


@inlined
def _cost_of_habits(people: People, aims: Aims, head: int, person: int, role: int) -> float:
    if role == PARTNER and aims.usual_couples:
        years = abs(middle_age(people, head) - middle_age(people, person)) - USUAL_GAP
        is_same_sex = aims.has_sexes and people.sex[person] == people.sex[head]
        return (SAME_SEX if is_same_sex else 0.0) + UNUSUAL_YEAR * max(years, 0)
    if role == CHILD and aims.usual_children:
        years_early = USUAL_BIRTHS[0] - (people.oldest[head] - people.youngest[person])
        years_late = people.youngest[head] - people.oldest[person] - USUAL_BIRTHS[1]
        return UNUSUAL_YEAR * max(years_early, years_late, 0)
    return 0.0
