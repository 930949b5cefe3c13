"""derive, where, melt and keep; totals, stacked tables and bands as they are published."""

import json
import re
import tomllib
import warnings

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control, FastpopWarning, InputError, read_table
from fastpop.tables.files import delimited
from tests.helpers import assert_same_tables, warned

D = pd.DataFrame
HOMES = D({"id": [1, 2, 3], "rent": [5, 0, 9]})
PEOPLE = D({"id": [1, 1, 3, 3, 3], "age": [40, 8, 70, 30, None]})


@pytest.fixture
def read(tmp_path):
    def call(text, **options):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_table(tmp_path / "t.csv", **options)

    return call


def zoned(table, **options):
    control = Control(table=table, level="zone", total="all")
    return fastpop.synthesize(households=HOMES, levels=["zone"], controls=[control], seed=1, **options)


@pytest.mark.parametrize(
    ("expression", "values"),
    [
        ("7", [7, 7]),
        ("'x'", ["x", "x"]),
        ("state * 1000 + n // 2", [49001, 6000]),
        ("zfill(state, 2) + county", ["49035", "06001"]),
        ("str(state) + '-' + county[1:]", ["49-35", "6-01"]),
        ("'big' if n > 2 else 'one' if n == 1 else None", ["big", "one"]),
        ("gap if gap > 0 else -1", [2.5, -1]),
        ("n > 2", [True, False]),
        ("int(county) + round(n / 4)", [36, 1]),
    ],
)
def test_derive(read, expression, values):
    assert read("state,county,n,gap\n49,035,3,2.5\n6,001,1,\n", derive={"x": expression}).x.tolist() == values


def test_a_code_and_a_number_are_not_added_by_a_guess(read):
    with pytest.raises(InputError, match=r"one is text and one a number.*str\("):
        read("state,county\n49,035\n", derive={"x": "state + county"})


def test_households_and_persons_read_each_other():
    households = {
        "file": HOMES,
        "derive": {"n": "count()", "young": "count(child)", "oldest": "max(age)"},
        "where": "n > 0",
    }
    persons = {"file": PEOPLE, "derive": {"child": "age < 18", "share": "rent / n"}}
    result = fastpop.synthesize(households=households, persons=persons, household_id="id", controls=[], seed=1)
    assert sorted(result.households[["id", "n", "young", "oldest"]].to_numpy().tolist()) == [
        [1, 2, 1, 40],
        [3, 3, 0, 70],
    ]
    assert sorted(result.persons.share) == [2.5, 2.5, 3, 3, 3]


def test_persons_go_with_their_households_and_conditions_reach_across():
    table = D({"all": [6], "families": [2], "years": [496], "dear": [12]})
    controls = [
        Control(table=table, total="all"),
        Control(table=table, columns={"families": "count(age < 18) > 0"}),
        Control(table=table, columns={"years": "sum(age)"}),
        Control(table=table, columns={"dear": "rent > 6"}, unit="persons"),
    ]
    sample = {"households": {"file": HOMES, "where": "rent > 0"}, "household_id": "id"}
    result = fastpop.synthesize(**sample, persons=pd.concat([PEOPLE, D({"id": [2], "age": 1})]), controls=controls)
    assert (result.fit.result.tolist(), set(result.persons.id)) == ([6, 2, 496, 12], {1, 3})


def test_codes_that_repeat_can_be_joined():
    table = D({"county": [1, 2], "zone": [7, 7], "all": [2, 3]})
    with pytest.raises(InputError, match="derive"):
        zoned(table)
    result = zoned({"file": table, "derive": {"zone": "str(county) + '-' + str(zone)"}})
    assert result.households.zone.value_counts().to_dict() == {"2-7": 3, "1-7": 2}


@pytest.mark.parametrize(
    "header",
    [";M;F;M;F;Alle\n;1;1;2;2;\n", "By sex and size\n\n;M;;F;;Alle\nage;1 person;2 people;1 person;2 people;\n"],
)
def test_melt_with_two_header_rows(read, header):
    body = "young;1;2;3;4;10\nold;5;6;7;8;26\nSumme;6;8;10;12;36\n"
    long = read(header + body, melt={"rows": "age", "columns": ["sex", "size"]})
    assert (list(long), long["count"].tolist()) == (["age", "sex", "size", "count"], list(range(1, 9)))
    assert (long.sex.nunique(), long["size"].nunique(), len(long.drop_duplicates(["age", "sex", "size"]))) == (2, 2, 8)


def test_several_header_rows_are_kept(read):
    assert list(read(",Men,Men,Women,Women\nage,a,b,a,b\n0-4,1,2,3,4\n5-9,1,2,3,4\n")) == [
        "age",
        "Men a",
        "Men b",
        "Women a",
        "Women b",
    ]


