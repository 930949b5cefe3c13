"""Streaming, replicates and limits, for every method."""

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop.cli import invoke
from tests.helpers import METHODS, assert_same_tables, one_zone, plain, with_earlier_steps_done


@pytest.mark.parametrize("method", [method for method in METHODS if method != "transition"])
def test_the_areas_join_to_the_whole(example, small_areas, method):
    project = example(method, tracts=2)
    whole, areas = fastpop.run(project, workers=1), list(fastpop.iter_areas(project, workers=3))
    assert len(areas) > 2
    for name in ("households", "persons", "fit"):
        joined = pd.concat([plain(area.tables[name]) for area in areas], ignore_index=True)
        pd.testing.assert_frame_equal(joined, plain(whole.tables[name]), check_dtype=False)


def test_a_transition_streams_its_years(example):
    years = list(fastpop.iter_areas(example("transition")))
    assert [year.fit.year.unique().tolist() for year in years] == [[2031], [2032], [2033]]


def test_streaming_solves_only_a_few_areas_ahead(example, small_areas, solved):
    areas = fastpop.iter_areas(example(households=12_000, tracts=1), workers=1)
    next(areas)
    assert len(solved) <= 4
    assert 1 + sum(1 for _ in areas) == len(solved) > 10


@pytest.mark.parametrize("method", METHODS)
def test_replicates_differ_and_give_their_spread(example, small_areas, tmp_path, method):
    project = with_earlier_steps_done(example(method, tracts=2))
    project = project.with_name("work.toml") if method == "assign" else project  # the nearest school is no draw
    written = fastpop.run(project, tmp_path / "out", replicates=3, format="csv" if method == "generate" else "parquet")
    held = fastpop.run(project, replicates=3)
    assert (tmp_path / "out" / "replicate=3").is_dir()
    assert sorted(held.fit.replicate.unique()) == [1, 2, 3]
    first, *_, last = held.runs.values()
    assert not plain(first.tables[name := "persons" if "persons" in first.tables else "households"]).equals(
        plain(last.tables[name])
    )
    keys = ["control", "category", "level", "zone"]
    expected = plain(held.fit).groupby(keys).result.agg(["mean", "std"])
    for population in (written, held):
        spread = plain(population.tables["replicates"]).set_index(keys).sort_index()
        np.testing.assert_allclose(spread[["mean", "std"]], expected, atol=1e-9)
    assert "error of a replicate" in repr(written)


def test_a_replicate_does_not_depend_on_how_many_there_are(example, tmp_path):
    two, three = (fastpop.run(example(), replicates=2), fastpop.run(tmp_path / "synthesize/project.toml", replicates=3))
    assert_same_tables(two.runs["replicate=2"], three.runs["replicate=2"])
    three.write(tmp_path / "out")
    assert_same_tables(fastpop.Population.read(tmp_path / "out"), three)


def test_parquet_inputs_give_the_same_tables(example):
    project = example()
    before = fastpop.run(project)
    for path in project.parent.glob("*.csv"):
        pd.read_csv(path, dtype=dict.fromkeys(["district", "tract", "block", "survey_id"], str)).to_parquet(
            path.with_suffix(".parquet")
        )
        path.unlink()
    project.write_text(project.read_text().replace(".csv", ".parquet"))
    assert_same_tables(fastpop.run(project), before)


def test_a_project_may_be_a_mapping_of_frames(tmp_path):
    ages, sizes = pd.DataFrame({"age": ["20-59"], "count": [10]}), pd.DataFrame({"size": [2], "count": [5]})
    written = fastpop.run({"method": "generate", "ages": ages, "sizes": sizes}, tmp_path, seed=3)
    assert_same_tables(written, fastpop.generate(ages=ages, sizes=sizes, seed=3))
    with pytest.raises(fastpop.InputError, match="Did you mean 'sizes'"):
        fastpop.run({"method": "generate", "ages": ages, "size": sizes})


