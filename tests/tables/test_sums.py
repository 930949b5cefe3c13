"""The tree of a table's zones is found from codes, order and sums, and only its leaves are counted."""

import numpy as np
import pandas as pd
import pytest

from fastpop.tables.shaping.sums import Figures
from fastpop.tables.shaping.totals import CountTable, without_totals
from fastpop.tables.table import Table


def tree(rng, depth, columns, code="07", is_root=True):
    """Return rows (code, is a leaf, counts) with each parent first. Branches end at any depth."""
    if depth == 0 or (not is_root and rng.random() < 0.25):
        return [(code, True, rng.integers(40, 3000, columns))]
    children = rng.integers(2 if is_root else 1, 7)
    branches = [tree(rng, depth - 1, columns, f"{code}{child + 1:02}", False) for child in range(children + is_root)]
    return [(code, False, sum(rows[0][2] for rows in branches)), *(row for rows in branches for row in rows)]


def kept(zones, counts):
    frame = pd.DataFrame(np.array(counts).reshape(len(zones), -1)).add_prefix("n")
    table = Table(frame.assign(zone=zones), "t")
    (trimmed,), _ = without_totals([CountTable(table, list(frame), "zone")])
    return set(trimmed.frame.zone), [guess for guess in table.reading.guesses if guess.kind == "doubt"]


@pytest.mark.parametrize("form", ["codes", "shuffled codes", "padded codes", "names", "names, sums below"])
@pytest.mark.parametrize("unit", [1, 5])
def test_only_the_leaves_of_a_tree_are_counted(form, unit):
    wrong = doubted = 0
    for seed in range(60):
        rng = np.random.default_rng(seed)
        depth = 2 + seed % 3
        rows = tree(rng, depth, 1 + seed % 2 * 2)[seed % 5 == 0 :]
        rows = [rows[i] for i in rng.permutation(len(rows))] if "shuffled" in form else rows
        rows = rows[::-1] if "below" in form else rows
        zones = [code.ljust(2 * depth + 2, "0") if "padded" in form else code for code, *_ in rows]
        zones = ["".join(rng.choice(list("abcdefghij"), 9)) for _ in zones] if "names" in form else zones
        counts = [np.rint(row[2] / unit).astype(int) * unit for row in rows]
        found, doubts = kept(zones, counts)
        total = sum(count.sum() for zone, count in zip(zones, counts, strict=True) if zone in found)
        true = sum(count.sum() for row, count in zip(rows, counts, strict=True) if row[1])
        doubted += bool(doubts)
        wrong += not doubts and abs(total / true - 1) > 0.002
        if unit == 1 and not doubts and "codes" in form:
            assert found == {zone for zone, row in zip(zones, rows, strict=True) if row[1]}
    assert wrong == 0
    assert doubted <= 6


@pytest.mark.parametrize("order", ["random", "descending"])
@pytest.mark.parametrize("unit", [1, 5])
def test_a_flat_table_keeps_its_zones(order, unit):
    doubted = 0
    for seed in range(300):
        rng = np.random.default_rng(seed)
        counts = np.rint(rng.lognormal(rng.uniform(3, 8), 1, rng.integers(8, 150)) / unit).astype(int) * unit
        counts = np.sort(counts)[::-1] if order == "descending" else counts
        zones = [str(zone) for zone in np.arange(len(counts)) + rng.choice([1, 100, 4010])]
        found, doubts = kept(zones, counts)
        assert len(found) == len(zones)
        doubted += bool(doubts)
    assert doubted <= 2


def test_zones_of_one_size_tell_nothing():
    assert kept([f"z{i:04}" for i in range(1000)], [100] * 1000) == ({f"z{i:04}" for i in range(1000)}, [])


def test_a_large_sum_that_is_off_by_one_is_not_exact():
    figures = Figures(np.arange(3), 3, np.array([[9_000_001.0, 4_000_000, 5_000_000]]))
    assert not figures.compare([0], [1, 2]).is_exact
