import numpy as np
import pandas as pd
import pytest

from fastpop import FastpopWarning, InputError, ipf
from tests.twins import fitting


def margins_of(table, kept):
    return {axes: np.einsum(table, [..., 0, 1, 2], [..., *axes]) for axes in kept}


@pytest.mark.parametrize("kept", [[(0,), (1,), (2,)], [(0, 1), (2, 1)], [(0, 1), (1, 2), (2, 0)], [(1,)]])
@pytest.mark.parametrize("zones", [1, 3, 70])
def test_matches_the_twin(kept, zones):
    rng = np.random.default_rng(zones)
    start = rng.random((zones, 2, 3, 4))
    start[:, 0, 1, 2] = 0
    margins = margins_of((start > 0) * rng.integers(1, 50, start.shape), kept)
    result = ipf(start, margins, batch=True)
    assert result.converged.all()
    for zone in {0, zones - 1}:
        expected = fitting.ipf(start[zone], {axes: m[zone] for axes, m in margins.items()}, 300)
        np.testing.assert_allclose(result.table[zone], expected, atol=1e-6)
        alone = ipf(start[zone], {axes: m[zone] for axes, m in margins.items()})
        np.testing.assert_array_equal(alone.table, result.table[zone])
        assert alone.iterations == result.iterations[zone]


def test_the_residual_is_the_true_one_when_cut_short():
    rng = np.random.default_rng(0)
    margins = margins_of(rng.random((3, 3, 3)), [(0, 1), (1, 2), (0, 2)])
    result = ipf(rng.random((3, 3, 3)), margins, max_iterations=2)
    gaps = [np.abs(got - margins[axes]).max() for axes, got in margins_of(result.table, margins).items()]
    assert (result.status, result.iterations) == ("not converged", 2)
    np.testing.assert_allclose(result.residuals, gaps, atol=1e-12)


def test_a_table_that_meets_its_margins_is_unchanged():
    table = np.random.default_rng(0).random((2, 3, 4))
    result = ipf(table, margins_of(table, [(0, 1), (1, 2)]))
    np.testing.assert_array_equal(result.table, table)
    assert (result.converged, result.iterations) == (True, 0)


def test_margins_that_disagree_on_a_shared_axis():
    with pytest.raises(InputError, match=r"\[52, 48\].*\[40, 60\]"):
        ipf(np.ones((2, 2, 2)), {(0, 1): [[26, 26], [24, 24]], (0, 2): [[20, 20], [30, 30]]})


def test_totals_that_disagree_can_be_rescaled():
    margins = {0: [30, 10], 1: [0.5, 0.5]}
    with pytest.raises(InputError, match=r"gives 40.*gives 1.*rescale"):
        ipf(np.ones((2, 2)), margins)
    assert ipf(np.ones((2, 2)), margins, rescale=True).table.tolist() == [[15, 15], [5, 5]]


def test_margins_out_of_reach():
    with pytest.warns(FastpopWarning, match="not converged.*axis 0"):
        result = ipf(np.eye(2), {0: [10, 90], 1: [50, 50]})
    assert result.status == "not converged"
    assert np.isfinite(result.table).all()
    assert result.residuals.tolist() == [40, 0]


def test_labels_are_matched_in_any_order():
    table = pd.DataFrame([[1, 2], [3, 4]], pd.Index(["y", "o"], name="age"), pd.Index(["f", "m"], name="sex"))
    ages, sexes = pd.Series({"o": 10, "y": 30}).rename_axis("age"), pd.Series({"m": 25, "f": 15}).rename_axis("sex")
    expected = fitting.ipf(table.to_numpy(), {(0,): np.array([30, 10]), (1,): np.array([15, 25])})
    pd.testing.assert_frame_equal(ipf(table, [ages, sexes]).table, pd.DataFrame(expected, table.index, table.columns))
    zoned = [pd.concat({"a": m, "b": 2 * m}, names=["ward"]) for m in (ages, sexes)]
    for given in (table, table.stack()):
        result = ipf(given, [zoned[0], zoned[1].unstack()], batch="ward")
        np.testing.assert_allclose(np.ravel(result.table.loc["b"]), 2 * expected.ravel())
        assert result.status.to_dict() == {"a": "converged", "b": "converged"}
    with pytest.raises(InputError, match="'yy' is in the margin over age"):
        ipf(table, [ages.rename({"y": "yy"})])
    with pytest.raises(InputError, match="batch='ward'"):
        ipf(table, zoned)