def test_the_hint_for_a_wide_table_works():
    ages, sizes = D({"age": ["0-17", "18+"], "male": [1, 3], "female": [2, 4]}), D({"size": [2], "count": [5]})
    with pytest.raises(InputError) as refusal:
        fastpop.generate(ages=ages, sizes=sizes)
    pasted = tomllib.loads(re.search(r"melt = \{.*\}", str(refusal.value))[0])
    assert (fastpop.generate(ages={"file": ages} | pasted, sizes=sizes).persons.sex == "female").sum() == 6


def test_only_the_kept_columns_of_a_large_file_are_read(read, monkeypatch):
    frame = D(np.arange(6000).reshape(-1, 6), columns=list("abcdef")).assign(b="two\nlines", e=None)
    options = {"keep": ["b", "e"], "derive": {"g": "a + 1"}, "where": "f > 100"}
    whole = read(frame.to_csv(index=False), **options)
    monkeypatch.setattr(delimited, "LARGE_BYTES", 1000)
    monkeypatch.setattr("fastpop.tables.files.reading.read_delimited", None)
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False), **options), whole)
    assert (list(whole), len(whole)) == (["b", "e", "g"], 984)


def test_parts_are_typed_together(tmp_path):
    for name, text in {"a.csv": "zone,n\n10,1\n", "b.json": json.dumps([["n", "zone"], ["2", "07"]])}.items():
        (tmp_path / name).write_text(text)
    assert read_table([tmp_path / "a.csv", tmp_path / "b.json"]).to_numpy().tolist() == [["10", 1], ["07", 2]]


WARDS = {"A": 413, "B": 529, "C": 307, "D": 622, "E": 211, "F": 95}


@pytest.mark.parametrize(
    "rows",
    [
        "Shire A B C D E F",
        "A B Shire C D E F",
        "North A B C South D E F",
        "A B C North D E F South Shire",
        "Shire North A B C South D E F",
        "North South D A B C E F",
    ],
)
def test_a_total_is_no_zone(rows):
    counts = WARDS | {"North": 1249, "South": 928, "Shire": 2177}
    table = D({"zone": rows.split(), "all": map(counts.get, rows.split())})
    result = zoned(table)
    assert result.households.zone.value_counts().to_dict() == WARDS
    assert warned(result, "total", "left out") and not result.doubts
    assert len(zoned({"file": table, "totals": []}).households) == table["all"].sum()
    stated = zoned({"file": table, "totals": sorted(set(table.zone) - set(WARDS))})
    assert (len(stated.households), stated.warnings) == (2177, [])


@pytest.mark.parametrize("sizes", [[10, 4, 6], [500, 250, 150, 100], [7, 7, 9, 9], [200, 100, 100] * 3, [0, 0, 0, 5]])
def test_a_zone_that_is_a_sum_by_chance_stays(sizes):
    assert len(zoned(D({"zone": range(len(sizes)), "all": sizes})).households) == sum(sizes)


@pytest.mark.parametrize("word", ["Total", "Ensemble", "Totaal mannen en vrouwen", "Kaikki"])
def test_a_total_is_no_category(word):
    ages = D(
        {"sex": ["m", "f", word] * 3, "age": np.repeat([word, "0-17", "18+"], 3), "count": [4, 6, 10, 1, 2, 3, 3, 4, 7]}
    )
    assert len(fastpop.generate(ages=ages, sizes=D({"size": [2], "count": 5})).persons) == 10
    sample = D({"sex": list("mfmf"), "age": [5, 5, 30, 30]})
    assert len(fastpop.synthesize(persons=sample, controls=[Control(table=ages, by=["sex", "age"])]).persons) == 10


def test_a_category_that_is_half_of_all_stays():
    table = D({"kind": list("abc"), "count": [5003, 3001, 2002]})
    assert (
        len(fastpop.synthesize(persons=table[["kind"]], controls=[Control(table=table, by="kind")]).persons) == 10_006
    )


@pytest.mark.parametrize("second", ["Age,East,West", "Size,North,South"])
def test_stacked_tables_are_refused_with_the_key_that_picks_one(read, second):
    block = "Estimates,,\ngender,{},\n,,\n{}\nx,{},11\ny,12,13\n,,\n"
    text = block.format("Male", "Age,East,West", 10) + block.format("Female", second, 20)
    with pytest.raises(InputError, match=r"2 tables.*Male.*Female.*block = 1"):
        read(text)
    assert read(text, block=1).East.tolist() == [10, 12]
    assert read(text, block=2).to_dict("list") == dict(
        zip(second.split(","), [["x", "y"], [20, 12], [11, 13]], strict=True)
    )


