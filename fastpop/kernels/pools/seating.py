"""Builds one household at a time, member by member, as Barthélemy and Dumont (2016) describe."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import pick, pick_count
from fastpop.kernels.households.company import Deal, deal_company
from fastpop.kernels.households.costs import Aims
from fastpop.kernels.households.exchange import Trades, exchange
from fastpop.kernels.households.norms import Norms
from fastpop.kernels.households.seats import AGES, CHILD, HEAD, OTHER, PARTNER, ROLE_COUNT, People, Seating
from fastpop.kernels.pools.draws import PersonClasses, rise

NO_GAP = -2 * AGES  # a least gap between parent and child that any two persons have
PREFERENCE = 8  # outweighs any difference in chi-square, so that a preferred member goes first

# The columns of Progress.households, after one for each role's count of members
RECIPE, HEAD_CLASS, PARTNER_CLASS, ELDEST_CHILD, SIZE, COLUMNS = range(ROLE_COUNT, ROLE_COUNT + 6)
# The columns of Progress.seats
HOUSEHOLD, ROLE, CLASS = range(3)
# The entries of Progress.used. The last is 1 while a member may join only where the role's table is short of them.
HOUSEHOLDS, SEATS, PAIRED_SEATS, ONLY_IF_SHORT = range(4)


class DrawRules(NamedTuple):
    limits: Ints  # (recipes, roles, 2)
    may: Flags  # (recipes, roles, pools)
    odds: Floats  # (roles, kinds, kinds) of the member's category given the head; with no table, 1 if preferred
    categories: Codes  # (roles, kinds) the member's category in the role's table; -1 with no table
    head_categories: Codes  # (roles, kinds) likewise, the head's
    min_parent_gap: int
    borrows: bool  # choose by chi-square and borrow from earlier households; else choose at random
    pearson: bool


class Progress(NamedTuple):
    """One zone while it is built. Seats are in the order in which they were filled."""

    classes: PersonClasses
    rules: DrawRules
    rng: Seeds
    wanted: Ints  # (classes) persons
    left: Ints
    in_pool: Ints  # (pools) those left
    used: Ints
    seats: Codes
    households: Codes
    lenders: Codes  # (classes) the top of a stack of seats that hold the class
    next_lender: Codes  # (persons)
    pairs: Ints  # (roles, the head's categories, the member's) in the first PAIRED_SEATS seats
    weights: Floats  # scratch: (classes), (categories), (roles)
    by_category: Ints
    by_role: Ints


def start_progress(classes: PersonClasses, rules: DrawRules, wanted: Ints, rng: Seeds) -> Progress:
    persons = wanted.sum()
    return Progress(
        classes=classes,
        rules=rules,
        rng=rng,
        wanted=wanted,
        left=wanted.copy(),
        in_pool=np.add.reduceat(wanted, classes.starts[:-1]),
        used=np.zeros(ONLY_IF_SHORT + 1, np.int64),
        seats=np.empty((persons, 3), np.int32),
        households=np.empty((persons + 1, COLUMNS), np.int32),
        lenders=np.full(len(wanted), -1, np.int32),
        next_lender=np.empty(persons, np.int32),
        pairs=np.zeros((ROLE_COUNT, rules.head_categories.max() + 1, rules.categories.max() + 1), np.int64),
        weights=np.empty(len(wanted)),
        by_category=np.empty(rules.categories.max() + 1, np.int64),
        by_role=np.empty(ROLE_COUNT, np.int64),
    )


@inlined
def _ages_allowed(progress: Progress, household: int, role: int) -> tuple[int, int]:
    """Return the least value of a newcomer's greatest age, and the greatest value of their least."""
    row = progress.households[household]
    gap = progress.rules.min_parent_gap
    parent = -AGES  # the age of the older parent, other than the one in this role
    if role != HEAD:
        parent = progress.classes.oldest[row[HEAD_CLASS]]
    if role != PARTNER and row[PARTNER_CLASS] >= 0:
        parent = max(parent, progress.classes.oldest[row[PARTNER_CLASS]])
    if role <= PARTNER and row[CHILD] > 0 and parent < row[ELDEST_CHILD] + gap:
        return row[ELDEST_CHILD] + gap, AGES
    if role == CHILD:
        return 0, parent - gap
    return 0, AGES