@pytest.mark.parametrize(
    ("table", "margins", "message"),
    [
        (np.ones((2, 2)), {0: [1, 2, 3]}, r"must have \(2,\)"),
        (np.ones((2, 2)), {2: [1, 2]}, "axes are 0 to 1"),
        (np.ones((2, 2)), {0: [1, -1]}, "-1.0 at"),
        (np.ones((2, 2)), [[1, 2], [1, 2]], "with the axes"),
        (np.broadcast_to(1.0, (10**6, 10**6)), {0: [1]}, "the limit is"),
    ],
    ids=range(5),
)
def test_bad_input(table, margins, message):
    with pytest.raises(InputError, match=message):
        ipf(table, margins)


@pytest.mark.slow
def test_agrees_with_the_peers_on_cakemap(cases):
    import humanleague
    from ipfn.ipfn import ipfn

    from tests.cakemap import tables

    start, margins = tables(cases)
    result = ipf(start[None], dict(enumerate(margins)), batch=True)
    assert (~result.converged).sum() == 3
    for ward in np.flatnonzero(result.converged):
        own = [margin[ward] for margin in margins]
        theirs, _ = humanleague.ipf(start, [np.array([axis]) for axis in range(3)], own)
        np.testing.assert_allclose(result.table[ward], theirs, atol=1e-6)
        peer = ipfn(start.copy(), own, [[0], [1], [2]], convergence_rate=1e-12, rate_tolerance=0, max_iteration=2000)
        np.testing.assert_allclose(result.table[ward], peer.iteration(), atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_order_of_labels_never_matters(seed):
    rng = np.random.default_rng(seed)
    truth = pd.DataFrame(rng.random((4, 3)), [7, 3, 11, 0], ["own", "rent", "free"])
    start = truth * rng.random(truth.shape)
    rows, columns = truth.sum(axis=1), truth.sum()
    expected = ipf(start, {0: rows.to_numpy(), 1: columns.to_numpy()}).table
    rows, columns = (margin.sample(frac=1, random_state=seed) for margin in (rows, columns))
    for margins in ({0: rows, 1: columns}, {0: rows.rename("{:02}".format), 1: columns.to_dict()}):
        pd.testing.assert_frame_equal(ipf(start, margins).table, expected)
    named = start.rename_axis(index="zone", columns="tenure")
    for margins in (
        [rows.rename(str).rename_axis("zone"), columns.rename_axis("tenure")],
        {"zone": rows, "tenure": columns},
    ):
        np.testing.assert_allclose(ipf(named, margins).table, expected)
    with pytest.raises(InputError, match="7 is missing"):
        ipf(start, {0: rows.rename({7: 8})})


def test_margins_of_a_bare_array_are_aligned_with_each_other():
    by_sex = pd.DataFrame([[1, 2], [10, 20]], ["young", "old"])
    by_job = pd.DataFrame([[15, 15], [3, 0]], ["old", "young"])
    assert ipf(np.ones((2, 2, 2)), {(0, 1): by_sex, (0, 2): by_job}).table.sum(axis=(1, 2)).tolist() == [3, 30]


def test_margins_agree_in_their_own_precision():
    rows, columns = np.float32([0.1, 0.2, 0.7]), np.float32([0.4, 0.6])
    result = ipf(np.ones((3, 2)), {0: rows, 1: columns})
    assert result.converged
    np.testing.assert_allclose(result.table, np.outer(rows, columns), rtol=1e-6)
    with pytest.raises(InputError, match="disagree"):
        ipf(np.ones((1, 1)), {0: np.float32([5_000_000]), 1: np.float32([5_000_001])})


def test_rescale_works_within_shared_axes():
    age_sex, age_job = np.array([[50.0, 50], [40, 60]]), np.array([[70.0, 31], [20, 80]])
    result = ipf(np.ones((2, 2, 2)), {(0, 1): age_sex, (2, 0): age_job.T}, rescale=True)
    assert result.converged
    np.testing.assert_allclose(result.table.sum(axis=1), [[7000 / 101, 3100 / 101], [20, 80]])
    with pytest.raises(InputError, match=r"\[100, 100\].*\[101, 0\]"):
        ipf(np.ones((2, 2, 2)), {(0, 1): age_sex, (0, 2): age_job * [[1], [0]]}, rescale=True)


def test_a_missing_cell_is_not_controlled():
    result = ipf(np.ones((3, 2)), {0: [10, np.nan, np.nan], 1: [60, 40]})
    assert result.converged
    np.testing.assert_allclose(result.table.sum(axis=1), [10, 45, 45])
    with pytest.raises(InputError, match="disagree"):
        ipf(np.ones((3, 2)), {0: [101, np.nan, np.nan], 1: [60, 40]})