@pytest.mark.parametrize(
    ("labels", "counts"),
    [
        (["0 tot 20 jaar", "20 tot 65 jaar", "65 jaar of ouder"], [1, 2, 1]),
        (["0-20", "20-65", "65+"], [1, 2, 1]),
        (["hasta 19", "20-64", "over 64"], [1, 2, 1]),
    ],
)
def test_a_hint_is_right_if_pasted(labels, counts):
    def run(table):
        return fastpop.synthesize(persons=D({"age": [19, 20, 64, 65]}), controls=[Control(table=table, by="age")])

    table = D({"age": labels, "count": counts})
    with pytest.raises(InputError) as refusal:
        run(table)
    pasted = tomllib.loads(re.search(r"relabel = \{.*\}", str(refusal.value))[0])
    assert sorted(run({"file": table} | pasted).persons.age) == [19, 20, 64, 65]
    assert "63" not in str(pasted)


def test_bands_in_money():
    table = D({"income": ["Less than $25,000", "$25,000 to $49,999", "$50,000 or more"], "count": [3, 4, 5]})
    result = fastpop.synthesize(
        households=D({"income": [24_999, 49_999.5, 50_000]}), controls=[Control(table=table, by="income")]
    )
    assert result.households.income.value_counts().sort_index().tolist() == [3, 4, 5]


def test_a_straddling_band_is_named():
    control = Control(table=D({"age": ["0-14", "15+"], "count": [60, 40]}), by="age")
    with pytest.raises(InputError, match=r"straddles.*'10-19' reaches into '0-14' and '15\+'"):
        fastpop.synthesize(persons=D({"age": ["0-9", "10-19", "20+"]}), controls=[control])


def test_accents_and_letter_case_do_not_part_labels():
    table = D({"zone": "north", "job": ["Employ\u00e9", "CADRE"], "count": [4, 6]})
    controls = [
        Control(table=D({"zone": ["North"], "all": 10}), level="zone", total="all"),
        Control(table=table, level="zone", by="job"),
    ]
    result = fastpop.synthesize(persons=D({"job": ["Employe\u0301", "Cadre"]}), levels=["zone"], controls=controls)
    assert result.fit.result.tolist() == [10, 6, 4]


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_project_file_must_be_in_utf8(example, encoding):
    project = example("generate", 600)
    expected = fastpop.run(project)
    project.with_name("ages.csv").rename(project.with_name("âges.csv"))
    project.write_text(project.read_text().replace('"ages.csv"', '"âges.csv"'), encoding=encoding)
    with pytest.raises(InputError, match="Save it as UTF-8"):
        fastpop.run(project)
    project.write_text(project.read_text(encoding), encoding="utf-8-sig")
    assert_same_tables(fastpop.run(project), expected)


def test_one_warning_for_many_years_and_tables_by_name():
    totals = D({"year": [1, 2, 3], "rent": 5, "total_number_of_households": 2})
    result = fastpop.transition(households=HOMES, household_id="id", control_totals=totals, year="1-3")
    assert [text.count(", with ") for text in result.warnings] == [3]
    with pytest.raises(InputError, match="the table of control 'all' has no column"):
        zoned(D({"zone": [1]}))


def test_tables_as_published(cases, tmp_path):
    files = cases.parent / "files"
    (tmp_path / "project.toml").write_text(
        f"""method = "generate"
        ages = {{ file = '{files}/insee_age_sex.csv', melt = {{ rows = "age", columns = "sex" }} }}
        heads = {{ file = '{files}/insee_heads_by_size.csv', melt = {{ rows = "age", columns = ["sex", "size"] }} }}
        sizes = {{ file = '{files}/insee_heads_by_size.csv', melt = {{ rows = "age", columns = ["sex", "size"] }} }}
        """
    )
    rouen = fastpop.run(tmp_path / "project.toml")
    assert rouen.persons.sex.value_counts().to_dict() == pytest.approx({"Hommes": 298_469, "Femmes": 325_017}, abs=5)
    assert (len(rouen.households), (rouen.households["size"] == 1).sum()) == pytest.approx((277_542, 100_608), abs=8)
    assert (rouen.persons.sex[rouen.persons.role == "head"] == "Femmes").mean() == pytest.approx(0.31, abs=0.01)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FastpopWarning)
        wards = read_table(files / "casweb_cars.csv")
    assert (len(wards), wards.F989.sum()) == (124, 922_452)
    assert read_table(files / "pums_housing_delaware.zip", keep=["NP", "WGTP"]).shape == (23_037, 2)
