"""Small random regions under crosswalks, against SciPy on the same problem as plain matrices."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import fastpop
from fastpop import Control, Crosswalk, InputError
from fastpop.cli import invoke
from tests.helpers import assert_same_tables, misses, warned

COUNTED = [("zone", "rents"), ("tract", "cars"), ("city", "all"), ("city", "age"), ("city", "cars"), ("school", "all")]


class Crossed(NamedTuple):
    given: dict
    variables: pd.DataFrame  # a fragment with a sample row
    incidence: np.ndarray  # (targets, variables)
    targets: np.ndarray
    importance: np.ndarray
    sizes: pd.Series

    @property
    def of_zones(self):
        return pd.get_dummies(self.variables.zone).to_numpy(float).T

    def of(self, table, column=None):
        keys = [name for name in ("zone", "city", "school", "id") if name in self.variables]
        sums = table.groupby(keys)[column].sum() if column else table.groupby(keys).size()
        return sums.reindex(pd.MultiIndex.from_frame(self.variables[keys]), fill_value=0).to_numpy()

    def miss(self, weights):
        return np.abs(self.incidence @ weights - self.targets) @ self.importance

    def least_miss(self, lots=None, caps=None):
        count, rows = len(self.variables), len(self.targets)
        equalities = np.block(
            [[self.incidence, np.eye(rows), -np.eye(rows)], [self.of_zones, np.zeros((len(self.sizes), 2 * rows))]]
        )
        costs = np.concatenate([np.zeros(count), self.importance, self.importance])
        in_lots = None if lots is None else np.pad(lots, ((0, 0), (0, 2 * rows)))
        return optimize.linprog(costs, in_lots, caps, equalities, np.append(self.targets, self.sizes)).fun


def crossed(seed, levels=("city",), noise=0.0, importance=False, size=60, rows=25):
    """Two areas of four zones. The tables count copies of sample rows; with ``noise``, they are then disturbed."""
    rng = np.random.default_rng(seed)
    households = pd.DataFrame(
        {"id": range(2 * rows), "area": np.arange(2 * rows) // rows, "w": rng.uniform(1, 4, 2 * rows)}
    )
    households = households.assign(rents=rng.integers(0, 2, 2 * rows), cars=rng.integers(0, 3, 2 * rows), all=0)
    persons = pd.DataFrame({"id": households.id.repeat(rng.integers(1, 4, 2 * rows)).to_numpy()})
    persons["age"] = rng.integers(0, 3, len(persons))
    geography = pd.DataFrame({"zone": range(8), "tract": np.arange(8) // 2, "area": np.arange(8) // 4})
    variables = geography.merge(households, on="area")
    variables["prior"] = variables.w
    crosswalks = []
    for level in levels:
        pairs = [
            (zone, other) for zone in range(8) for other in rng.choice(3, 1 + zone % 3 // 2 + zone % 2, replace=False)
        ]
        table = pd.DataFrame(pairs, columns=["zone", level]).assign(share=rng.uniform(1, 9, len(pairs)))
        crosswalks.append(Crosswalk(table=table, level=level, share="share"))
        variables = variables.merge(table, on="zone").assign(prior=lambda rows: rows.prior * rows.pop("share"))
    leaning = variables.prior * rng.gamma(3, 1, len(variables))
    copies = rng.poisson(size * leaning / leaning.groupby(variables.zone).transform("sum"))
    sizes = pd.Series(copies).groupby(variables.zone).sum()

    controls = [Control(table=sizes.rename("n").reset_index(), level="zone", total="n")]
    incidence, targets, importances = [], [], []
    for level, column in [pair for pair in COUNTED if pair[0] in variables]:
        unit = "persons" if column == "age" else "households"
        counted = persons if column == "age" else households
        amounts = pd.crosstab(counted.id, counted[column]).loc[variables.id].to_numpy()
        of_table = pd.get_dummies(variables[level]).to_numpy().T[:, None, :] * amounts.T[None]
        table = np.rint(of_table @ copies * rng.uniform(1 - noise, 1 + noise, of_table.shape[:2]))
        if column != "all" and unit == "households":  # which still adds up to its zone's total
            totals = targets[-2 if level == "city" else 0] if level == "city" else of_table.sum(axis=1) @ copies
            table = np.array(
                [
                    rng.multinomial(total, row / row.sum()) if row.sum() != total else row
                    for row, total in zip(table + 1e-9 * (noise > 0), totals, strict=True)
                ]
            )
        frame = pd.DataFrame(table, columns=[f"`{column}` == {k}" for k in range(table.shape[1])])
        keys = {"total": frame.columns[0]} if column == "all" else {"columns": {name: name for name in frame}}
        weight = float(rng.choice([1, 3, 20])) if importance else 1.0
        frame[level] = sorted(set(variables[level]))
        controls.append(
            Control(table=frame, level=level, unit=unit, importance=weight, name=f"{level} {column}", **keys)
        )
        incidence.append(of_table.reshape(-1, len(variables)))
        targets.append(table.ravel())
        importances.append(np.full(table.size, weight))
    given = {
        "households": households,
        "persons": persons,
        "household_id": "id",
        "weight": "w",
        "relative_weights": True,
    }
    given |= {"geography": geography, "levels": ["area", "tract", "zone"], "sample_level": "area", "seed": seed}
    given |= {"controls": controls, "crosswalks": crosswalks}
    return Crossed(given, variables, np.vstack(incidence), np.concatenate(targets), np.concatenate(importances), sizes)


def changed(region, name, change=lambda table: table, **keys):
    """Return the arguments with one control changed."""
    controls = [
        Control(**vars(control) | {"table": change(control.table.copy())} | keys) if control.name == name else control
        for control in region.given["controls"]
    ]
    return region.given | {"controls": controls}


BOTH = pytest.mark.parametrize("levels", [("city",), ("city", "school")], ids="+".join)


@BOTH
@pytest.mark.parametrize("seed", range(4))
def test_the_weights_are_the_nearest_to_the_sample_that_meet_all_levels(seed, levels):
    region = crossed(seed, levels, size=200)
    design = np.vstack([region.incidence, region.of_zones]).astype(float)
    targets, prior = np.append(region.targets, region.sizes), region.variables.prior.to_numpy() / 20

    def weights(multipliers):
        return prior * np.exp(multipliers @ design)

    solved = optimize.minimize(
        lambda y: (weights(y).sum() - y @ targets, design @ weights(y) - targets),
        np.zeros(len(targets)),
        jac=True,
        hess=lambda y: design * weights(y) @ design.T + 1e-8 * np.eye(len(targets)),
        method="trust-exact",
    )
    fitted = fastpop.fit_weights(**region.given)
    np.testing.assert_allclose(region.of(fitted.weights, "weight"), weights(solved.x), atol=1e-3)
    assert (len(misses(fitted)), fitted.warnings) == (0, [])
    np.testing.assert_allclose(fitted.matrix().sum(), region.sizes)


@BOTH
@pytest.mark.parametrize("seed", range(6))
def test_in_a_conflict_the_weights_miss_by_as_little_as_a_linear_program(seed, levels):
    region = crossed(seed, levels, noise=0.4, importance=seed % 2)
    fitted = fastpop.fit_weights(**region.given)
    weights = region.of(fitted.weights, "weight")
    np.testing.assert_allclose(region.of_zones @ weights, region.sizes)
    assert region.miss(weights) == pytest.approx(region.least_miss(), rel=0.01)
    assert not warned(fitted, "converge")
    least = region._replace(importance=np.ones(len(region.targets))).least_miss()
    assert 0.9 * least <= fitted._record.floor <= least + 1e-6


@BOTH
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("noise", [0, 0.4])
def test_whole_households_live_in_zones_that_touch_and_miss_little(seed, levels, noise):
    region = crossed(seed, levels, noise=noise)
    made = fastpop.synthesize(**region.given)
    copies = region.of(made.households)
    assert copies.sum() == len(made.households) and (region.of_zones @ copies == region.sizes).all()
    homes = made.persons.merge(made.households, on="household_id", suffixes=("", "_home"))
    assert all(homes[level].equals(homes[f"{level}_home"]) for level in levels)
    assert region.miss(copies) == (made.fit.result - made.fit.target).abs().sum()
    assert made._record.floor - 1 < region.least_miss() + 1e-6 and region.miss(copies) <= region.least_miss() + 8
    assert made.tables["misses"].query("level in ('area', 'city', 'school')").missed_by.sum() <= region.miss(copies)


def test_without_controls_the_shares_hold_and_without_those_the_parts_are_equal():
    given = crossed(0).given
    (crosswalk,) = given["crosswalks"]
    given["controls"] = given["controls"][:1]
    pairs = crosswalk.table.set_index(["zone", "city"]).share.sort_index()
    for share, wanted in (("share", pairs), (None, pairs * 0 + 1)):
        made = fastpop.synthesize(
            **given | {"crosswalks": [Crosswalk(table=crosswalk.table, level="city", share=share)]}
        )
        counts = made.households.groupby(["zone", "city"]).size()
        expected = wanted / wanted.groupby("zone").transform("sum") * counts.groupby("zone").transform("sum")
        assert (counts - expected).abs().max() < 1


def persons_alone(totals, shares=(1, 0, 1)):
    crosswalk = pd.DataFrame({"zone": ["a", "a", "b"], "city": ["x", "y", "y"], "share": shares})
    controls = [Control(table=pd.DataFrame({"zone": ["a", "b"], "n": [50, 30]}), level="zone", total="n")]
    controls.append(
        Control(table=pd.DataFrame({"city": list(totals), "all": list(totals.values())}), level="city", total="all")
    )
    given = {"method": "synthesize", "persons": pd.DataFrame({"age": [5, 40, 80]}), "levels": ["zone"], "seed": 1}
    return given | {"controls": controls, "crosswalks": [Crosswalk(table=crosswalk, level="city", share="share")]}


def test_the_controls_overrule_a_share_of_nothing():
    made = fastpop.run(persons_alone({"x": 10, "y": 70}))
    assert made.persons.groupby(["zone", "city"], observed=True).size().tolist() == [10, 40, 30]


def test_a_city_may_go_without_a_target():
    made = fastpop.run(persons_alone({"x": 10}))
    assert (made.persons.city == "x").sum() == 10 and warned(made, "left uncontrolled", "city y")


def test_a_city_that_its_zones_cannot_hold_is_found_and_reported():
    project = persons_alone({"x": 60, "y": 20})
    found = " ".join(map(str, fastpop.check(project).warnings))
    assert "city x has 60 against 50" in found and "city y has 20 against 30" in found
    made = fastpop.run(project)
    assert set(misses(made).cause) == {"the zones that it touches cannot hold its total"}
    assert made.tables["misses"][["missed_by", "floor"]].to_numpy().tolist() == [[10, 10], [10, 10]]
    assert made._record.floor == 20


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: table[table.zone != "b"], "no row for a zone .*: b"),
        (lambda table: table[table.city != "x"], "has a city that is not in .*: x"),
        (lambda table: pd.concat([table, table[:1]]), "pair twice: zone a with city x"),
        (lambda table: table.assign(share=[1, -2, 1]), "negative.*: zone a with city y"),
        (lambda table: table.assign(zone=["a", "c", "b"]), "has a zone that is not in .*: c"),
        (lambda table: table.drop(columns="city"), "no column 'city'"),
    ],
)
def test_a_bad_crosswalk_is_refused_by_a_check_too(change, words):
    project = persons_alone({"x": 10, "y": 70})
    project["crosswalks"] = [Crosswalk(table=change(project["crosswalks"][0].table), level="city", share="share")]
    with pytest.raises(InputError, match=words) as refusal:
        fastpop.run(project)
    assert str(fastpop.check(project).errors[0]) in str(refusal.value)


@pytest.mark.parametrize(
    ("keys", "words"), [({"fitter": "ipu"}, "entropy"), ({"levels": ["city", "zone"]}, "also in levels")]
)
def test_what_does_not_go_with_a_crosswalk_is_refused(keys, words):
    with pytest.raises(InputError, match=words):
        fastpop.run(persons_alone({"x": 10}) | keys)


def test_an_estimate_gives_way_to_exact_targets():
    region = crossed(1, size=200)
    name = "`age` == 0"
    given = changed(
        region, "city age", lambda table: table.assign(**{name: table[name] * 9, "moe": 5}), moe={name: "moe"}
    )
    missed = misses(fastpop.synthesize(**given))
    assert set(missed.category[missed.result < missed.target - 10]) == {name}
    assert set(missed.cause[missed.category == name]) == {"the sample and the other tables outweigh it"}


def test_shares_and_validation_stand_at_its_level_too():
    region = crossed(2)
    columns = [f"`cars` == {k}" for k in range(3)]
    shares = changed(
        region, "city cars", lambda table: table.assign(**{name: table[name] / 7 for name in columns}), rescale=True
    )
    assert region.miss(region.of(fastpop.synthesize(**shares).households)) <= 8
    made = fastpop.synthesize(**changed(region, "city cars", validate=True))
    counts = made.households.groupby(["city", "cars"]).size()
    assert made.fit[made.fit.control == "city cars"].result.tolist() == counts.tolist()


@pytest.mark.parametrize("tightness", [0.95, 0.85, 0.8])
@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
def test_under_bounds_the_miss_is_near_the_least_that_they_allow(method, tightness):
    region = crossed(3)
    weights = region.given["households"].w.to_numpy()
    lots = pd.get_dummies(region.variables.id).to_numpy(float).T
    cap = tightness * (lots @ region.of(fastpop.fit_weights(**region.given).weights, "weight") / weights).max()
    made = getattr(fastpop, method)(**region.given, max_weight=cap)
    is_whole = method == "synthesize"
    copies = region.of(made.households) if is_whole else region.of(made.weights, "weight")
    caps = np.floor(cap * weights) if is_whole else cap * weights
    assert (lots @ copies <= caps + 1e-6).all() and not warned(made, "converge")
    np.testing.assert_allclose(region.of_zones @ copies, region.sizes)
    assert region.miss(copies) <= 1.02 * region.least_miss(lots, caps) + (10 if is_whole else 0.01)


def test_without_a_sample_level_bounds_hold_in_each_finest_zone():
    given = crossed(3).given | {"sample_level": None}
    made = fastpop.synthesize(**given, max_weight=1.2)
    copies = made.households.groupby(["zone", "id"]).size()
    assert (copies <= 1.2 * given["households"].w.to_numpy()[copies.index.get_level_values("id")]).all()
    assert (made.fit.result - made.fit.target).abs().sum() <= 8


@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
def test_a_binding_cap_in_each_zone_still_lets_the_cities_be_met(method):
    given = crossed(3).given | {"sample_level": None}
    weights = given["households"].w.to_numpy()
    free = fastpop.fit_weights(**given).weights.groupby(["zone", "id"]).weight.sum()
    cap = 0.85 * (free / weights[free.index.get_level_values("id")]).max()
    made = getattr(fastpop, method)(**given, max_weight=cap)
    is_whole = method == "synthesize"
    lot = ["zone", "id"]
    sums = made.households.groupby(lot).size() if is_whole else made.weights.groupby(lot).weight.sum()
    assert (sums <= cap * weights[sums.index.get_level_values("id")] + 1e-6).all()
    assert (made.fit.result - made.fit.target).abs().sum() <= (12 if is_whole else 0.01)


def test_what_is_lacking_is_handed_along_a_chain_of_areas():
    """Each area fixes its renters, so it can give one city more only by giving its other city fewer."""
    rng = np.random.default_rng(0)
    true = pd.DataFrame({"area": rng.integers(0, 12, 3000), "rents": rng.integers(0, 2, 3000)})
    true["city"] = true.area + (rng.random(3000) < 0.3 + 0.4 * true.rents)
    sample = pd.DataFrame({"area": np.arange(24) // 2, "rents": [0, 1] * 12})
    counts = {level: true.groupby([level, "rents"]).size().rename("count").reset_index() for level in ("area", "city")}
    cycle = pd.concat([true[["area", "city"]].drop_duplicates(), pd.DataFrame({"area": [0, 5], "city": [7, 12]})])
    made = fastpop.synthesize(
        persons=sample,
        levels=["area"],
        sample_level="area",
        crosswalks=[Crosswalk(table=cycle, level="city")],
        controls=[Control(table=table, level=level, by="rents") for level, table in counts.items()],
    )
    assert len(misses(made)) == 0


@pytest.mark.parametrize("level", ["zone", "tract", "city"])
def test_group_quarters_are_met_wherever_their_total_stands(level):
    given = crossed(4).given
    sample = given["households"]
    dorms = sample[:4].assign(id=range(100, 104), area=[0, 0, 1, 1], all=1)
    given["households"] = pd.concat([sample, dorms], ignore_index=True)
    given["persons"] = pd.concat([given["persons"], dorms[["id"]].assign(age=1)], ignore_index=True)
    table = pd.DataFrame({level: range({"zone": 8, "tract": 4, "city": 3}[level])}).assign(
        n=lambda rows: 2 * rows[level]
    )
    given["controls"] = [control for control in given["controls"] if control.unit != "persons"]
    given["controls"].append(Control(table=table, level=level, total="n", unit="group_quarters", name="dorms"))
    made = fastpop.synthesize(**given, group_quarters="all == 1")
    errors = (made.fit.result - made.fit.target).abs().groupby(made.fit.control, observed=True).sum()
    assert errors["n"] == 0 and errors["dorms"] <= 2 * (level == "city") and errors.sum() <= 8


def test_the_size_of_a_zone_may_follow_from_the_fit():
    region = crossed(5)
    people = fastpop.synthesize(**region.given).persons.groupby("zone").size().rename("n").reset_index()
    controls = [control for control in region.given["controls"] if control.level == "city"]
    made = fastpop.synthesize(
        **region.given | {"controls": [Control(table=people, level="zone", total="n", unit="persons"), *controls]}
    )
    assert (made.fit.result - made.fit.target).abs().sum() <= 8


def test_any_number_of_workers_a_resumed_run_and_replicates_agree(example, small_areas, tmp_path):
    project = example("crosswalks", 6000, tracts=4)
    alone = fastpop.run(project, workers=1)
    assert (len(misses(alone)), alone.warnings) == (0, [])
    assert_same_tables(fastpop.run(project, tmp_path / "out", workers=3), alone)
    assert (
        pd.concat([area.households for area in fastpop.iter_areas(project)]).city.tolist()
        == alone.households.city.tolist()
    )
    assert len(fastpop.run(project, replicates=2, bootstrap=True).tables["replicates"]) == len(alone.fit)
    page = (tmp_path / "out" / "report.html").read_text()
    assert all(words in page for words in ("Households by city", "Miss by city", "Households by block", 'href="#zz0"'))


def test_the_command_makes_the_demos_crosswalk(example, tmp_path):
    folder = example("crosswalks").parent
    maps = [str(folder / name) for name in ("blocks.geojson", "cities.geojson")]
    assert (
        invoke(["crosswalk", *maps, "--zone", "block", "--level", "town=city", "-o", str(tmp_path / "made.csv")]) == 0
    )
    made, stated = pd.read_csv(tmp_path / "made.csv"), pd.read_csv(folder / "crosswalk.csv")
    pd.testing.assert_frame_equal(made, stated.rename(columns={"city": "town"}))


@pytest.mark.parametrize("into", ["buildings", "boundaries"])
def test_place_keeps_a_household_in_its_part_of_the_zone(into):
    households = pd.DataFrame({"household_id": range(40), "zone": "01", "city": ["x", "y"] * 20})
    buildings = pd.DataFrame(
        {"building_id": [1, 2, 3], "zone": [1, 1, 2], "city": ["x", "y", "x"], "x": [50, 150, 250]}
    )
    rings = [[[x - 50, 0], [x + 50, 0], [x + 50, 100], [x - 50, 100], [x - 50, 0]] for x in buildings.x.tolist()]
    features = [
        {
            "type": "Feature",
            "properties": {"zone": zone, "city": city},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }
        for zone, city, ring in zip(buildings.zone.tolist(), buildings.city, rings, strict=True)
    ]
    keys = (
        {"buildings": buildings, "carry": ["x"]}
        if into == "buildings"
        else {"boundaries": {"type": "FeatureCollection", "features": features}}
    )
    placed = fastpop.place(households=households, zone=["zone", "city"], **keys).households
    assert (placed.x // 100).tolist() == (placed.city == "y").tolist()