@helper
def _choose(progress: Progress, counts: Ints, household: int, role: int, pools: tuple[int, int]) -> int:
    """Return a class that suits the seat, from a run of pools, among those with ``counts``; or -1.

    With a table for the role, a category is drawn by its odds, and then a person of that category.
    """
    classes = progress.classes
    rules = progress.rules
    row = progress.households[household]
    may = rules.may[row[RECIPE], role]
    odds = rules.odds[role, classes.kind[row[HEAD_CLASS]]]
    categories = rules.categories[role]
    has_table = categories[0] >= 0
    least, most = _ages_allowed(progress, household, role)
    if has_table:
        progress.by_category[:] = 0

    # The weights list only the classes of the pools that may take the role.
    listed = 0
    best = -1
    lowest = np.inf
    for pool in range(pools[0], pools[1]):
        if not may[pool]:
            continue
        for class_ in range(classes.starts[pool], classes.starts[pool + 1]):
            kind = classes.kind[class_]
            suits = counts[class_] > 0 and classes.oldest[class_] >= least and classes.youngest[class_] <= most
            if suits and has_table and progress.used[ONLY_IF_SHORT]:
                suits = _is_short(progress, role, classes.kind[row[HEAD_CLASS]], kind)
            progress.weights[listed] = counts[class_] * odds[kind] if suits else 0.0
            listed += 1
            if suits and has_table:
                progress.by_category[categories[kind]] += counts[class_]
            elif suits and rules.borrows:
                seated = progress.wanted[class_] - progress.left[class_]
                cost = rise(seated, progress.wanted[class_], rules.pearson) - PREFERENCE * odds[kind]
                if cost < lowest:
                    best = class_
                    lowest = cost
    if rules.borrows and not has_table:
        return best
    return _draw_listed(progress, may, categories, pools)


@helper
def _is_short(progress: Progress, role: int, head_kind: int, kind: int) -> bool:
    """Tell whether one more such member brings those who live with such heads nearer to the table."""
    made = progress.pairs[role, progress.rules.head_categories[role, head_kind]]
    total = 1
    for count in made:
        total += count
    return made[progress.rules.categories[role, kind]] < total * progress.rules.odds[role, head_kind, kind]


@helper
def _count_pairs(progress: Progress) -> None:
    rules = progress.rules
    for seat in range(progress.used[PAIRED_SEATS], progress.used[SEATS]):
        role = progress.seats[seat, ROLE]
        head_kind = progress.classes.kind[progress.households[progress.seats[seat, HOUSEHOLD], HEAD_CLASS]]
        kind = progress.classes.kind[progress.seats[seat, CLASS]]
        if rules.categories[role, kind] >= 0:
            progress.pairs[role, rules.head_categories[role, head_kind], rules.categories[role, kind]] += 1
    progress.used[PAIRED_SEATS] = progress.used[SEATS]


@inlined
def _draw_listed(progress: Progress, may: Flags, categories: Codes, pools: tuple[int, int]) -> int:
    classes = progress.classes
    weights = progress.weights
    listed = 0
    total = 0.0
    for pool in range(pools[0], pools[1]):
        if not may[pool]:
            continue
        for class_ in range(classes.starts[pool], classes.starts[pool + 1]):
            if categories[0] >= 0 and weights[listed] > 0:
                weights[listed] /= progress.by_category[categories[classes.kind[class_]]]
            total += weights[listed]
            listed += 1
    drawn = pick(progress.rng, weights[:listed], total)
    if drawn < 0:
        return -1
    for pool in range(pools[0], pools[1]):
        if may[pool]:
            if classes.starts[pool] + drawn < classes.starts[pool + 1]:
                return classes.starts[pool] + drawn
            drawn -= classes.starts[pool + 1] - classes.starts[pool]
    return -1


@inlined
def _sit(progress: Progress, seat: int, household: int, role: int, class_: int) -> None:
    progress.seats[seat, HOUSEHOLD] = household
    progress.seats[seat, ROLE] = role
    progress.seats[seat, CLASS] = class_
    row = progress.households[household]
    if role == HEAD:
        row[HEAD_CLASS] = class_
    elif role == PARTNER:
        row[PARTNER_CLASS] = class_
    elif role == CHILD:
        row[ELDEST_CHILD] = max(row[ELDEST_CHILD], progress.classes.youngest[class_])
    _add_to_pool(progress, class_, -1)


@inlined
def _add_to_pool(progress: Progress, class_: int, step: int) -> None:
    progress.left[class_] += step
    progress.in_pool[progress.classes.pool[class_]] += step


@inlined
def _offer(progress: Progress, seat: int) -> None:
    """Let later households borrow the person in a seat."""
    class_ = progress.seats[seat, CLASS]
    progress.next_lender[seat] = progress.lenders[class_]
    progress.lenders[class_] = seat


@helper
def _borrow(progress: Progress, class_: int) -> bool:
    """Free a person of a class from a finished household, by seating another there.

    A seat that nobody left can take is not tried again.
    """
    while progress.lenders[class_] >= 0:
        seat = progress.lenders[class_]
        progress.lenders[class_] = progress.next_lender[seat]
        household, role = progress.seats[seat, HOUSEHOLD], progress.seats[seat, ROLE]
        stand_in = _choose(progress, progress.left, household, role, (0, len(progress.in_pool)))
        if stand_in >= 0:
            _sit(progress, seat, household, role, stand_in)
            _offer(progress, seat)
            _add_to_pool(progress, class_, 1)
            return True
    return False


