"""Guesses take two signs, one sign raises a doubt, and the key that a message shows settles the matter."""

import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control, InputError, read_table
from fastpop.cli import invoke
from fastpop.tables.labels.band_labels import read_band
from tests.helpers import doubts, warned

D = pd.DataFrame
HOMES = D({"size": [1, 2, 3]})
PEOPLE = D({"age": [3, 10, 20, 40, 70], "sex": list("fmfmf")})
BANDS = ["0-14", "15-64", "65+"]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="t.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def zoned(table, sample=HOMES, **options):
    options = {"levels": ["zone"], "seed": 1} | options
    return fastpop.synthesize(households=sample, controls=[Control(table=table, level="zone", total="n")], **options)


def by_age(table, sample=PEOPLE, **control):
    levels = ["zone"] if control.get("level") else []
    return fastpop.synthesize(
        persons=sample, levels=levels, controls=[Control(table=table, by="age", **control)], seed=1
    )


def keys(text, key):
    """Return each value that a message offers for a key, as a project file would read it."""
    values = re.findall(rf'{key} = (\[.*?\](?=[.,] |\.?$)|\{{.*?\}}(?=\. |\.$)|"(?:\\.|[^"])*")', text)
    return [tomllib.loads(f"{key} = {value}") for value in values]


def city(districts=4, rounding=5):
    """A city, its districts and their neighbourhoods, whose counts are rounded."""
    rng = np.random.default_rng(districts)
    rows = []
    for district in range(1, districts + 1):
        true = rng.integers(200, 4000, rng.integers(1, 5))
        rows.append((f"WK0518{district:02}", int(true.sum())))
        rows += [(f"BU0518{district:02}{i:02}", int(round(n / rounding) * rounding)) for i, n in enumerate(true)]
    table = D(rows, columns=["zone", "n"])
    return pd.concat([D({"zone": ["GM0518"], "n": table.n[table.zone.str[0] == "W"].sum()}), table], ignore_index=True)


@pytest.mark.parametrize("districts", [2, 4, 44])
@pytest.mark.parametrize("shuffled", [False, True])
def test_rounded_levels_of_zones_are_counted_once(districts, shuffled):
    table = city(districts)
    result = zoned(table.sample(frac=1, random_state=0) if shuffled else table)
    assert len(result.households) == table.n[table.zone.str[0] == "B"].sum()
    assert result.doubts == [] and warned(result, "left out", "GM0518" * (not shuffled))
    confirming, overruling = keys(result.warnings[0], "totals")
    assert zoned({"file": table} | confirming).warnings == []
    assert len(zoned({"file": table} | overruling).households) == table.n.sum()


def test_codes_of_mixed_shape_that_nearly_add_up_are_doubted():
    table = city()
    table.loc[table.zone.str[0] == "B", "n"] = (table.n * 0.97).astype(int)
    is_total, _ = keys(doubts(zoned, table)[0], "totals")
    assert len(zoned({"file": table} | is_total).households) == table.n[table.zone.str[0] == "B"].sum()


@pytest.mark.parametrize("names", [["Ashby", "Bury", "Cole", "Dent", "Eye"], ["Town", "V1", "V2", "V3", "V4"]])
def test_a_sum_alone_leaves_no_row_out(names):
    table = D({"zone": names, "n": [3003, 1200, 900, 600, 303]})
    is_total, is_zone = keys(doubts(zoned, table)[0], "totals")
    assert len(zoned({"file": table} | is_total).households) == 3003
    assert zoned({"file": table} | is_zone).warnings == []
    listed = zoned(table, geography=table[["zone"]].assign(district="d"), levels=["district", "zone"])
    assert (len(listed.households), listed.warnings) == (6006, [])
    assert len(zoned(table, geography=table[["zone"]][1:]).households) == 3003


def test_a_word_alone_leaves_no_row_out():
    towns = zoned(D({"zone": ["Alle", "Bure", "Tous", "Sum"], "n": [80, 30, 55, 47]}))
    assert (len(towns.households), towns.warnings) == (212, [])
    assert len(doubts(zoned, D({"zone": ["a", "b", "Total"], "n": [80, 30, 900]}))) == 1
    assert len(zoned(D({"zone": ["a", "b", "Total"], "n": [80, 30, 111]})).households) == 110


