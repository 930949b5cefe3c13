"""The kernel of the paper's algorithm 3."""

import random
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from fastpop.kernels.families.attempts import FamilyChances, ZoneSeats, build_by_attempts
from fastpop.kernels.families.kinship import Kinship
from fastpop.kernels.households.seats import AGES, ORDERS
from tests.helpers import assert_drawn_from
from tests.twins import families

ROLES = ["head", "partner", "child", "other"]
POOL = [3, 3, 8, 28, 30, 30, 33, 33, 70, 70]
SIZES = [1, 2, 3, 4]
TABLES = {
    "alone": {30: 0.3, 70: 0.6, 71: 0.1},
    "heads": {30: 0.4, 33: 0.5, 70: 0.1},
    "couple": {30: 0.5, 33: 0.8, 70: 1.0},
    "child": {3: 0.9, 8: 0.4, 5: 1.0},
    "gaps": {0: 0.4, 2: 0.2, 3: 0.3, 5: 0.1},
    "births": [{22: 0.3, 25: 0.4, 27: 0.2, 30: 0.1}, {25: 0.3, 27: 0.3, 30: 0.4}],
}


def dense(chances, length, shift=0):
    values = np.zeros(length)
    values[[key + shift for key in chances]] = list(chances.values())
    return values


def build(runs, patience):
    """Yield each run's households."""
    births = [dense(families.birth_chances(TABLES, order), 2 * AGES, AGES) for order in range(ORDERS)]
    kinship = Kinship(dense(TABLES["gaps"], 2 * AGES, AGES), np.array(births), 1, 0.5, 1.0)
    alone, heads, couple, child = (dense(TABLES[key], 80) for key in ("alone", "heads", "couple", "child"))
    rng = np.array([7], np.uint64)
    for _ in range(runs):
        pool, sizes, (codes, roles) = np.bincount(POOL, minlength=80), np.array(SIZES), np.empty((2, 10), np.int32)
        build_by_attempts(
            ZoneSeats(pool, sizes, codes, roles, rng),
            kinship,
            FamilyChances(np.array([alone, heads]), couple, child),
            patience,
        )
        members = [(ROLES[role], age) for role, age in zip(roles, codes.tolist(), strict=True)]
        yield [tuple(members[end - size : end]) for size, end in zip(sizes, sizes.cumsum(), strict=True)]


@pytest.mark.parametrize("patience", [1000, 0], ids=["by attempts", "drawn directly"])
def test_the_first_household_follows_algorithm_2(patience):
    chances = families.algorithm_2(POOL, SIZES, TABLES)
    drawn = Counter(households[0] for households in build(20_000, patience))
    assert set(drawn) <= set(chances)
    assert_drawn_from([drawn[household] for household in chances], list(chances.values()))


def test_whole_runs_end_as_the_twins_do():
    rng, ours, twins = random.Random(1), Counter(), Counter()
    for households in build(400, 1000):
        assert sorted(age for household in households for _, age in household) == POOL
        assert sorted(map(len, households)) == SIZES
        ours[sum(len(household) for household in households if household[-1][0] == "other")] += 1
        twins[sum(len(rest) for rest in families.algorithm_3(rng, POOL, SIZES, TABLES, 400)[1] if len(rest) > 1)] += 1
    common = [left for left in ours | twins if ours[left] + twins[left] > 20]
    assert len(common) > 1
    assert stats.chi2_contingency([[side[left] for left in common] for side in (ours, twins)]).pvalue > 1e-4
