"""From the files of LODES to homes and workplaces."""

import pandas as pd
import pytest

import fastpop
from fastpop.cli import invoke
from fastpop.examples import downloads as example
from tests.interop.census.test_init import CROSSWALK, take

MAIN, BLOCKS = "xx_od_main_JT00_2022.csv.gz", "xx_xwalk.csv.gz"


@pytest.fixture
def folder(tmp_path):
    example.write_downloads(tmp_path / "downloads", 3600)
    return tmp_path / "downloads"


@pytest.fixture
def init(folder, capsys):
    def call(*flags, status=0):
        assert invoke(["init", str(folder), "-o", str(folder.parent / "town.toml"), *flags]) == status
        return "".join(capsys.readouterr())

    return call


def test_commuters_get_workplaces_in_every_state_whose_file_is_there(folder, init):
    main = pd.read_csv(folder / MAIN, dtype=str)
    main.assign(w_geocode="250250001001000").drop_duplicates("h_geocode").assign(S000=9).to_csv(
        folder / "ma_od_aux_JT00_2022.csv", index=False
    )
    main.assign(S000=1).to_csv(folder / MAIN.replace("2022", "2019"), index=False)
    said = init()
    assert "town-work.toml -o out" in said and "ma_xwalk.csv.gz" in said and f"{MAIN} has those commutes too" in said
    persons = fastpop.run(folder.parent / "town-work.toml").persons
    assert (persons.block.astype(str).str[:12] == persons.block_group.astype(str)).all()
    assert (persons.workplace.notna() == (persons.ESR.eq(1) & persons.JWTRNS.ne(11)).fillna(False)).all()
    assert 0.1 < (persons.workplace.dropna() == "250250001001000").mean() < 0.3
    by_mode = persons.groupby("JWTRNS").workplace_distance.median()
    assert by_mode[10] < by_mode[1] / 2 and persons.workplace_lon.notna().any()


def test_homes_go_by_the_census_count_of_dwellings(folder, init):
    blocks = pd.read_csv(folder / BLOCKS, dtype=str).tabblk2020
    dwellings = {"GEO_ID": "1000000US" + blocks, "H1_001N": 50, "H1_002N": blocks.str.endswith("3") * 40}
    pd.DataFrame(dwellings).to_csv(folder / "DECENNIALPL2020.H1-Data.csv", index=False)
    assert "by their dwellings" in init()
    assert set(fastpop.run(folder.parent / "town-homes.toml").households.block.astype(str).str[-1]) == {"3"}


@pytest.mark.parametrize("what", ["column", "tracts", "commutes"])
def test_blocks_of_another_vintage_are_an_error(folder, init, what):
    name = MAIN if what == "commutes" else BLOCKS
    table = take(folder, name)
    changed = {
        "column": lambda: table.rename(columns={"tabblk2020": "tabblk2010"}),
        "tracts": lambda: table[table.tabblk2020.str[:11] != table.tabblk2020[0][:11]],
        "commutes": lambda: table.assign(h_geocode=table.h_geocode.str[:12] + "9" + table.h_geocode.str[13:]),
    }
    changed[what]().to_csv(folder / name, index=False)
    assert "vintage" in init(status=2) and not list(folder.parent.glob("town*"))


def test_a_county_can_be_chosen(folder, init):
    tract = pd.read_csv(folder / CROSSWALK, dtype=str).TRACTCE[0]
    for path in [*folder.glob("*-Data.csv")]:
        path.write_text(path.read_text("utf-8-sig").replace(f"US99001{tract}", f"US99003{tract}"))
    for name in (MAIN, BLOCKS):
        take(folder, name).replace(f"^99001{tract}", f"99003{tract}", regex=True).to_csv(folder / name, index=False)
    tracts = take(folder, CROSSWALK)
    tracts.assign(COUNTYFP=tracts.COUNTYFP.mask(tract == tracts.TRACTCE, "003")).to_csv(folder / CROSSWALK, index=False)
    assert "99001, 99003" in init("--county", "5", status=2)
    init("--county", "003")
    persons = fastpop.run(folder.parent / "town-work.toml").persons
    assert set(persons.tract) == {f"99003{tract}"} and persons.workplace.str.startswith("99001").any()


@pytest.mark.parametrize("has_column", [True, False])
def test_a_sample_without_group_quarters_runs(folder, init, has_column):
    homes, persons = take(folder, "csv_h*").query("TYPEHUGQ == '1'"), take(folder, "csv_p*")
    homes.drop(columns=[] if has_column else "TYPEHUGQ").to_csv(folder / "h.csv", index=False)
    persons[persons.SERIALNO.isin(homes.SERIALNO)].to_csv(folder / "p.csv", index=False)
    assert "nobody in group quarters" in init()
    assert len(fastpop.run(folder.parent / "town.toml").households) == 3600