def test_a_sum_in_several_columns_is_two_signs():
    table = D({"zone": ["Ashby", "Shire", "Bury", "Cole"], "a": [211, 700, 310, 179], "b": [95, 911, 402, 414]})
    control = Control(table=table, level="zone", columns={"a": "size == 1", "b": "size > 1"})
    assert len(fastpop.synthesize(households=HOMES, levels=["zone"], controls=[control]).households) == 1611


def test_one_key_confirms_all_the_totals_of_a_table():
    cells = [
        (zone, age, n * k)
        for zone, k in {"a": 1, "b": 2, "Total": 3}.items()
        for age, n in zip([*BANDS, "All ages"], [11, 52, 17, 80], strict=True)
    ]
    table = D(cells, columns=["zone", "age", "count"])
    guessed = by_age(table, level="zone")
    stated = by_age({"file": table} | keys(guessed.warnings[0], "totals")[0], level="zone")
    assert (len(guessed.persons), len(stated.persons), stated.warnings) == (240, 240, [])


def test_a_label_of_the_sample_is_a_category():
    table = D({"damage": ["Total", "part", "none"], "count": [500, 311, 189]})
    result = fastpop.synthesize(households=table[["damage"]], controls=[Control(table=table, by="damage")])
    assert len(result.households) == 1000


@pytest.mark.parametrize(
    ("column", "labels"), [("gender", ["Males", "Females", "Persons"]), ("sex", [1, 2, 0]), ("c7", [1, 2, 9])]
)
def test_a_row_for_both_sexes_is_not_added(column, labels):
    counts = [113, 104, 217, 327, 341, 668, 88, 95, 183]
    table = D({column: labels * 3, "age": np.repeat(BANDS, 3), "count": counts})
    result = by_age({"file": table} | ({"sum_over": [column]} if column == "c7" else {}))
    assert len(result.persons) == 1068 and warned(result, repr(str(labels[2])), "sum of other rows")
    assert len(by_age({"file": table, "sum_over": [column]} | keys(result.warnings[-1], "totals")[0]).persons) == 1068


def test_subtotals_of_bands_are_left_out():
    labels = ["Total - Age", "0 to 14 years", "0 to 4 years", "5 to 14 years", "15 to 64 years", "65 years and over"]
    result = by_age(D({"age": labels, "count": [1000, 205, 65, 135, 620, 180]}))
    assert (len(result.persons), result.doubts) == (1000, [])
    assert result.readings[0].totals == labels[:2]


@pytest.mark.parametrize(
    ("column", "values"), [("year", [2020, 2021]), ("measure", ["count", "percent"]), ("county", ["x", "y"])]
)
def test_a_column_that_splits_a_cell_is_doubted(column, values):
    table = D({"zone": "a", column: np.repeat(values, 3), "age": BANDS * 2, "count": [10, 50, 20, 11, 53, 22]})
    (doubt,) = doubts(by_age, table, level="zone")
    for key, persons in (("where", 86), ("sum_over", 166)):
        settled = by_age({"file": table} | keys(doubt, key)[0], level="zone")
        assert (len(settled.persons), settled.warnings) == (persons, [])


def test_sexes_and_columns_of_the_sample_are_added_without_doubt():
    table = D({"sex": ["f", "m"] * 3, "age": np.repeat(BANDS, 2), "count": 10})
    assert by_age(table, PEOPLE[["age"]]).warnings == []
    assert (
        by_age(table.rename(columns={"sex": "job"}).replace({"f": "a", "m": "b"}), PEOPLE.assign(job="a")).warnings
        == []
    )


@pytest.mark.parametrize("codes", [[-9], [999], [-8, -1, 998, 999], [9_999_999]])
@pytest.mark.parametrize("as_file", [False, True])
def test_codes_in_an_open_band_are_doubted(saved, codes, as_file):
    sample = D({"age": [5, 30, 70, *codes]})
    source = saved(sample.to_csv(index=False)) if as_file else sample
    table = D({"age": ["Under 16", "16-64", "65+"], "count": [20, 50, 30]})
    (doubt,) = doubts(by_age, table, source)
    no_value, true_value = keys(doubt, "missing")
    (left_out,) = keys(doubts(by_age, table, {"file": source} | no_value)[0], "where")
    assert set(by_age(table, {"file": source} | no_value | left_out).persons.age) == {5, 30, 70}
    assert not doubts(by_age, table, {"file": source} | true_value)


