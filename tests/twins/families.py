"""Algorithms 2 and 3 of Gargiulo et al. (2010) without sexes, as the paper words them.

``tables`` holds chances by single years: ``alone`` and ``heads`` {age: chance}, ``couple`` and ``child`` {age: chance},
``gaps`` {head's age less partner's: chance}, and ``births``, a list by order of {mother's age: chance}.
"""

from collections import Counter
from itertools import product


def draw(rng, chances):
    return rng.choices(list(chances), list(chances.values()))[0]


def birth_chances(tables, order):
    return tables["births"][min(order, len(tables["births"]) - 1)]


def attempt(rng, size, tables):
    """Return a household as (role, age) pairs, or None if it is abandoned."""
    head = mother = draw(rng, tables["alone" if size == 1 else "heads"])
    members = [("head", head)]
    if size > 1 and rng.random() < tables["couple"].get(head, 0):
        mother = head - draw(rng, tables["gaps"])
        members.append(("partner", mother))
    for order in range(size - len(members)):
        age = mother - draw(rng, birth_chances(tables, order))
        if rng.random() >= tables["child"].get(age, 0):
            return None
        members.append(("child", age))
    return members


def algorithm_3(rng, ages, sizes, tables, patience=1000):
    """Return the households made from a list of ages and one of sizes, and then those that only hold who is left."""
    pool, sizes, households, failed = Counter(ages), list(sizes), [], 0
    while sizes and failed < patience:
        size = rng.choice(sizes)
        members = attempt(rng, size, tables)
        needed = Counter(age for _, age in members or [])
        if members and all(pool[age] >= count for age, count in needed.items()):
            pool.subtract(needed)
            sizes.remove(size)
            households.append(members)
            failed = 0
        else:
            failed += 1
    left = list(pool.elements())
    rng.shuffle(left)
    return households, [[left.pop() for _ in range(size)] for size in sizes]


def algorithm_2(ages, sizes, tables):
    """Return the chance of every household that the pool allows, up to a constant."""
    chances, pool = Counter(), Counter(ages)
    for size in sizes:
        for own, coupled in product(product(pool, repeat=size), [False, True][:size]):
            head, mother = own[0], own[coupled]
            chance = tables["alone" if size == 1 else "heads"].get(head, 0)
            if size > 1:
                couple = tables["couple"].get(head, 0)
                chance *= couple * tables["gaps"].get(head - mother, 0) if coupled else 1 - couple
            for order, age in enumerate(own[1 + coupled :]):
                chance *= birth_chances(tables, order).get(mother - age, 0) * tables["child"].get(age, 0)
            if chance and Counter(own) <= pool:
                roles = ["head", *["partner"] * coupled, *["child"] * (size - 1 - coupled)]
                chances[tuple(zip(roles, own, strict=True))] += chance
    return chances
