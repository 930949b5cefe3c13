from itertools import product

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import InputError, sample_within
from tests.helpers import assert_drawn_from, doubts, misses, warned

TOTAL = "total_number_of_households"
GROUPS = pd.DataFrame(
    [
        ("Income", 5000, -1),
        ("income", 0, 4999),
        ("AGE_OF_HEAD", 0, 24),
        ("age_of_head", 25, -1),
        ("workers", 0, 0),
        ("workers", 1, -1),
    ],
    columns=["characteristic", "min", "max"],
)


def households(count=600, seed=0):
    rng = np.random.default_rng(seed)
    persons = rng.integers(1, 5, count)
    columns = {
        "household_id": rng.permutation(count) + 10,
        "persons": persons.astype("int8"),
        "workers": pd.array(rng.integers(0, persons + 1), "Int16"),
        "income": rng.integers(0, 3000 * persons).astype("float32"),
        "age_of_head": rng.integers(18, 60, count),
        "grid_id": rng.integers(-1, 9, count),
        "tenure": pd.Categorical(rng.choice(["own", "rent"], count)),
    }
    return pd.DataFrame(columns)


def step(table, wanted, seed=1, **options):
    totals = pd.DataFrame({"year": 2000, **{TOTAL if name == "n" else name: values for name, values in wanted.items()}})
    return fastpop.transition(households=table, control_totals=totals, seed=seed, **{"year": 2000} | options)


