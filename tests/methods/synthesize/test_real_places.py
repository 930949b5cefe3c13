"""What made-up zones and single cells do not show: sums of estimates, differences between areas, and ranges."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fastpop
from fastpop.cli import invoke
from fastpop.report.page import page
from tests.helpers import misses

GROUPS = {"most": 0.90, "few": 0.07, "rare": 0.03}
WEIGHT = 40  # households that one interview stands for


def surveyed(rng, zones=120):
    """Minorities live in a few zones. As in the ACS, a margin grows with its figure, and a 0 has the least."""
    shares = rng.dirichlet(np.array(list(GROUPS.values())) * 0.7, zones)
    interviews = rng.multinomial(12, shares)
    table = pd.DataFrame(WEIGHT * interviews, columns=list(GROUPS))
    margins = np.maximum(1.645 * WEIGHT * np.sqrt(interviews), 13)
    table[[f"{name}_moe" for name in GROUPS]] = margins
    table = table.assign(zone=range(zones), area=np.arange(zones) // 40, all=12 * WEIGHT)
    return table, 12 * WEIGHT * shares.sum(axis=0)


def from_survey(table, method="synthesize", level="zone", conflict=False, **options):
    sample = pd.DataFrame({"group": np.repeat(list(GROUPS), [90, 7, 3])})
    sample = pd.concat([sample.assign(area=area) for area in range(3)])
    counted = {"columns": {name: f"group == {name!r}" for name in GROUPS}, "moe": {n: f"{n}_moe" for n in GROUPS}}
    controls = [
        fastpop.Control(table=table[["zone", "all"]], level="zone", total="all"),
        fastpop.Control(table=table.rename(columns={"zone": level}), level=level, **counted),
    ]
    if conflict:  # which takes the other fitter
        controls.append(fastpop.Control(table=table.assign(no=1), level="zone", columns={"no": "group == 'no'"}))
    given = {"households": sample, "geography": table[["area", "zone"]], "levels": ["area", "zone"], "seed": 1}
    return getattr(fastpop, method)(**given, controls=controls, **options)


def sums(population, by=()):
    fit = population.fit[population.fit.moe.notna()]
    return fit.groupby([*by, "category"], observed=True)[["target", "result"]].sum()


def test_sums_of_surveyed_tables_are_unbiased():
    rng = np.random.default_rng(1)
    errors, gaps = [], []
    for _ in range(40):
        table, truth = surveyed(rng)
        made = from_survey(table, sample_level="area").households.group.value_counts()
        errors.append(made[list(GROUPS)].to_numpy() / truth - 1)
        gaps.append(made[list(GROUPS)] / table[list(GROUPS)].sum() - 1)
    assert (stats.ttest_1samp(errors, 0).pvalue > 0.01).all()
    assert (np.abs(np.mean(gaps, axis=0)) < 0.025).all(), np.mean(gaps, axis=0)


def test_without_held_sums_the_minorities_shrink(monkeypatch):
    """So the test above can fail."""
    monkeypatch.setattr("fastpop.kernels.balance.sums.OVERSHOOT", 0)
    found = sums(from_survey(surveyed(np.random.default_rng(1))[0]))
    assert (found.result / found.target).rare < 0.85


def cities(table):
    return {"crosswalks": [fastpop.Crosswalk(table=table[["zone"]].assign(city=table.zone), level="city")]}


@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
@pytest.mark.parametrize(
    "options",
    [
        lambda _: {},
        lambda _: {"sample_level": "area", "borrow": True},
        lambda _: {"conflict": True},
        cities,
        lambda table: cities(table) | {"level": "city"},
    ],
    ids=["plain", "borrowing", "in conflict", "beside a crosswalk", "at a crosswalk's level"],
)
def test_every_kind_of_project_holds_its_sums(method, options):
    table = surveyed(np.random.default_rng(2))[0]
    found = sums(from_survey(table, method, **options(table)))
    assert (found.result / found.target).between(0.95, 1.05).all()


def test_each_area_holds_its_own_sums():
    table = surveyed(np.random.default_rng(3))[0]
    made = from_survey(table, "synthesize", sample_level="area").households
    wanted = table.groupby("area")[list(GROUPS)].sum()
    assert (pd.crosstab(made.area, made.group) / wanted).stack().between(0.92, 1.08).all()


def test_a_sum_that_is_off_is_a_miss_by_its_label(tmp_path):
    """No row counts towards the second column, whose every cell lies within its margin."""
    pd.DataFrame({"zone": range(50), "all": 100, "T_1": 90, "T_2": 10, "moe": 20}).to_csv(tmp_path / "zones.csv")
    pd.DataFrame({"kind": ["a"]}).to_csv(tmp_path / "sample.csv", index=False)
    (tmp_path / "project.toml").write_text("""
        method = "synthesize"
        households = "sample.csv"
        levels = ["zone"]
        controls = [
            { table = "zones.csv", level = "zone", total = "all" },
            { table = "zones.csv", level = "zone", columns = { T_2 = "kind == 'b'" }, moe = "moe", labels = { T_2 = "Boats" } },
        ]""")  # noqa: E501
    assert invoke(["run", str(tmp_path / "project.toml"), "-o", str(tmp_path / "out"), "--strict"]) == 1
    population = fastpop.Population.read(tmp_path / "out")
    assert not len(misses(population))
    assert "1 are missed" in repr(population) and "Boats (T_2) by -100.0%" in repr(population)
    shown = page(population._record)
    assert shown.index("<td>Boats</td>") < shown.index("Target against result")


def areas_that_differ(columns, rng):
    """In each column, the areas' shares are far apart, or all alike."""
    homes = pd.DataFrame({"id": range(2400), "area": np.arange(2400) // 400, "size": rng.integers(1, 4, 2400)})
    persons = homes.loc[homes.index.repeat(homes["size"]), ["id", "area"]].reset_index(drop=True)
    for table in (homes, persons):
        for name, spread in columns.items():
            table[name] = (
                rng.random(len(table)) < (0.4 + spread * rng.permutation([-1, -1, -1, 1, 1, 1]))[table.area]
            ) * 1
    homes["income"] = rng.lognormal(10 + 0.5 * (homes.area % 2), 0.5)
    homes["language"] = np.where((homes.area == 2) & (rng.random(2400) < 0.3), 7, rng.integers(100, 400, 2400))
    return homes, persons.drop(columns="area")


def borrowed_weights(homes, persons):
    zones = pd.DataFrame({"area": range(6), "all": 10_000})
    given = {"households": homes, "persons": persons, "household_id": "id", "levels": ["area"], "sample_level": "area"}
    controls = [fastpop.Control(table=zones, level="area", total="all")]
    return fastpop.fit_weights(**given, borrow=True, controls=controls).matrix().to_numpy() / 10_000


def test_borrowing_keeps_the_shares_in_which_areas_differ():
    columns = {f"c{i}": 0.3 if i < 12 else 0 for i in range(40)}
    homes, persons = areas_that_differ(columns, np.random.default_rng(1))
    weights = borrowed_weights(homes, persons)
    traits = homes[list(columns)[:12]].assign(rich=homes.income > 30_000, speaks=homes.language == 7)
    assert np.abs(weights.T @ traits.to_numpy(float) - traits.groupby(homes.area).mean()).max(axis=None) < 0.03
    members = persons.groupby("id")[list(columns)[:12]].sum()
    own = members.groupby(homes.area).sum().div(homes.groupby("area")["size"].sum(), axis=0)
    assert np.abs(weights.T @ members / (weights.T @ homes["size"])[:, None] - own).max(axis=None) < 0.03


def test_borrowing_still_lowers_the_noise_where_areas_are_alike():
    columns = {"apart": 0.3} | {f"c{i}": 0 for i in range(30)}
    homes, persons = areas_that_differ(columns, np.random.default_rng(2))
    alike = homes[list(columns)[1:]]
    borrowed = borrowed_weights(homes, persons).T @ alike.to_numpy() - 0.4
    assert borrowed.std() < 0.85 * (alike.groupby(homes.area).mean() - 0.4).to_numpy().std()


def test_a_column_that_names_places_does_not_end_borrowing():
    homes, persons = areas_that_differ({}, np.random.default_rng(3))
    weights = borrowed_weights(homes[["id", "area"]].assign(county=homes.id // 100), persons)
    assert (weights[homes.area != 0, 0].sum()) == pytest.approx(300 / 700, abs=0.02)


@pytest.fixture(scope="module")
def known():
    """The odds of each trait differ between zones, and the last trait has no control."""
    rng = np.random.default_rng(1)
    zone = np.repeat(np.arange(150), 600)
    homes = pd.DataFrame({"zone": zone, "area": zone // 50})
    for trait in "abcde":
        homes[trait] = (rng.logistic(size=len(zone)) < rng.normal(-0.7, 0.4, 150)[zone]) * 1
    homes["income"] = rng.normal(50 + rng.normal(0, 2.5, 150)[zone], 10).round()
    zones = homes.groupby(["area", "zone"])[list("abcd")].sum().assign(all=600).reset_index()
    controls = [fastpop.Control(table=zones, level="zone", total="all")]
    controls += [fastpop.Control(table=zones, level="zone", columns={trait: f"{trait} == 1"}) for trait in "abcd"]
    project = {"method": "synthesize", "households": homes.sample(4500, random_state=1).drop(columns="zone")}
    project |= {"geography": zones, "levels": ["area", "zone"], "sample_level": "area", "controls": controls, "seed": 1}
    return homes, project, fastpop.run(project, replicates=12, bootstrap=True)


@pytest.mark.parametrize(
    ("asked", "column", "how"),
    [
        ({"share": "e == 1"}, "e", "mean"),
        ({"count": "e == 1"}, "e", "sum"),
        ({"mean": "income"}, "income", "mean"),
        ({"sum": "income"}, "income", "sum"),
        ({"median": "income"}, "income", "median"),
    ],
)
def test_a_range_holds_the_truth_nine_times_in_ten(known, asked, column, how):
    homes, _, population = known
    found = fastpop.estimate(population, **asked).set_index("zone")
    assert 0.85 < homes.groupby("zone")[column].agg(how).between(found.low, found.high).mean() < 0.995


def test_a_range_is_no_wider_than_it_needs_to_be(known):
    population = known[2]
    controlled = fastpop.estimate(population, share="a == 1")
    assert (controlled.high - controlled.low).max() < 0.002
    by_zone, by_area = (fastpop.estimate(population, share="e == 1", by=by) for by in ("zone", "area"))
    assert (by_area.high - by_area.low).mean() < (by_zone.high - by_zone.low).mean() / 4


@pytest.mark.parametrize("format", ["parquet", "csv"])
def test_a_folder_gives_the_same_range(known, tmp_path, format):
    known[2].write(tmp_path, format=format)
    pd.testing.assert_frame_equal(*(fastpop.estimate(each, share="e == 1") for each in (known[2], tmp_path)))


def test_no_range_is_given_that_would_not_hold(known):
    project = known[1]
    with pytest.warns(fastpop.FastpopWarning, match="--replicates 20 --bootstrap"):
        assert "low" not in fastpop.estimate(fastpop.run(project, replicates=3), share="e == 1")
    only_totals = fastpop.run(project | {"controls": project["controls"][:1]}, replicates=3, bootstrap=True)
    with pytest.warns(fastpop.FastpopWarning, match="control with categories"):
        assert "low" not in fastpop.estimate(only_totals, share="e == 1")


@pytest.fixture(scope="module")
def town():
    rng = np.random.default_rng(1)
    sample = pd.DataFrame({"age": rng.integers(0, 105, 60), "income": rng.integers(0, 99, 60).astype(float)})
    sample.loc[:5, "income"] = np.nan
    zones = pd.DataFrame({"zone": [1, 2, 3], "all": [101, 0, 2]})
    controls = [fastpop.Control(table=zones, level="zone", total="all")]
    return fastpop.synthesize(households=sample, levels=["zone"], controls=controls, seed=1)


@pytest.mark.parametrize("fraction", [0, 0.1, 0.5, 0.77, 1])
def test_quantiles_are_those_of_pandas(town, fraction):
    found = fastpop.estimate(town, quantile=fraction, of="income").set_index("zone").estimate
    expected = town.households.groupby("zone").income.quantile(fraction).reindex([1, 2, 3])
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    "by", [["zone", "bands(age, ['5-99', '0-4', '100+'])"], {"zone": None, "age": ["0-4", "5-99", "100+"]}]
)
def test_every_zone_has_a_row_for_every_band(town, by):
    found = fastpop.estimate(town, count="age >= 0", by=by)
    bands = pd.cut(town.households.age, [-1, 4, 99, 200], labels=["0-4", "5-99", "100+"])
    expected = pd.crosstab(town.households.zone, bands).reindex([1, 2, 3], fill_value=0).stack()
    assert list(zip(found.zone, found.age, found.estimate, strict=True)) == [(*k, n) for k, n in expected.items()]


def test_by_takes_an_expression(town):
    found = fastpop.estimate(town, mean="age", by="age >= 50")
    assert found.estimate.tolist() == town.households.groupby(town.households.age >= 50).age.mean().tolist()


def test_validation_stands_beside_the_guess_that_zones_are_like_their_sample():
    sample = pd.DataFrame({"owns": [0, 1], "car": ["no", "yes"]})
    zones = pd.DataFrame({"zone": [1, 2], "all": 100, "owns": [90, 10], "no": [20, 80], "yes": [80, 20]})
    table = {"table": zones, "level": "zone"}
    controls = [
        fastpop.Control(**table, total="all"),
        fastpop.Control(**table, columns={"owns": "owns == 1"}),
        fastpop.Control(**table, columns={"no": "car == 'no'", "yes": "car == 'yes'"}, validate=True),
    ]
    said = repr(fastpop.synthesize(households=sample, levels=["zone"], controls=controls))
    assert "10.0% is misplaced, against 30.0% if each zone were like its area's sample" in said


@pytest.mark.parametrize("universe", [None, "job >= 0"])
def test_shares_of_persons_need_no_total_of_persons(universe):
    persons = pd.DataFrame({"id": [1, 2, 2, 3, 3, 4], "job": [1, 1, 0, 0, 0, 0]})
    zones = pd.DataFrame({"zone": [1, 2], "all": 500, "works": [60, 40], "not": [40, 60]})
    shares = {"columns": {"works": "job == 1", "not": "job == 0"}, "rescale": True, "universe": universe}
    table = {"table": zones, "level": "zone"}
    controls = [fastpop.Control(**table, total="all"), fastpop.Control(**table, unit="persons", **shares)]
    given = {"households": persons[["id"]].drop_duplicates(), "persons": persons, "household_id": "id"}
    made = fastpop.synthesize(**given, levels=["zone"], controls=controls).persons
    assert made.groupby("zone").job.mean().tolist() == pytest.approx([0.6, 0.4], abs=0.003)


@pytest.mark.parametrize("blocks", [40, 400])
def test_a_long_chain_of_crosswalks_is_met(blocks):
    touching = pd.DataFrame({"block": np.repeat(range(blocks), 2), "city": (np.arange(2 * blocks) + 1) // 2})
    controls = [
        fastpop.Control(table=pd.DataFrame({"block": range(blocks), "all": 500}), level="block", total="all"),
        fastpop.Control(
            table=pd.DataFrame({"city": range(blocks + 1), "all": [450, *[500] * (blocks - 1), 50]}),
            level="city",
            total="all",
        ),
    ]
    given = {"households": pd.DataFrame({"a": [1, 2]}), "crosswalks": [fastpop.Crosswalk(table=touching, level="city")]}
    assert not len(misses(fastpop.synthesize(**given, levels=["block"], controls=controls)))


def with_income(mean, **further):
    sample = pd.DataFrame({"income": [20_011, 45_007, 80_021], "cars": 1})
    zones = pd.DataFrame({"zone": [1], "all": 1000, "mean": mean, "carless": 3})
    table = {"table": zones, "level": "zone"}
    controls = [fastpop.Control(**table, total="all"), fastpop.Control(**table, columns={"mean": "mean(income)"})]
    controls += [fastpop.Control(**table, columns=further)] if further else []
    return fastpop.synthesize(households=sample, levels=["zone"], controls=controls, seed=1)


def test_a_mean_that_is_off_by_cents_is_met():
    population = with_income(50_000)
    assert (population.fit.result != population.fit.target).any()
    assert "All 2 targets are met" in repr(population)


def test_the_verdict_keeps_dollars_apart_from_households():
    population = with_income(90_000, carless="cars == 0")
    assert "1 of them counts in a zone, by 3 in all" in repr(population)
    assert "The amount mean is missed in 1 zone, by 9,979,000 in all" in repr(population)
    assert population.tables["misses"].missed_by.item() < 1000
