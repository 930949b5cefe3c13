"""The two methods of Barthélemy and Dumont (2016) for one zone, on lists.

A person is a dict. A recipe gives each role (least, most, the relationships that may take it).
"""

from collections import Counter, defaultdict
from fractions import Fraction

import numpy as np
from scipy import optimize

ROLES = ["head", "partner", "child", "other"]
MANY = 1000
RECIPES = {
    name: {role: (*counts, [role]) for role, counts in ({"head": (1, 1)} | recipe).items()}
    for name, recipe in {
        "single": {},
        "couple": {"partner": (1, 1)},
        "couple_children": {"partner": (1, 1), "child": (1, MANY)},
        "single_parent": {"child": (1, MANY)},
        "complex": {"partner": (0, 1), "child": (0, MANY), "other": (1, MANY)},
    }.items()
}


def nearest(candidates, made, wanted, power=2):
    """Return the first candidate that, made once more, gives the least distance."""

    def distance(candidate):
        return sum((made[key] + (key == candidate) - n) ** 2 / n**power for key, n in wanted.items() if n)

    return min(candidates, key=distance, default=None)


def select_types(wanted, count, power):
    wanted, made, order = dict(enumerate(map(Fraction, wanted))), Counter(), []
    for _ in range(count):
        order.append(nearest([key for key in wanted if wanted[key]], made, wanted, power))
        made[order[-1]] += 1
    return order


def open_roles(recipe, members):
    """The first role that lacks a member, or else all that have room."""
    filled = Counter(role for role, _ in members)
    lacking = [role for role, (least, _, _) in recipe.items() if filled[role] < least]
    return lacking[:1] or [role for role, (_, most, _) in recipe.items() if filled[role] < most]


def plausible(members):
    """Members are (role, class), and a class is (relationship, sex, youngest, oldest)."""
    parents = [own[3] for role, own in members if role in ("head", "partner")]
    return min(parents) >= 15 and all(own[2] + 14 <= max(parents) for role, own in members if role == "child")


def assemble(wanted, persons, recipes=RECIPES):
    """``wanted`` counts households by (type, size), and ``persons`` by class. Stops on the three conditions."""
    households, made, used = [], Counter(), Counter()

    def choose(recipe, role, others, classes):
        suitable = [own for own in classes if own[0] in recipe[role][2] and plausible([*others, (role, own)])]
        opposite = [own for own in suitable if role == "partner" and own[1] != others[0][1][1]]
        return nearest(opposite or suitable, used, persons)

    def available():
        return [own for own in persons if used[own] < persons[own]]

    def borrow(own):
        for name, members in households:
            for i, (role, held) in enumerate(members):
                if held == own and (other := choose(recipes[name], role, members[:i] + members[i + 1 :], available())):
                    members[i] = role, other
                    used.update({other: 1, own: -1})
                    return True
        return False

    for _ in range(round(sum(wanted.values()))):
        name, size = kind = nearest(wanted, made, wanted)
        members = []
        while len(members) < size:
            roles = open_roles(recipes[name], members)
            found = [(role, own) for role in roles if (own := choose(recipes[name], role, members, available()))]
            asked = ((role, choose(recipes[name], role, members, persons)) for role in roles)
            member = found[0] if found else next(((role, own) for role, own in asked if own and borrow(own)), None)
            if member is None:
                return households
            members.append(member)
            used[member[1]] += 1
        households.append((name, members))
        made[kind] += 1
    return households


def group(rng, persons, tables, recipes=RECIPES):
    """``tables`` gives, by role, counts by (the head's category, the member's), with the function for a category."""
    pools, households = defaultdict(list), []
    for person in rng.sample(persons, len(persons)):
        pools[person["household_type"], person["household_size"], person["relationship"]].append(person)

    def draw(head, role, pool):
        if role not in tables or not pool:
            return rng.choice(pool) if pool else None
        counts, category = tables[role]
        chances = {own: counts.get((category(head), own), 0) for own in sorted(set(map(category, pool)))}
        if not any(chances.values()):
            return None
        chosen = rng.choices(list(chances), list(chances.values()))[0]
        return rng.choice([person for person in pool if category(person) == chosen])

    for name, size, _ in [key for key in pools if key[2] == "head"]:
        for head in pools[name, size, "head"]:
            members = [("head", head)]
            while len(members) < size:
                roles = [role for role in open_roles(recipes[name], members) if pools[name, size, role]]
                role = rng.choice(roles) if roles else "other"
                member = draw(head, role, pools[name, size, role]) if roles else None
                if member is None:
                    break
                pools[name, size, role].remove(member)
                members.append((role, member))
            if len(members) == size:
                households.append(members)
            else:
                for role, member in members[1:]:
                    pools[name, size, role].append(member)
    return households


def floor(supply, recipe, largest):
    """Return the fewest unplaced, and then the fewest at a wrong size, by an integer program.

    ``supply`` counts one type's persons by (size, role). Variables: households by size, then seats and rightly
    filled seats by size and role.
    """
    sizes, roles = range(1, largest + 1), list(recipe)
    names = [*sizes, *((kind, size, role) for kind in ("seats", "right") for size in sizes for role in roles)]
    rows = []
    for size in sizes:
        rows.append(({("seats", size, role): 1 for role in roles} | {size: -size}, 0, 0))
        for role in roles:
            seats, right = ("seats", size, role), ("right", size, role)
            rows.append(({seats: 1, size: -recipe[role][0]}, 0, np.inf))
            rows.append(({seats: 1, size: -min(recipe[role][1], size)}, -np.inf, 0))
            rows += [({right: 1, seats: -1}, -np.inf, 0), ({right: 1}, 0, supply.get((size, role), 0))]
    for role in roles:
        rows.append(({("seats", size, role): 1 for size in sizes}, 0, sum(supply.get((s, role), 0) for s in sizes)))
    seats, right = (np.array([name not in sizes and name[0] == kind for name in names]) for kind in ("seats", "right"))
    matrix = [[row.get(name, 0) for name in names] for row, _, _ in rows]
    limits = optimize.LinearConstraint(matrix, [row[1] for row in rows], [row[2] for row in rows])
    best = optimize.milp(-1000.0 * seats - right, constraints=limits, integrality=1, options={"mip_rel_gap": 0}).x
    return round(sum(supply.values()) - best @ seats), round(best @ seats - best @ right)