def test_sample_within_is_uniform_and_rounds_within_the_group():
    assert_drawn_from(np.bincount(sample_within(["0-19"] * 9000, lowest=15, seed=1), minlength=20), np.arange(20) >= 15)
    rounded = sample_within(np.full(9000, 4960), 4999, round_to=10, seed=1)
    assert_drawn_from(np.bincount((rounded - 4960) // 10), [5, 10, 10, 15])
    with pytest.raises(InputError, match="highest"):
        sample_within(["65+"])


@pytest.mark.parametrize("seed", range(5))
def test_totals_are_met_with_no_needless_change(seed):
    before = households(seed=seed)
    untouched, wanted = before.copy(), np.random.default_rng(seed).integers(0, 200, 8)
    bins = {"persons": np.repeat([1, 2, 3, 4], 2), "age_of_head": [0, 1] * 4, "n": wanted}
    result = step(before, bins, characteristics=GROUPS)
    after = result.households
    had, has = (
        table.groupby(["persons", table.age_of_head > 24])
        .size()
        .reindex(product([1, 2, 3, 4], [False, True]), fill_value=0)
        for table in (before, after)
    )
    assert has.tolist() == wanted.tolist()
    assert (len(result.added), len(result.removed)) == ((has - had).clip(0).sum(), (had - has).clip(0).sum())
    assert result.difference == len(after) - len(before)
    pd.testing.assert_frame_equal(before, untouched)
    survivors = before[~before.household_id.isin(result.removed.household_id)].reset_index(drop=True)
    pd.testing.assert_frame_equal(after[: len(survivors)], survivors)
    new = after[len(survivors) :]
    assert new.household_id.tolist() == result.added.household_id.tolist() == list(range(610, 610 + len(new)))
    assert new.eval("grid_id == -1 and age_of_head >= 15 and income % 10 == 0").all()


def test_scaled_groups_are_kept_jointly_and_values_are_uniform():
    before = households().query("persons == 3")
    new = step(before, {"persons": [3], "n": 30_000}, characteristics=GROUPS).households[len(before) :]
    cells = [
        table.groupby([table.income >= 5000, table.age_of_head > 24, table.workers > 0]).size()
        for table in (new, before)
    ]
    assert_drawn_from(*cells)
    assert_drawn_from(new.age_of_head[new.age_of_head < 25].value_counts(), np.ones(10))
    assert new.income.max() <= before.income.max() + 5  # rounded to tens


def test_nobody_gets_more_workers_than_persons():
    groups = pd.concat([GROUPS, pd.DataFrame([("persons", 1, 1), ("persons", 2, -1)], columns=GROUPS.columns)])
    after = step(households().query("persons > 1"), {"persons": [0, 1], "n": 5000}, characteristics=groups).households
    assert (after.workers <= after.persons).all()
    assert set(after.persons) == {1, 2, 3, 4}


def test_rules_can_be_changed():
    options = {"lowest": {"age_of_head": 21}, "round_to": {"income": 500}}
    new = step(households(), {"n": [3000]}, characteristics=GROUPS, **options).households[600:]
    assert (new.age_of_head.min(), (new.income % 500).max()) == (21, 0)


@pytest.mark.parametrize("accounting", [None, "one"])
def test_the_unplaced_leave_first_and_removal_is_uniform(accounting):
    before = pd.DataFrame({"household_id": range(16_000), "grid_id": [3, 0, 3, None, 3, -1, 3, 3] * 2000, "one": 1})
    before["zone"] = before.household_id // 8
    for left, chances in ((7, [0, 1, 0, 1, 0, 1, 0, 0]), (3, [2, 0, 2, 0, 2, 0, 2, 2])):
        removed = step(before, {"zone": range(2000), "n": left}, accounting=accounting).removed
        counts = np.bincount(removed.household_id % 8, minlength=8)
        assert_drawn_from(counts % 2000, chances)
        assert counts.sum() == 2000 * (8 - left)


@pytest.mark.uncompiled
@pytest.mark.parametrize("seed", range(3))
def test_an_accounting_total_is_the_nearest_reachable(seed):
    rng = np.random.default_rng(seed)
    sizes = [rng.choice([0, 2, 3, 4, 6, 7, 10], rng.integers(1, 6)) for _ in range(300)]
    before = pd.DataFrame({"zone": np.repeat(range(300), list(map(len, sizes))), "size": np.concatenate(sizes)})
    wanted = rng.integers(0, 30, 300)
    result = step(before, {"zone": range(300), "n": wanted}, accounting="size")
    got = result.households.groupby("zone")["size"].sum().reindex(range(300), fill_value=0)
    assert got.tolist() == result.fit.result.tolist()
    for zone, own in enumerate(sizes):
        sums, subsets = {0}, {0}
        for _ in range(25):
            sums |= {total + size for total in sums for size in own}
        for size in own:
            subsets |= {total + size for total in subsets}
        assert abs(got[zone] - wanted[zone]) == min(abs(total - wanted[zone]) for total in sums)
        if got[zone] in subsets:
            assert f"zone {zone}" not in set(result.added.bin)


def test_an_unreachable_total_is_reported():
    result = step(pd.DataFrame({"household_id": [1, 2, 3], "size": 2}), {"n": [9]}, accounting="size")
    assert misses(result).result.tolist() == [8]
    assert warned(result, "has 8 for a target of 9")


def test_persons_keep_in_step_through_the_years(tmp_path):
    before = households().astype({"household_id": str})
    persons = before.loc[before.index.repeat(before.persons), ["household_id", "age_of_head"]]
    totals = pd.DataFrame({"year": [1, 1, 2, 2, 3, 3], "persons": [1, 2] * 3, TOTAL: [300, 10, 5, 400, 200, 20]})
    result = fastpop.transition(households=before, persons=persons, control_totals=totals, year="1-3", seed=1)
    assert list(result.runs) == ["year=1", "year=2", "year=3"]
    assert result.added.household_id.is_unique
    assert result.difference == len(result.households) - 600
    for year in result.runs.values():
        linked = year.persons.merge(year.households, on=["household_id", "age_of_head"])
        assert len(linked) == len(year.persons) == year.households.persons.sum()
        assert year.persons.person_id.is_unique
    assert warned(result, "in no bin", (before.persons > 2).sum(), "persons 3, 4")
    result.write(tmp_path)
    assert len(pd.read_parquet(tmp_path / "year=2" / "households.parquet")) == 405 + (before.persons > 2).sum()
    assert fastpop.Population.read(tmp_path).difference == result.difference


@pytest.mark.parametrize("characteristics", [None, GROUPS])
def test_an_empty_bin_borrows(characteristics):
    result = step(households(), {"tenure": ["squat"], "persons": 7, "n": 50}, characteristics=characteristics)
    assert len(result.households.query("tenure == 'squat' and persons == 7")) == 50
    assert warned(result, "borrow", "persons 7")


@pytest.mark.parametrize("new_households", ["copy", "draw"])
@pytest.mark.parametrize("wanted", [{"persons": [1]}, {"workers": [3]}, {"workers": [6]}, {"persons": [9]}])
def test_a_borrowed_household_is_a_possible_one(wanted, new_households):
    before = households().astype({"workers": int}).query("persons > 1 and workers < 3")
    before["children"] = before.persons - 1
    groups = GROUPS[GROUPS.characteristic != "workers"]
    result = step(before, wanted | {"n": 200}, characteristics=groups, new_households=new_households)
    new = result.households[len(before) :]
    assert new.eval("workers <= persons and children < persons").all() and len(new) == 200
    for name, (value,) in wanted.items():
        assert (new[name] == value).all()


def test_a_bin_borrows_from_the_nearest_households():
    before = pd.DataFrame({"age_of_head": np.repeat([30, 70], 50), "children": np.repeat([2, 0], 50), "persons": 3})
    new = step(before, {"age_of_head": ["85+"], "n": 40}).households[100:]
    assert new.eval("age_of_head == 85 and children == 0").all()


def test_an_open_group_takes_its_values_from_like_households():
    before = pd.DataFrame({"household_id": range(1000), "income": [2500] * 700 + [6004] * 299 + [900_000]})
    result = step(before, {"n": [21_000]}, characteristics=GROUPS[:2])
    rich = result.households.income[1000:].loc[lambda income: income >= 5000]
    assert_drawn_from([(rich == 6000).sum(), (rich == 900_000).sum()], [299, 1])
    assert set(rich) == {6000, 900_000} and not warned(result, "mean income")
    closed = step(before, {"n": [2000]}, characteristics=GROUPS[:2].replace(-1, 999_999))
    assert warned(closed, "mean income", "max = -1")


@pytest.mark.parametrize("characteristics", [None, pd.DataFrame({"characteristic": ["persons"], "min": 1, "max": -1})])
def test_totals_may_hold_bands(characteristics):
    after = step(households(), {"persons": ["1", "2-3", "4+"], "n": [5, 700, 9]}, characteristics=characteristics)
    assert after.households.persons.replace(3, 2).value_counts().to_dict() == {1: 5, 2: 700, 4: 9}


@pytest.mark.parametrize("name", ["persons", "tenure", "age_of_head"])
def test_minus_one_means_any(name):
    assert len(step(households(), {name: [-1], "n": 77}, characteristics=GROUPS).households) == 77


def test_minus_one_is_a_value_where_households_have_it():
    after = step(households(), {"grid_id": [-1], "n": 0}).households
    assert len(after) == (households().grid_id != -1).sum()


@pytest.mark.parametrize("accounting", [None, "one"])
def test_copies_are_drawn_by_weight(accounting):
    before = pd.DataFrame({"household_id": range(6), "kind": [1, 1, 1, 1, 2, 2], "w": [0, 1, 2.5, 6, 0, 0], "one": 1})
    result = step(before, {"kind": [1, 2], "n": [5004, 1]}, weight="w", accounting=accounting)
    assert_drawn_from(np.bincount(result.added.template_id, minlength=6), before.w)
    assert len(result.removed) == 1 and not len(misses(result))


def test_the_report_has_the_years_and_the_new_beside_the_base(tmp_path):
    before = pd.DataFrame({"persons": [1, 1, 1, 2]})
    totals = pd.DataFrame({"year": [1, 1, 2, 2], "persons": [1, 2] * 2, TOTAL: [4, 1, 4, 4]})
    fastpop.transition(households=before, control_totals=totals, year=[1, 2]).write(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "base, mean 1.25" in page and "new, mean 1.75" in page
    assert "<td>1</td><td>5</td><td>1</td><td>0</td>" in page and "<td>2</td><td>8</td><td>3</td><td>0</td>" in page


def test_both_kinds_of_max():
    included = {"income_min": [0, 5000], "income_max": [4999, -1], "n": [700, 3]}
    after = step(households(), included, max_included=True).households
    assert (after.income < 5000).value_counts().tolist() == [700, 3]
    assert "max_included = true" in doubts(step, households(), included)[0]
    assert not doubts(step, households(), included, max_included=False)
    with pytest.raises(InputError, match=r"overlap.*max_included = false"):
        step(households(), included | {"income_max": [5000, -1]}, max_included=True)
    with pytest.raises(InputError, match="max_included = true"):
        step(households(), {"persons_min": [1, 2], "persons_max": [1, -1], "n": 5})


@pytest.mark.parametrize(
    ("wanted", "options", "message"),
    [
        ({"n": [5]}, {"year": 1999}, "no totals for 1999. Its years are 2000"),
        ({"persons": [1, 1], "n": 5}, {}, "row 1.*row 2.*overlap"),
        ({"income": [2], "n": 5}, {"characteristics": GROUPS}, "index with no group: 2"),
        ({"person": [1], "n": 5}, {}, "Did you mean 'persons'"),
        ({"n": [-5]}, {}, "-5 in row 1"),
        ({"n": [1e12]}, {}, "the limit is"),
        ({"n": [5]}, {"characteristics": GROUPS.replace(4999, 5000)}, "'income'.*overlap"),
        ({"n": [5]}, {"location": "building_id"}, "no column 'building_id'"),
    ],
)
def test_bad_input(wanted, options, message):
    with pytest.raises(InputError, match=message):
        step(households(), wanted, **options)


@pytest.mark.uncompiled
def test_the_manuals_call_never_reuses_an_identifier():
    totals = pd.DataFrame({"year": [1, 2], TOTAL: [1, 4]})
    model = fastpop.HouseholdTransitionModel(location_id_name="grid_id", seed=1)
    assert model.run(1, households().set_index("household_id"), totals, GROUPS) == -599
    assert model.run(2, model.households, totals, GROUPS, resources=None) == 3
    assert model.households.index[1:].tolist() == [610, 611, 612]


def test_the_transitioner_agrees_with_urbansim():
    from urbansim.models import transition

    before = households().set_index("household_id")[["persons", "income"]].astype(int)
    persons = pd.DataFrame({"household_id": before.index.repeat(before.persons)})
    totals = pd.DataFrame({"income_min": [0, 3000], "income_max": [3000, np.nan], "n": [500, 100]}, index=[2000, 2000])
    made = []
    for kind in (fastpop.Transitioner, transition.TabularTotalsTransition):
        after, added, linked = transition.TransitionModel(kind(totals, "n")).transition(
            before, 2000, {"p": (persons, "household_id")}
        )
        assert linked["p"].household_id.value_counts().to_dict() == after.persons.to_dict()
        made.append(((after.income < 3000).sum(), len(after), added.tolist(), after.index.name))
    assert made[0] == made[1]


@pytest.mark.slow
def test_eugene_year_by_year(cases):
    tables = [
        cases / "eugene" / f"{name}.csv"
        for name in ("households", "annual_household_control_totals", "household_characteristics_for_ht")
    ]
    result = fastpop.transition(
        households=tables[0], control_totals=tables[1], characteristics=tables[2], year="1981-1994"
    )
    before, totals = pd.read_csv(tables[0]), pd.read_csv(tables[1])
    for year, run in zip(range(1981, 1995), result.runs.values(), strict=True):
        wanted = totals[totals.year == year].set_index(["persons", "race_id"])[TOTAL]
        had, has = (
            t.groupby(["persons", "race_id"]).size().reindex(wanted.index, fill_value=0)
            for t in (before, run.households)
        )
        assert has.tolist() == wanted.tolist()
        assert len(run.added) + len(run.removed) == (has - had).abs().sum()
        before = run.households
