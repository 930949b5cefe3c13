import numpy as np
import pandas as pd
import pytest

import fastpop


def slow(target, result):
    rmse = np.sqrt(np.mean((result - target) ** 2))
    chi_square = ((result - target) ** 2 / np.where(target > 0, target, 1)).sum()
    return [
        len(target),
        np.corrcoef(target, result)[0, 1],
        rmse,
        rmse / target.mean(),
        abs(result - target).sum(),
        chi_square,
    ]


def test_matches_the_formulas():
    target, result = (
        pd.DataFrame(np.random.default_rng(i).integers(0, 9, (20, 5)), columns=list("abcde")) for i in (0, 1)
    )
    shuffled = result.iloc[::-1, ::-1]
    np.testing.assert_allclose(fastpop.compare(target, shuffled).iloc[0], slow(np.ravel(target), np.ravel(result)))
    np.testing.assert_allclose(fastpop.compare(target, shuffled, by="control").loc["c"], slow(target.c, result.c))
    np.testing.assert_allclose(fastpop.compare(target, shuffled, by="zone").loc[7], slow(target.loc[7], result.loc[7]))


def test_the_summary_of_a_run_agrees_with_its_fit_table(example):
    population = fastpop.run(example(block_size=4, tracts=30))
    table = fastpop.compare(population.fit, by="control")
    assert table.absolute_error.sum() > 0
    for control in population._record.fit:
        assert [control.r, control.chi_square] == pytest.approx(
            table.loc[control.control, ["r", "chi_square"]].tolist()
        )
    assert fastpop.compare(population, by="zone").index.names == ["level", "zone"]


def test_missing_targets_are_left_out_and_missing_results_refused():
    assert fastpop.compare([1, np.nan], [2, 5]).cells.item() == 1
    with pytest.raises(fastpop.InputError, match="finite"):
        fastpop.compare([1, 2], [2, np.nan])