@inlined
def _find(progress: Progress, household: int, role: int, pools: tuple[int, int], borrowing: bool) -> int:
    """Return the class of a person who is free to take the seat, or -1."""
    classes = progress.classes
    rules = progress.rules
    if borrowing and rules.categories[role, 0] >= 0:  # the table may ask for a class that has run out
        class_ = _choose(progress, progress.wanted, household, role, pools)
        if class_ >= 0 and (progress.left[class_] or _borrow(progress, class_)):
            return class_
    class_ = _choose(progress, progress.left, household, role, pools)
    if class_ >= 0 or not borrowing:
        return class_
    may = rules.may[progress.households[household, RECIPE], role]
    (least, most) = _ages_allowed(progress, household, role)
    for class_ in range(classes.starts[pools[0]], classes.starts[pools[1]]):
        suits = may[classes.pool[class_]] and classes.oldest[class_] >= least and classes.youngest[class_] <= most
        if suits and (progress.left[class_] or _borrow(progress, class_)):
            return class_
    return -1


@inlined
def _first_role(progress: Progress, household: int, pools: tuple[int, int], borrowing: bool) -> int:
    """Return the first role that is under its least, or else draw one that has room by the persons left for it.

    ``progress.by_role`` is left with the weights of the roles that may be tried next.
    """
    row = progress.households[household]
    limits = progress.rules.limits[row[RECIPE]]
    may = progress.rules.may[row[RECIPE]]
    progress.by_role[:] = 0
    for role in range(ROLE_COUNT):
        if row[role] < limits[role, 0]:
            return role
    for role in range(ROLE_COUNT):
        if row[role] >= limits[role, 1]:
            continue
        if borrowing:  # somebody may be found even where nobody is left
            progress.by_role[role] = 1
        for pool in range(pools[0], pools[1]):
            if may[role, pool]:
                progress.by_role[role] += progress.in_pool[pool]
    return pick_count(progress.rng, progress.by_role)


@helper
def add_member(progress: Progress, household: int, pools: tuple[int, int], borrowing: bool) -> bool:
    """Seat one more person from a run of pools, if any suits."""
    if progress.used[ONLY_IF_SHORT]:
        _count_pairs(progress)
    role = _first_role(progress, household, pools, borrowing)
    while role >= 0:
        class_ = _find(progress, household, role, pools, borrowing)
        if class_ >= 0:
            _sit(progress, progress.used[SEATS], household, role, class_)
            progress.used[SEATS] += 1
            progress.households[household, role] += 1
            progress.households[household, SIZE] += 1
            return True
        progress.by_role[role] = 0
        role = pick_count(progress.rng, progress.by_role)
    return False


@helper
def add_household(progress: Progress, recipe: int, size: int, pools: tuple[int, int], borrowing: bool) -> bool:
    """If a member cannot be found, everyone drawn goes back."""
    household, first_seat = progress.used[HOUSEHOLDS], progress.used[SEATS]
    row = progress.households[household]
    row[:] = 0
    row[RECIPE] = recipe
    row[PARTNER_CLASS] = -1
    while row[SIZE] < size:
        if not add_member(progress, household, pools, borrowing):
            for seat in range(first_seat, progress.used[SEATS]):
                _add_to_pool(progress, progress.seats[seat, CLASS], 1)
            progress.used[SEATS] = first_seat
            return False
    for seat in range(first_seat, progress.used[SEATS]):
        _offer(progress, seat)
    progress.used[HOUSEHOLDS] += 1
    return True


@kernel
def settle(
    seating: Seating, people: People, norms: Norms, aims: Aims, trades: Trades, head_kind_of: Codes, rng: Seeds
) -> None:
    """Children are dealt again only among heads of one kind (by profile), which keeps what the draw has met."""
    kinds = 0
    for profile in people.profile:
        kinds = max(kinds, head_kind_of[profile] + 1)
    set_of = np.empty(len(seating.person), np.int32)
    for seat in range(len(set_of)):
        set_of[seat] = trades.peer_of[seating.person[seat]]
        if seating.role[seat] == CHILD:
            head = seating.person[seating.starts[seating.household[seat]]]
            set_of[seat] = set_of[seat] * kinds + head_kind_of[people.profile[head]]
    for role in range(CHILD, OTHER + 1):
        deal_company(seating, people, norms, Deal(role, set_of, True), rng)
    exchange(seating, people, norms, aims, trades, rng)