@pytest.mark.parametrize(
    ("values", "condition", "count"),
    [
        ([5, 70, -9], "x < 16", 1),
        ([5, 70, -9], "0 <= x < 16", 0),
        ([5, 70, 999], "sum(x)", 1),
        ([5, 70, 99], "x > 60", 0),
        ([-4200, -9, 500], "x < 100", 0),
        ([5, 70, -9], "x < 16 and x != 5", 0),
    ],
)
def test_codes_in_a_condition(values, condition, count):
    table = D({"n": [9], "some": [3]})
    controls = [Control(table=table, total="n"), Control(table=table, columns={"some": condition})]
    assert len(doubts(fastpop.fit_weights, persons=D({"x": values}), controls=controls)) == count


def test_missing_can_name_its_column(saved):
    path = saved("id,age,cars\n999,999,-9\n2,40,1\n")
    assert read_table(path, missing={"age": ["999"]}).isna().sum().tolist() == [0, 1, 0]
    assert read_table(path, missing=["999", "-9"]).isna().sum().tolist() == [1, 1, 1]
    with pytest.raises(InputError, match="missing names 'ages'"):
        read_table(path, missing={"ages": ["9"]})


def test_the_census_bureaus_codes_are_no_value():
    table = D({"zone": ["a", "b"], "n": 100, "one": [60, -666_666_666], "moe": [-555_555_555, -222_222_222]})
    controls = [
        Control(table=table, level="zone", total="n"),
        Control(table=table, level="zone", columns={"one": "size == 1"}, moe="moe"),
    ]
    result = fastpop.synthesize(households=HOMES, levels=["zone"], controls=controls)
    assert result.fit.target.tolist() == [100, 100, 60] and warned(result, 'missing = ["-666666666"]')
    with pytest.raises(InputError, match=r'-1234567 in row 1.*missing = \["-1234567"\]'):
        zoned(D({"zone": ["a"], "n": -1_234_567}))


@pytest.mark.parametrize("text", ["zone\tn\nA\t1.250\nB\t340\n", "zone;n;lat\nA;1.250;52.3702\nB;340;52.3811\n"])
def test_three_digits_after_every_point_are_doubted(saved, text):
    path = saved(text)
    thousands, decimals = keys(doubts(zoned, path)[0], "decimal")
    assert len(zoned({"file": path} | thousands).households) == 1590
    assert zoned({"file": path} | decimals).warnings == []
    assert not doubts(zoned, saved(text.replace("340", "340.5")))


def test_a_total_far_from_the_weights_is_doubted():
    sample = HOMES.assign(w=[400, 350, 250], zone="a")

    def at(n, **options):
        return doubts(zoned, D({"zone": ["a"], "n": n}), **{"sample": sample, "weight": "w"} | options)

    assert "relative_weights = true" in at(3000)[0]
    assert at(1100) == at(3000, relative_weights=True) == at(3000, sample=sample.assign(w=1.2)) == []
    assert (at(100), len(at(100, sample_level="zone"))) == ([], 1)


def test_relabel_keeps_to_the_column_that_it_is_for(saved):
    path = saved("zone,sex,count\n1,1,2\n1,2,30\n2,1,15\n2,2,1\n3,1,10\n3,2,12\n")

    def run(relabel):
        control = Control(table={"file": path, "relabel": relabel}, level="zone", by="sex")
        return fastpop.synthesize(persons=PEOPLE, levels=["zone"], controls=[control])

    guessed = run({"1": "m", "2": "f"})
    stated = run(keys(guessed.warnings[0], "relabel")[0]["relabel"])
    assert (
        guessed.persons.zone.value_counts().to_dict()
        == stated.persons.zone.value_counts().to_dict()
        == {"1": 32, "2": 16, "3": 22}
    )
    assert stated.warnings == []
    assert set(run({"sex": {"1": "m", "2": "f"}, "zone": {"3": "Hill"}}).persons.zone) == {"1", "2", "Hill"}


def test_labels_that_relabel_merges_are_added():
    table = {
        "file": D({"age": ["0-4", "5-14", "15+"], "count": [3, 4, 5]}),
        "relabel": {"age": {"0-4": "0-14", "5-14": "0-14"}},
    }
    assert by_age(table).fit.target.tolist() == [7, 5]


