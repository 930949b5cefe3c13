"""The kernels that add up for the report and for the sums, each against a plain twin."""

import math
from collections import Counter

import numpy as np
import pytest

from fastpop.kernels.balance.sums import CLUSTERING, sum_terms
from fastpop.kernels.integerize.spread import RowUse, count_use
from fastpop.kernels.integerize.tabu import rough_logarithm

pytestmark = pytest.mark.uncompiled


@pytest.mark.parametrize("has_copies", [False, True])
def test_the_use_of_rows_is_that_of_a_counter(has_copies):
    rng = np.random.default_rng(1)
    starts = np.array([0, 0, 1, 4, 60, 300])
    rows, copies = rng.integers(0, 12, 300).astype(np.int32), rng.integers(1, 5 if has_copies else 2, 300)
    is_borrowed = rng.random(12) < 0.5
    use = RowUse(np.zeros((5, 4), np.int64), *np.zeros((2, 5, 3), np.int64))
    count_use(starts, rows, copies if has_copies else copies[:0], is_borrowed, use)
    for zone in range(5):
        run = slice(starts[zone], starts[zone + 1])
        counts = Counter(np.repeat(rows[run], copies[run]).tolist())
        borrowed = sum(count for row, count in counts.items() if is_borrowed[row])
        assert use.sums[zone].tolist() == [len(counts), counts.total(), sum(c * c for c in counts.values()), borrowed]
        top = sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))[:3]
        assert [pair for pair in zip(use.top_rows[zone], use.top_copies[zone], strict=True) if pair[1]] == top


def test_a_sums_terms_are_those_of_its_estimates_alone():
    rng = np.random.default_rng(2)
    values, results = rng.choice([np.nan, 0, 3, 40], 200), rng.normal(20, 20, 200)
    variances, sum_of = rng.choice([0, 0.5, 9], 200), rng.integers(-1, 3, 200)
    terms = sum_terms(values, results, variances, sum_of, 3)
    for sum_ in range(3):
        kept = (sum_of == sum_) & (variances > 0) & ~np.isnan(values)
        t, r, v = values[kept], results[kept], variances[kept]
        curvature = (1 / (1 / v + 1 / (CLUSTERING * abs(r)))).sum()
        assert terms[:, sum_] == pytest.approx([t.sum(), (t - r).sum(), v[t != 0].sum(), curvature])


def test_the_rough_logarithm_is_as_near_as_it_says():
    for x in np.exp(np.random.default_rng(3).uniform(-60, 30, 2000)):
        assert abs(rough_logarithm(x) - math.log(x)) < 0.002
