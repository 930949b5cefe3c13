"""What is odd in a household, and small problems of apportionment, by brute force."""

from itertools import permutations, product

import numpy as np


def oddities(members):
    """``members`` are (role, sex, age). Return the names of each one's oddities, by the default limits."""
    parents = [age for role, _, age in members if role in ("head", "partner")]
    mothers = [age for role, sex, age in members if role in ("head", "partner") and sex == "female"]
    found = []
    for seat, (role, _, age) in enumerate(members):
        has_carer = any(sex == "female" and max(age + 14, 15) <= own <= 54 for _, sex, own in members)
        is_child = role == "child"
        marks = {
            "young_heads": role in ("head", "partner") and age < 15,
            "young_parents": is_child and max(parents) - age < 14,
            "young_mothers": is_child and bool(mothers) and min(mothers) - age < 14,
            "old_parents": is_child and min(parents) - age > 60,
            "old_mothers": is_child and bool(mothers) and min(mothers) - age > 50,
            "twins": is_child and ("child", age) in [(own[0], own[2]) for own in members[:seat]],
            "motherless": role in ("child", "other") and age < 5 and not has_carer,
            "strays": role == "other" and age < 15 and not has_carer,
        }
        found += [name for name, marked in marks.items() if marked]
    return found


def least_distance(wishes, offers):
    return min(np.abs(np.array(own) - wishes).sum() for own in permutations(offers))


def fit(priors, totals, amounts, targets):
    """Plain IPF of (rows, options) to the rows' totals and to cells, whose ``amounts`` are 0 or 1."""
    fitted = priors.copy()
    for _ in range(500):
        for counted, target in zip(amounts, targets, strict=True):
            fitted[counted > 0] *= target / fitted[counted > 0].sum()
        fitted *= (totals / fitted.sum(axis=1))[:, None]
    return fitted


def whole_solutions(totals, options):
    """Yield every way to share the totals among so many options, as (rows, options)."""
    ways = [[own for own in product(range(total + 1), repeat=options) if sum(own) == total] for total in totals]
    return map(np.array, product(*ways))