@pytest.mark.parametrize(
    ("last", "rows", "count"),
    [
        ("One person living alone,,", 3, 0),
        ("A household of some other kind,,", 3, 1),
        ("Total,,", 3, 1),
        ("Source: a survey,,", 2, 0),
        ("\nCensus 2021", 2, 0),
    ],
)
def test_a_sample_loses_no_row_on_one_sign(saved, last, rows, count):
    path = saved(f"type,tenure,cars\nCouple with two children,own,yes\nLone parent,rent,no\n{last}\n")
    zone = D({"zone": ["a"], "n": 60})
    found = doubts(zoned, zone, path)
    assert len(found) == count
    kept = {"notes": 0, "totals": []} if found else {}
    assert zoned(zone, {"file": path} | kept).households.type.nunique() == rows


@pytest.mark.parametrize("years", [1, 2, 3])
def test_a_download_of_statistics_canada(saved, years):
    def row(*cells):
        return ",".join(cells[: years + 1])

    lines = ['"Population estimates, by age"', '"Frequency: Annual"', "", row("Geography", "Lakeside", "", "")]
    lines += [
        row("Gender", "Total - gender", "", ""),
        row("Age group", "2023", "2024", "2025"),
        row("", "Persons", "", ""),
    ]
    lines += [row("All ages", "812", "830", "845"), row("0 to 14 years", "131", "133", "134")]
    lines += [row("15 to 64 years", "540", "549", "556"), row("65 years and older", "141", "148", "155")]
    lines += ["", "", "Footnotes:", '1,"Age at last birthday in years."', "", '"How to cite: Statistics Canada"']
    control = Control(table=saved("\n".join(lines)), by={"Age group": "age"}, count="2023")
    result = fastpop.synthesize(persons=PEOPLE, controls=[control])
    assert (len(result.persons), result.doubts) == (812, [])


def test_bulk_files_of_england_and_wales(saved):
    bands = ["Total", "Aged 4 years and under", "Aged 5 to 64 years", "Aged 65 years and over"]
    names = [f"Sex: {sex}; Age: {age}; measures: Value" for sex in ("All persons", "Female", "Male") for age in bands]
    ages = saved(f"code,{','.join(names)}\nE01,100,10,70,20,52,4,36,12,48,6,34,8\n")
    classes = [
        "Total: All household spaces",
        "0 people in household",
        "1 person in household",
        "3 or more people in household",
    ]
    sizes = saved(
        f"code,{','.join(f'Household size: {c}; measures: Value' for c in classes)}\nE01,40,0,15,25\n", "s.csv"
    )
    result = fastpop.generate(
        zone="code",
        ages={"file": ages, "melt": {"rows": "code", "columns": ["age", "sex"]}},
        sizes={"file": sizes, "melt": {"rows": "code", "columns": "size"}},
    )
    assert (len(result.households), sorted(result.persons.sex.value_counts()), result.doubts) == (40, [48, 52], [])
    tenures = D({"tenure": ["Tenure of household: Owned", "Tenure of household: Rented"], "count": [6, 4]})
    made = fastpop.synthesize(
        households=D({"tenure": ["owned", "rented"]}), controls=[Control(table=tenures, by="tenure")]
    )
    assert made.fit.result.tolist() == [6, 4]


def test_tables_of_australia(saved):
    names = [f"{age}_{sex}" for age in ("Age_yr_0_14", "Age_yr_15_99", "Age_yr_100_yr_over", "Tot") for sex in "MFP"]
    ages = saved(f"SA1,{','.join(names)}\n1100701,9,11,20,40,38,78,0,2,2,49,51,100\n")
    sizes = D(
        {
            "SA1": 1100701,
            "size": ["One person", "Two persons", "Four or more persons", "Not applicable"],
            "count": [20, 20, 10, 0],
        }
    )
    result = fastpop.generate(
        zone="SA1", ages={"file": ages, "melt": {"rows": "SA1", "columns": ["age", "sex"]}}, sizes=sizes
    )
    assert (len(result.households), len(result.persons), result.doubts) == (50, 100, [])


def test_more_spellings_of_bands():
    spellings = {
        (0, 0): ["No cars or vans in household", "No motor vehicles", "None (includes bedsitters)"],
        (1, 1): ["One person", "1-person household", "Household size (5 categories): 1 person in household"],
        (25_000, 49_000): ["25-49k", "25k-49k", "$25 to $49k"],
        (500, 2000): ["500-2k"],
        (65, np.inf): ["65 -", "65-", "Age_65ov", "65 years and older"],
        (-np.inf, 14): ["- 14", "Under 15 (including infants)"],
        None: ["no", "0.5 to 0.99", "$1-$149 ($1-$7,799)"],
    }
    for ends, labels in spellings.items():
        assert [read_band(label) for label in labels] == [ends] * len(labels)


