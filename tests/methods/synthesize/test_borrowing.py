import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control, InputError
from fastpop.methods.synthesize.inputs import dividing
from tests.helpers import assert_same_tables, misses, warned


def country(areas=4, rows=60, seed=0):
    """Only the last area has boats in its sample. The first wants five of them."""
    rng = np.random.default_rng(seed)
    area = np.repeat(range(areas), rows)
    sample = pd.DataFrame(
        {"id": range(len(area)), "area": area, "state": area // 2, "w": rng.uniform(5, 15, len(area))}
    )
    sample = sample.assign(rents=rng.integers(0, 2, len(area)), boat=(sample.id >= len(area) - 2).astype(int))
    persons = sample.loc[sample.index.repeat(1 + sample.rents), ["id", "state"]].assign(age=lambda rows: rows.id % 90)
    zones = pd.DataFrame({"zone": range(2 * areas), "area": np.arange(2 * areas) // 2, "all": 100, "rents": 40})
    zones["boat"] = 5 * (zones.zone == 0)
    controls = [Control(table=zones, level="zone", total="all")]
    controls += [Control(table=zones, level="zone", columns={name: f"{name} == 1"}) for name in ("rents", "boat")]
    given = {"households": sample, "persons": persons, "household_id": "id", "weight": "w", "relative_weights": True}
    return given | {"levels": ["area", "zone"], "sample_level": "area", "controls": controls, "seed": 1}


def alike(given):
    """Leave no column in which the areas could differ."""
    return given | {
        "households": given["households"][["id", "area", "w"]],
        "persons": None,
        "controls": given["controls"][:1],
    }


def starting_weights(given, **options):
    """With no control but the totals, the weights are the starting ones, scaled."""
    weights = fastpop.fit_weights(**given | {"controls": given["controls"][:1]} | options).weights
    weights = weights[weights.zone == 0].set_index("sample_row").weight / 100
    return weights, given["households"].area[weights.index] == 0


def test_a_zone_gets_a_kind_of_household_that_its_sample_lacks():
    assert warned(fastpop.synthesize(**country()), "no sample row counts towards", "borrow = true")
    made = fastpop.synthesize(**country(), borrow=True)
    assert (len(misses(made)), made.warnings) == (0, [])


@pytest.mark.parametrize(("borrow", "share"), [(0.25, 0.25), (True, 300 / 360), (False, 0), (0, 0)])
def test_the_share_goes_to_other_zones_in_proportion_to_their_weights(borrow, share):
    given = alike(country())
    weights, is_native = starting_weights(given, borrow=borrow)
    assert weights[~is_native].sum() == pytest.approx(share)
    for rows in (weights[is_native], weights[~is_native]):
        factors = rows / given["households"].w[rows.index]
        np.testing.assert_allclose(factors, factors.mean())


def test_the_draw_is_bounded_and_still_covers_a_rare_category():
    given = country(areas=300, rows=100)
    made = fastpop.synthesize(**given, borrow=True)
    assert made.tables["sample_use"].sample_rows.max() <= 100 + 1050 + 2
    assert len(misses(made)) == 0


def test_the_draw_follows_the_weights():
    weights = np.random.default_rng(0).gamma(1, 1, 50)
    starts = (np.arange(1000) + 0.5) / 1000
    drawn = [dividing._draw(np.arange(50), weights, 10, start) for start in starts]
    means = np.mean([np.bincount(rows, shares, 50) for rows, shares in drawn], axis=0)
    np.testing.assert_allclose(means, weights / weights.sum(), atol=2e-4)


def test_zones_that_are_alike_lend(monkeypatch):
    monkeypatch.setattr(dividing, "POOL_ROWS", 50)
    given = country(areas=6)
    sample = given["households"]
    sample["rents"] = (sample.id % 10 < np.where(sample.area.isin([0, 4]), 8, 2)).astype(int)
    weights = fastpop.fit_weights(**given | {"controls": given["controls"][:2]}, borrow=0.3).weights
    assert set(sample.area[weights.sample_row[weights.zone == 0]]) == {0, 4}


def test_a_borrowed_household_carries_the_zones_that_it_lives_in(tmp_path):
    made = fastpop.synthesize(**country(), borrow=0.4)
    households = made.households
    for table in (households, made.persons):
        assert table.area.equals(table.zone // 2) and table.state.equals(table.area // 2)
    assert households.source_area.equals(households.id // 60)
    shares = (households.source_area != households.area).groupby(households.area).mean()
    np.testing.assert_allclose(made.tables["sample_use"].borrowed, shares)
    assert "'state'" in repr(made.readings[-1])
    made.write(tmp_path)
    assert f"{shares.mean():.1%} of the population comes from" in (tmp_path / "report.html").read_text()


def test_a_column_that_a_control_counts_stays_as_it_is():
    given = country()
    zones = given["controls"][0].table.assign(incomers=[10] + [None] * 7)
    given["controls"].append(Control(table=zones, level="zone", columns={"incomers": "state == 1"}))
    assert len(fastpop.synthesize(**given, borrow=True).households.query("zone == 0 and state == 1")) == 10


def test_rows_from_outside_the_region_lend_too():
    given = country()
    controls = [Control(**vars(control) | {"table": control.table[:2]}) for control in given["controls"]]
    made = fastpop.synthesize(**given | {"controls": controls}, borrow=True)
    assert (made.households.boat.sum(), set(made.households.state), made.warnings) == (5, {0}, [])


def test_a_zone_without_rows_borrows_all_and_keeps_their_columns():
    given = country()
    given |= {name: given[name].query("id >= 60") for name in ("households", "persons")}
    made = fastpop.synthesize(**given, borrow=True)
    assert made.tables["sample_use"].borrowed[0] == 1 and made.households.state.notna().all()
    assert len(misses(made)) == 0 and warned(made, "no rows for some zones")


def test_bounds_hold_on_the_starting_weights():
    given = alike(country())
    made = fastpop.synthesize(**given, borrow=0.2, max_weight=0.5).households
    copies = made[made.area == made.source_area].groupby("id").size()
    assert (copies <= 0.5 * 0.8 * given["households"].w[copies.index]).all() and len(made) == 800


def test_the_workers_change_nothing(small_areas):
    assert_same_tables(*(fastpop.synthesize(**country(12), borrow=True, workers=workers) for workers in (1, 3)))


@pytest.mark.parametrize("borrow", [1.0, -0.1, 2.5, float("nan"), "yes"])
def test_a_share_must_be_one(borrow):
    with pytest.raises(InputError, match="borrow"):
        fastpop.synthesize(**country(), borrow=borrow)


def test_borrowing_from_nobody_is_said():
    assert warned(fastpop.synthesize(**country() | {"sample_level": None}, borrow=True), "borrow has no effect")
    assert warned(fastpop.synthesize(**country(areas=1), borrow=True), "borrow has no effect")


@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
def test_the_report_names_a_zone_that_rests_on_one_row(tmp_path, method):
    given = country(rows=200)
    given["controls"][0].table["boat"] = [0] * 7 + [60]
    getattr(fastpop, method)(**given).write(tmp_path)
    section = (tmp_path / "report.html").read_text().partition("Where the sample is thin")[2].partition("<h2>")[0]
    assert all(words in section for words in ("1 of 8", "zone 7", "799 (", "set borrow = true"))
    getattr(fastpop, method)(**given | {"controls": given["controls"][:2]}).write(tmp_path)
    assert "Where the sample is thin" not in (tmp_path / "report.html").read_text()
