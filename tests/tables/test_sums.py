import numpy as np
import pytest

from fastpop.tables.shaping.sums import Figures


def figures_of(counts):
    counts = np.array(counts, float).reshape(len(counts), -1)
    return Figures(np.arange(len(counts)), len(counts), counts.T)


def heads_one_by_one(figures):
    heads, telling, first = [], 0, 0
    while first < len(figures.sizes):
        end = first + 1
        while end < len(figures.sizes) and figures.sizes[first + 1 : end + 1].sum() <= figures.sizes[first]:
            end += 1
        found = figures.compare([first], list(range(first + 1, end)))
        if not found.is_exact:
            return [], 0
        heads.append(first)
        telling += found.is_telling
        first = end
    return heads, telling


@pytest.mark.parametrize("spoilt", [False, True])
def test_runs_are_read_as_they_would_be_one_by_one(spoilt):
    found = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        runs = [rng.integers(0, 30, (rng.integers(1, 5), 2)) * rng.choice([1, 10]) for _ in range(rng.integers(1, 6))]
        counts = np.vstack([[parts.sum(axis=0), *parts] for parts in runs])
        counts[rng.integers(len(counts))] += spoilt * rng.integers(0, 2, 2)
        figures = figures_of(counts)
        heads, telling = figures.heads_of_runs(np.arange(len(counts)))
        assert (heads.tolist(), telling) == heads_one_by_one(figures)
        found += len(heads) > 0
    assert 20 < found < 100 if spoilt else found > 190


def test_zones_of_one_size_tell_nothing():
    assert figures_of([100] * 1000).heads_of_runs(np.arange(1000))[1] == 0


def test_a_large_sum_that_is_off_by_one_is_not_exact():
    assert not figures_of([9_000_001, 4_000_000, 5_000_000]).compare([0], [1, 2]).is_exact