@pytest.mark.parametrize(
    ("labels", "values"),
    [
        (["<25k", "25-49k", "50k+"], [24_999, 49_500, 50_000]),
        (["-14", "15 - 64", "65 -"], [2, 64, 90]),
        (["Under 0.50", "0.50 to 0.99", "1.00 and over"], [0.499, 0.995, 1.0]),
        (["Under .5", ".5 to 1.2", "1.3+"], [0.4, 1.29, 1.3]),
        (["one", "two", "three or more"], [1, 2, 7]),
        (["TRUE", "False"], [True, False]),
        (["1", "0"], ["True", "False"]),
        (["True", "False"], [1, 0]),
    ],
)
def test_each_label_holds_its_value(labels, values):
    counts = [10, 25, 40][: len(labels)]
    control = Control(table=D({"x": labels, "count": counts}), by="x")
    assert fastpop.fit_weights(persons=D({"x": values}), controls=[control]).weights.weight.tolist() == pytest.approx(
        counts
    )


def test_a_label_that_cannot_be_read_gets_a_relabel_to_fill_in():
    with pytest.raises(InputError, match=r'relabel = \{ "elderly" = "FROM-TO" \}'):
        by_age(D({"age": ["0-14", "15-64", "elderly"], "count": [3, 5, 1]}))


def test_percentages_are_shares_and_no_counts():
    table = D({"sex": ["f", "m"], "count": ["60%", "40,0 %"]})
    raked = fastpop.fit_weights(persons=PEOPLE[:4], controls=[Control(table=table, by="sex", rescale=True)])
    assert raked.weights.weight.tolist() == pytest.approx([1.2, 0.8, 1.2, 0.8])
    with pytest.raises(InputError, match="rescale = true"):
        fastpop.fit_weights(persons=PEOPLE, controls=[Control(table=table, by="sex")])


def test_the_reading_is_shown_everywhere_and_a_doubt_writes_nothing(saved, tmp_path, capsys):
    saved(PEOPLE.to_csv(index=False), "sample.csv")
    saved("Title\nyear;age;count\n2020;Under 15;10,5\n2020;15+;20\n2020;Total;30,5\n2021;Under 15;9,5\n2021;15+;20\n")
    start = 'method = "synthesize"\npersons = "sample.csv"\n[[controls]]\nby = "age"\ntable.file = "t.csv"\n'
    project = saved(start, "p.toml")
    out = tmp_path / "out"
    assert [invoke(["run", str(project), "-o", str(out)]), invoke(["check", str(project)])] == [2, 2]
    assert not out.exists() and 'sum_over = ["year"]' in capsys.readouterr().err
    checked = fastpop.check(project)
    assert checked.doubts == checked.errors and "How the inputs were read" in repr(checked)

    saved(start + 'table.sum_over = ["year"]', "p.toml")
    population, checked = fastpop.run(project, out), fastpop.check(project)
    stored = json.loads((out / "run.json").read_text())["readings"][0]
    assert (stored["rows"], stored["total"], stored["decimal"], stored["added"]) == (4, 60, ",", ["year"])
    assert (sum(stored["left_out"].values()), stored["bands"]["age"]["Under 15"]) == (2, "under 15")
    assert population.readings == list(checked.readings)
    for shown in (repr(population), repr(checked), population._repr_html_(), (out / "report.html").read_text()):
        assert [shown.count(words) for words in ("How the inputs were read", "decimal mark")] == [1, 1]


def test_a_doubt_of_a_nested_project_stops_the_outer_one(saved):
    saved(HOMES.to_csv(index=False), "sample.csv")
    saved("zone,n\na,80\nb,30\nTotal,900\n")
    inner = saved(
        'method = "synthesize"\nhouseholds = "sample.csv"\nlevels = ["zone"]\n'
        '[[controls]]\ntable = "t.csv"\nlevel = "zone"\ntotal = "n"\n',
        "p.toml",
    )
    assert len(doubts(fastpop.place, households=inner, buildings=D({"building_id": [1]}))) == 1


def test_a_last_total_of_a_long_table_needs_no_other_label(saved):
    result = by_age(saved("zone,age,count\na,0-14,11\na,15+,32\nb,0-14,5\nb,15+,9\nTotal,,57\n"), level="zone")
    assert (len(result.persons), result.doubts) == (57, [])