HUGE = pd.DataFrame({"age": ["20-59"], "size": [1], "type": ["single"], "relationship": ["head"], "count": [1e12]})
REQUESTS = {
    "synthesize": lambda: one_zone({"a": [1]}, [], total=10**12),
    "generate": lambda: fastpop.generate(ages=HUGE[["age", "count"]], sizes=HUGE[["size", "count"]]),
    "assemble": lambda: fastpop.assemble(
        households=HUGE[["type", "size", "count"]], persons=HUGE[["relationship", "count"]], types={"single": {}}
    ),
    "transition": lambda: fastpop.transition(
        households=pd.DataFrame({"household_id": [1]}),
        control_totals=pd.DataFrame({"year": [2030], "total_number_of_households": [10**12]}),
        year=2030,
    ),
    "ipf": lambda: fastpop.ipf(np.broadcast_to(1.0, (10**4,) * 3), {0: np.ones(10**4)}),
    "integerize": lambda: fastpop.integerize([1.0], total=10**12),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_that_cannot_fit_is_refused_with_the_limit(name):
    with pytest.raises(fastpop.InputError, match=r"1,000,000,000,000, and the limit is [\d,]+"):
        REQUESTS[name]()


def test_replicates_must_be_a_count(example, tmp_path):
    project = example()
    assert invoke(["run", str(project), "-o", str(tmp_path / "out"), "--replicates", "0"]) == 2
    with pytest.raises(fastpop.InputError, match="replicates must be a whole number"):
        fastpop.run(project, replicates=2.5)


@pytest.mark.parametrize("bounds", [{}, {"max_weight": 1}])
def test_small_zones_among_thousands_of_classes(bounds):
    """Each zone wants one household of a rare kind, which a search that went by weight alone would leave out."""
    rng = np.random.default_rng(0)
    sample = pd.DataFrame(rng.integers(0, 9, (4000, 4)), columns=list("abcd")).assign(rare=np.arange(4000) // 3999)
    made = pd.concat(
        [pd.concat([sample[:-1].sample(39, random_state=z), sample[-1:]]).assign(zone=z) for z in range(6)]
    )
    made["area"] = made.zone // 3
    controls = [
        fastpop.Control(table=made.groupby([level, by]).size().reset_index(name="count"), level=level, by=[by])
        for level, by in [("zone", "a"), ("zone", "b"), ("zone", "rare"), ("area", "c"), ("area", "d")]
    ]
    geography = made[["area", "zone"]].drop_duplicates()
    result = fastpop.synthesize(
        households=sample, geography=geography, levels=["area", "zone"], controls=controls, seed=1, **bounds
    )
    for keys in (["zone", "a"], ["zone", "b"], ["zone", "rare"], ["area", "c"], ["area", "d"]):
        assert result.households.groupby(keys).size().tolist() == made.groupby(keys).size().tolist()


@pytest.mark.parametrize("method", ["synthesize", "fit_weights"])
@pytest.mark.parametrize("shape", ["one zone", "one control", "one cap"])
def test_a_region_that_is_one_area_streams(small_areas, tmp_path, method, shape):
    rng = np.random.default_rng(0)
    sample = pd.DataFrame({"all": 1, "a": rng.integers(0, 4, 1500), "b": rng.integers(0, 2, 1500), "w": 3})
    count = 1 if shape == "one zone" else 30
    zones = pd.DataFrame({"all": 1, "zone": range(count), "n": 6000 // count, "b": 4500 // count})
    kinds = pd.DataFrame({"a": range(4), "count": [1000, 2000, 1400, 1600]})
    controls = [fastpop.Control(table=zones, level="zone", total="n"), fastpop.Control(table=kinds, by="a")]
    project = {"method": method, "persons": sample, "weight": "w", "levels": ["all", "zone"], "seed": 1}
    if shape == "one cap":
        controls.append(fastpop.Control(table=zones, level="zone", columns={"b": "b == 1"}))
        project |= {"sample_level": "all", "max_weight": 2.7}
    project["controls"], name = controls, "persons" if method == "synthesize" else "weights"

    whole, areas = fastpop.run(project, tmp_path, workers=1), list(fastpop.iter_areas(project, workers=3))
    assert len(areas) >= 5 and max(len(area.tables[name]) for area in areas) <= 1500
    joined = pd.concat([plain(area.tables[name]) for area in areas], ignore_index=True)
    pd.testing.assert_frame_equal(joined, plain(whole.tables[name]), check_dtype=False)
    assert whole.fit.cause.isna().all()
    made = joined if method == "synthesize" else joined.join(sample[["a"]], on="sample_row")
    made = made.assign(weight=made.get("weight", 1))
    assert made.groupby("a").weight.sum().tolist() == pytest.approx(kinds["count"].tolist())
    assert made.groupby("zone").weight.sum().tolist() == pytest.approx(zones.n.tolist())


def test_a_summed_file_adds_up_over_areas(small_areas, tmp_path):
    zones = pd.DataFrame({"zone": range(40), "n": 50})
    file = {"name": "summed.csv", "table": "weights", "columns": {"row": "sample_row", "w": "weight"}, "sum": "w"}
    control = fastpop.Control(table=zones, level="zone", total="n")
    project = {"method": "fit_weights", "persons": pd.DataFrame({"a": range(100)}), "levels": ["zone"], "files": [file]}
    fastpop.run(project | {"controls": [control]}, tmp_path)
    assert pd.read_csv(tmp_path / "summed.csv").w.tolist() == pytest.approx([20] * 100)
    with pytest.raises(fastpop.InputError, match=r"misses\.csv"):
        fastpop.run(project | {"controls": [control], "files": [file | {"name": "misses.csv"}]}, tmp_path)
