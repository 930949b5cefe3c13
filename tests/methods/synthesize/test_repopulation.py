import pandas as pd
import pytest

import fastpop
from fastpop import InputError
from tests.helpers import assert_same_tables, plain, warned

SCENARIO = """\
method = "synthesize"
seed = 2
earlier = "{earlier}"
repopulate = "{mode}"
households = "households.csv"
persons = "persons.csv"
household_id = "survey_id"
weight = ""
geography = "geography.csv"
levels = ["district", "tract", "block"]
sample_level = "district"
controls = [{{ table = "new.csv", level = "block", total = "n" }}]
"""
NEW = {"10003": 500, "10040": 0, "10050": 20}


@pytest.fixture
def scenario(example, small_areas):
    base = example(tracts=2)
    pd.DataFrame({"block": list(NEW), "n": NEW.values()}).to_csv(base.with_name("new.csv"), index=False)

    def write(earlier, mode):
        base.with_name("scenario.toml").write_text(SCENARIO.format(earlier=earlier, mode=mode))
        return base.with_name("scenario.toml")

    return base, write


@pytest.mark.parametrize("mode", ["replace", "append"])
@pytest.mark.parametrize(("before", "after"), [("parquet", "parquet"), ("csv", "parquet"), ("parquet", "csv")])
def test_other_rows_stay_and_new_identifiers_are_unused(scenario, mode, before, after):
    base, write = scenario
    old = dict(fastpop.run(base, base.with_name("out"), format=before).tables)
    in_memory = fastpop.run(write("out", mode))
    new = fastpop.run(write("out", mode), base.with_name("out"), format=after)
    assert_same_tables(new, in_memory)
    assert (new.warnings, new.fit.result.tolist()) == ([], list(NEW.values()))
    for unit, key in (("households", "household_id"), ("persons", "person_id")):
        kept = old[unit][~old[unit].block.isin(NEW) | (mode == "append")]
        pd.testing.assert_frame_equal(plain(new.tables[unit][: len(kept)]), plain(kept), check_dtype=False)
        assert new.tables[unit][key][len(kept) :].min() > old[unit][key].max()
        assert new.tables[unit][key].is_unique
    assert new.persons.groupby("household_id").size().tolist() == new.households["size"].tolist()
    assert new.households.household_id.gt(3000).sum() == sum(NEW.values())


def test_the_earlier_population_may_be_a_project(scenario):
    assert len(fastpop.run(scenario[1]("project.toml", "append")).households) == 3520


def test_in_python_with_another_sample():
    def run(sample, zones, **options):
        control = fastpop.Control(table=pd.DataFrame({"zone": zones, "n": 2}), level="zone", total="n")
        return fastpop.synthesize(households=pd.DataFrame(sample), levels=["zone"], controls=[control], **options)

    base = run({"x": [1], "kind": ["a"]}, [1, 2])
    new = run({"x": [1.5], "kind": [None], "more": 0}, ["02", "03"], earlier=base, repopulate="replace")
    assert (new.households.x.tolist(), new.households.kind.count()) == ([1, 1, 1.5, 1.5, 1.5, 1.5], 2)
    assert (warned(new, "has no more"), warned(new, "has nobody", "03")) == (True, True)
    with pytest.raises(InputError, match="has the column 'kind'"):
        run({"x": [1]}, [2], earlier=base, repopulate="append")
    with pytest.raises(InputError, match="go together"):
        run({"x": [1]}, [2], earlier=base)
