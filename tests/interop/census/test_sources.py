"""The same figures give the same population, whichever program downloaded them."""

import json
import os
import zipfile

import pandas as pd
import pytest

import fastpop
from fastpop.interop.pums import no_value_marks
from tests.helpers import assert_same_tables
from tests.interop.census.test_init import CROSSWALK, as_api, folder, init, take  # noqa: F401

# ruff: noqa: F811


def figures(table):
    return table[1:].set_index(table.GEO_ID[1:].str[9:].rename("GEOID")).drop(columns="GEO_ID")


def tidycensus_wide(table, folder):
    figures(table).assign(NAME="An area").to_csv(folder / "wide.csv")


def tidycensus_long(table, folder):
    cells = figures(table).melt(ignore_index=False)
    cells = cells.assign(
        kind=cells.variable.str[-1].map({"E": "estimate", "M": "moe"}), variable=cells.variable.str[:-1]
    )
    cells.set_index(["variable", "kind"], append=True).value.unstack().to_csv(folder / "long.csv")


def nhgis(table, folder):
    rows = figures(table).rename(columns=lambda name: f"XY7Z{name[-1]}{name[-4:-1]}")
    rows.index = ("G" + rows.index.str[:2] + "0" + rows.index.str[2:5] + "0" + rows.index.str[5:]).rename("GISJOIN")
    with zipfile.ZipFile(folder / "nhgis0001_csv.zip", "w") as archive:
        archive.writestr("nhgis0001_csv/blck_grp.csv", rows.to_csv())
        archive.writestr(
            "nhgis0001_csv/blck_grp_codebook.txt", "Table 1: x\n Source code: B01001\n NHGIS code:  XY7Z\n"
        )


def three_requests(table, folder):
    margins = [name for name in table if name.endswith("M")]
    estimates = [name for name in table if name.endswith("E")]
    for number, columns in enumerate([estimates[:20], estimates[20:], margins]):
        as_api(table[["GEO_ID", *columns]], folder / f"{number}.json")


@pytest.mark.parametrize("write", [tidycensus_wide, tidycensus_long, nhgis, three_requests])
def test_a_table_of_another_shape(folder, init, write):
    expected = fastpop.run(init()[1])
    write(take(folder, "*B01001*"), folder)
    init()
    said, project = init()
    assert "Left out" not in said
    assert_same_tables(fastpop.run(project), expected)


def test_nhgis_without_its_codebook_is_named(folder, init):
    (folder / "a.csv").write_text("GISJOIN,ABCDE001\nG9900010000100,5\n")
    assert "codebook" in init()[0]


def test_the_apis_sample_gives_the_same_households(folder, init):
    expected = fastpop.run(init()[1])
    for letter in "hp":
        rows = take(folder, f"csv_{letter}*")
        rows = rows.fillna({name: marks[0] for name, marks in no_value_marks(rows.columns).items()})
        rows = rows.assign(ADJINC="1.020000") if letter == "h" else rows
        (folder / f"{letter}.json").write_text(json.dumps([list(rows), *rows.to_numpy().tolist()]))
    result = fastpop.run(init()[1])
    columns = ["SERIALNO", "income", "VEH", "HINCP", "TEN"]
    pd.testing.assert_frame_equal(result.households[columns], expected.households[columns], check_dtype=False)
    assert not result.doubts and result.persons.ESR.min() == 1


def test_a_table_without_figures_is_left_out(folder, init):
    table = take(folder, "*B08201*")
    as_api(table.assign(**dict.fromkeys(table.columns[1:])), folder / "nulls.json")
    assert "B08201 of nulls.json: it has no figures by tract" in init()[0]


def test_pumas_that_kept_their_codes_are_told_apart_by_the_year(folder, init):
    (folder / CROSSWALK).rename(folder / CROSSWALK.replace("2020", "2010"))
    assert "has those of 2020" in init(status=2)[0]


def test_connecticuts_regions_and_counties_are_one_map(folder, init):
    expected = fastpop.run(init()[1]).households
    for path in list(folder.glob("*-Data.csv")):
        county = "09001" if "P5" in path.name else "09120"
        path.write_text(path.read_text("utf-8-sig").replace("US99001", f"US{county}"))
    take(folder, CROSSWALK).assign(STATEFP="09").to_csv(folder / CROSSWALK, index=False)
    for letter in "hp":
        take(folder, f"csv_{letter}*").assign(STATE="09").to_csv(folder / f"{letter}.csv", index=False)
    said, project = init()
    households = fastpop.run(project).households
    assert "Left out" not in said and len(households) == len(expected)
    assert set(households.block_group.astype(str).str[:5]) == {"09120"}


@pytest.mark.parametrize(("name", "status"), [(b"a\xff.csv", 2), (b"a\x7f.csv", 0)])
def test_an_odd_file_name(folder, init, name, status):
    next(folder.glob("*B25009*")).rename(folder / os.fsdecode(name))
    said, project = init(status)
    assert fastpop.check(project).errors == [] if status == 0 else "Rename" in said and not project.exists()
