"""PopulationSim's command line, tables and repopulation. The expected columns are those that 0.10 writes."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

import fastpop
from fastpop.cli import invoke

HEADER = (
    "target,geography,seed_table,importance,control_field,expression\n"
    "homes,ZONE,households,1000000,HH,households.w > 0\n"
)
SETTINGS = {
    "geographies": ["ALL", "AREA", "ZONE"],
    "seed_geography": "AREA",
    "household_weight_col": "w",
    "household_id_col": "hid",
    "total_hh_control": "homes",
    "input_table_list": [
        {"tablename": "households", "filename": "h.csv", "index_col": "hid"},
        {"tablename": "persons", "filename": "p.csv"},
        {"tablename": "geo_cross_walk", "filename": "g.csv"},
        {"tablename": "ZONE_control_data", "filename": "z.csv"},
    ],
    "output_synthetic_population": {
        "household_id": "id",
        "households": {"filename": "hh.csv", "columns": ["n", "ZONE", "hid"]},
        "persons": {"filename": "pp.csv", "columns": ["trip"]},
    },
}
FILES = {
    "data/h.csv": "hid,AREA,w,n\n4,1,5,2\n1,1,5,1\n2,1,5,2\n3,1,5,1\n5,1,0,1\n",
    "data/p.csv": "hid,age,trip\n1,30,car\n2,40,bus\n2,8,car\n3,70,NA\n4,35,car\n4,33,bus\n5,1,car\n",
    "data/g.csv": "ALL,AREA,ZONE\n1,1,01\n1,1,02\n1,1,03\n",
    "data/z.csv": "ZONE,HH,A,B\n1,10,4,16\n2,10,6,14\n3,0,0,0\n",
    "configs/controls.csv": HEADER + "a,ZONE,households,100,A,households.n == 1\n",
}


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Writes the project with changes, runs it in its folder, and returns what was warned of."""
    monkeypatch.chdir(tmp_path)

    def call(*flags, files=(), status=0, command="run", **settings):
        for name, text in (FILES | {"configs/settings.yaml": SETTINGS | settings} | dict(files)).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text if isinstance(text, str) else yaml.safe_dump(text))
        assert invoke([command, *flags]) == status
        return [line for line in capsys.readouterr().err.splitlines() if not line.startswith("Compiling")]

    return call


def written(name):
    return pd.read_csv(f"output/{name}.csv")


def test_the_files_are_plain_and_sorted(run, tmp_path):
    assert run() == []
    households = written("hh")
    assert (tmp_path / "output/hh.csv").read_text().startswith("id,AREA,ZONE,hid,integer_weight,n\n1,1,1,1,")
    assert list(written("pp")) == ["AREA", "ZONE", "integer_weight", "id", "trip"]
    assert households.equals(households.sort_values(["ZONE", "hid", "id"]))
    assert households.integer_weight.equals(households.groupby(["ZONE", "hid"]).id.transform("size"))


@pytest.mark.parametrize(
    ("flags", "households"),
    [
        ("", 20),
        ("-c configs -d data -o output --fast -p pipe.h5 -r summarize --households_sample_size 0", 20),
        ("--config configs --data more --data data --output output --resume summarize", 60),
        ("-c top -c configs", 4),
        ("-c configs -c top", 20),
        ("-c top -c configs -s other.yaml", 4),
        ("-m 2", 4),
        ("-w data -c ../top -c ../configs -d . -o ../output", 4),
        (". -d more -d data", 60),
    ],
)
def test_flags_and_their_precedence(run, flags, households):
    files = {
        "more/z.csv": "ZONE,HH,A\n1,30,4\n2,30,6\n3,0,0\n",
        "top/settings.yaml": {"inherit_settings": True, "control_file_name": "few.csv"},
        "top/other.yaml": {"include_settings": "settings.yaml"},
        "configs_mp/settings.yaml": {"inherit_settings": True, "control_file_name": "few.csv", "multiprocess": True},
        "configs/few.csv": HEADER.replace(",HH,", ",C,"),
        "data/z.csv": "ZONE,HH,A,C\n1,10,4,2\n2,10,6,2\n3,0,0,0\n",
    }
    assert (run(*flags.split(), files=files), len(written("hh"))) == ([], households)


def test_a_zone_without_households_needs_no_parent(run):
    run(files={"data/g.csv": "ALL,AREA,ZONE\n1,1,01\n1,1,02\n,,03\n"})
    assert written("hh").ZONE.value_counts().to_dict() == {1: 10, 2: 10}


def test_check_and_convert_take_the_flags(run, tmp_path):
    assert run("-c", "configs", "-d", "data", "-o", "output", command="check") == []
    run("-w", str(tmp_path), "-c", "configs", "-o", "new.toml", command="convert")
    assert len(fastpop.run(tmp_path / "new.toml").households) == 20


def test_data_dir_serves_only_where_the_data_are_not_found(run, tmp_path):
    old = {"data/old/z.csv": "ZONE,HH,A\n1,30,4\n2,30,6\n3,0,0\n"}
    (warning,) = run(files=old, data_dir="data/old")
    assert ("data_dir" in warning, len(written("hh"))) == (True, 20)
    (tmp_path / "data/z.csv").unlink()
    assert (invoke(["run"]), len(written("hh"))) == (0, 60)


def test_it_reads_as_pandas_does_and_raises_no_false_alarm(run):
    rows = "a,ZONE,persons,100,A,persons.trip.isna()\nb,ZONE,persons,100,B,persons.age <> -1\n"
    assert run(files={"configs/controls.csv": HEADER + rows}) == []
    assert written("fit").groupby("control").result.sum().to_dict() == {"homes": 20, "a": 10, "b": 30}


def test_a_negative_target_and_an_orphan_are_warned_of(run):
    files = {"data/z.csv": "ZONE,HH,A\n1,10,-1\n2,10,6\n3,0,0\n", "data/p.csv": FILES["data/p.csv"] + "9,20,bus\n"}
    warnings = "".join(run(files=files))
    assert ("-1 for A" in warnings, "who are left out: 9" in warnings) == (True, True)
    assert (written("hh").n == 1).groupby(written("hh").ZONE).sum().tolist() == [0, 6]


def test_recode_columns(run):
    tables = [dict(entry) for entry in SETTINGS["input_table_list"]]
    tables[0]["recode_columns"] = {"hid": "zero-based"}
    tables[1]["recode_columns"] = {"hid": "households.hid"}
    run(input_table_list=tables, output_tables={"action": "include", "tables": ["households"]})
    assert written("final_households")[["hid", "_original_hid"]].to_numpy().tolist() == [[3, 4], [0, 1], [1, 2], [2, 3]]
    assert written("pp").groupby("id").size().tolist() == written("hh").n.tolist()


SUMMARY = "geography,id,homes_control,a_control,homes_result,a_result,homes_diff,a_diff"
WEIGHTS = "hid,ZONE,balanced_weight,integer_weight,AREA,ALL"
TABLES = {
    **{f"{level}_controls": f"{level},homes,a" for level in SETTINGS["geographies"]},
    "AREA_weights": "hid,AREA,preliminary_balanced_weight,sample_weight,hid,balanced_weight,integer_weight",
    **dict.fromkeys(["ZONE_weights", "ZONE_weights_sparse", "trace_ZONE_weights"], WEIGHTS),
    **dict.fromkeys(["summary_ZONE", "summary_ZONE_ALL", "summary_ZONE_AREA"], SUMMARY),
    **dict.fromkeys(["crosswalk", "geo_cross_walk"], "ALL,AREA,ZONE"),
    "ZONE_control_data": "ZONE,HH,A,B",
    "control_spec": HEADER.split("\n")[0],
    "expanded_household_ids": "AREA,ZONE,hid,integer_weight",
    "summary_ALL_1": "control_name,control_value,ALL_preliminary_balanced_weight,ALL_balanced_weight,"
    "ALL_integer_weight,ZONE_balanced_weight,ZONE_integer_weight",
    "summary_ZONE_aggregate": "hid,AREA,balanced_weight,integer_weight,sample_weight,"
    "AREA_preliminary_balanced_weight,AREA_balanced_weight,AREA_integer_weight",
    "summary_hh_weights": "hid,AREA_balanced_weight,AREA_integer_weight,ZONE_balanced_weight,ZONE_integer_weight",
}


def test_every_table_but_those_to_skip(run, tmp_path):
    warnings = run(output_tables={"action": "skip", "tables": ["households", "persons"]}, trace_geography={"ZONE": 2})
    assert ["incidence_table" in line for line in warnings] == [True]
    headers = {path.stem[6:]: path.read_text().split("\n")[0] for path in tmp_path.glob("output/final_*")}
    assert headers == TABLES
    assert written("final_summary_ZONE").to_numpy().tolist() == [
        ["ZONE", 1, 10, 4, 10, 4, 0, 0],
        ["ZONE", 2, 10, 6, 10, 6, 0, 0],
    ]
    weights = written("final_ZONE_weights").set_index(["ZONE", "hid"])
    assert weights.integer_weight.sort_index().equals(
        written("final_expanded_household_ids").groupby(["ZONE", "hid"]).size()
    )
    assert weights.balanced_weight.tolist() == pytest.approx([3, 2, 3, 2, 2, 3, 2, 3], abs=1e-5)
    assert written("final_summary_hh_weights").dtypes.map(str).tolist() == ["int64", *["float64", "int64"] * 2]
    fastpop.Population.read("output").write("copy")
    assert (tmp_path / "copy/final_AREA_weights.csv").read_text().startswith(TABLES["AREA_weights"])


def test_a_seed_zone_lists_its_share_of_a_control_above_it(run):
    files = {
        "data/h.csv": "hid,AREA,w,n\n1,1,5,1\n2,1,5,2\n3,2,5,1\n4,2,5,2\n5,2,5,2\n",
        "data/g.csv": "ALL,AREA,ZONE\n1,1,1\n1,2,2\n",
        "data/z.csv": "ZONE,HH,A\n1,10,4\n2,10,8\n",
        "data/all.csv": "ALL,PAIRS\n1,12\n",
        "configs/controls.csv": FILES["configs/controls.csv"] + "pairs,ALL,households,1,PAIRS,households.n == 2\n",
    }
    inputs = [*SETTINGS["input_table_list"], {"tablename": "ALL_control_data", "filename": "all.csv"}]
    tables = {"action": "include", "tables": ["summary_ZONE_AREA", "AREA_controls"]}
    run(files=files, input_table_list=inputs, output_tables=tables)
    summary = written("final_summary_ZONE_AREA")
    assert summary[["pairs_control", "pairs_result", "pairs_diff"]].to_numpy().tolist() == [[9, 6, -3], [3, 2, -1]]
    assert written("final_AREA_controls").pairs.tolist() == [9, 3]


def repop(mode, total=7):
    steps = [
        "input_pre_processor.repop",
        "repop_setup_data_structures",
        "repop_balancing",
        f"expand_households.repop;{mode}",
    ]
    tables = [{"tablename": "ZONE_control_data", "filename": "new.csv"}]
    return {
        "repop/settings.yaml": SETTINGS
        | {"run_list": {"steps": steps, "resume_after": "summarize"}, "input_table_list": tables},
        "repop/repop_controls.csv": HEADER,
        "data/new.csv": f"ZONE,HH\n2,{total}\n",
    }


@pytest.mark.parametrize(("mode", "in_zone"), [("append", 17), ("replace", 7)])
def test_repopulation(run, tmp_path, mode, in_zone):
    assert "none that this fastpop made" in run("-c", "repop", files=repop(mode), status=2)[0]
    run(output_tables={"action": "include", "tables": ["summary_ZONE_AREA"]})
    before = {name: written(name) for name in ("hh", "pp", "final_summary_ZONE_AREA")}
    run("-c", "repop", files=repop(mode, total="many"), status=2)
    assert written("hh").equals(before["hh"])
    assert run("-c", "repop", files=repop(mode)) == []
    assert written("hh").ZONE.value_counts().to_dict() == {1: 10, 2: in_zone}
    for name in ("hh", "pp"):
        kept = before[name][(before[name].ZONE == 1) | (mode == "append")]
        assert written(name)[: len(kept)].equals(kept)
        assert set(written(name).id[len(kept) :]) == set(range(21, 28))
    assert written("final_summary_ZONE_AREA").equals(before["final_summary_ZONE_AREA"])
    assert tmp_path.name not in (tmp_path / "output" / "run.json").read_text()


@pytest.mark.slow
def test_its_own_example_and_the_repopulation(cases, tmp_path):
    folder = ["-w", str(cases / "calm_populationsim"), "-d", "data", "-o", str(tmp_path)]
    assert invoke(["run", "-c", "configs_mp", "-c", "configs", *folder]) == 0
    checked = subprocess.run(
        [sys.executable, cases.parent / "tools/check_populationsim.py", tmp_path], capture_output=True
    )
    assert checked.returncode == 0, checked.stdout
    before = (tmp_path / "synthetic_persons.csv").read_text()
    assert invoke(["run", "-c", "configs_repop", *folder]) == 0
    assert len(pd.read_csv(tmp_path / "final_expanded_household_ids.csv")) == 62_041 + 1200
    assert (tmp_path / "synthetic_persons.csv").read_text().startswith(before)


@pytest.mark.parametrize("has_expanded_ids", [False, True])
def test_repopulation_from_the_files_of_populationsim(run, tmp_path, has_expanded_ids):
    run(output_tables={"action": "include", "tables": ["expanded_household_ids"]})
    theirs = ["hh.csv", "pp.csv", *["final_expanded_household_ids.csv"] * has_expanded_ids]
    for path in (tmp_path / "output").iterdir():
        if path.name not in theirs:
            path.unlink()
    before = {name: written(name) for name in ("hh", "pp")}
    assert "move to populationsim/" in run("-c", "repop", files=repop("append"))[0]
    for name, rows in before.items():
        assert written(name)[: len(rows)].equals(rows) and written(f"populationsim/{name}").equals(rows)
    assert len(written("hh")) == 27


def test_rows_and_zones_that_populationsim_drops_are_not_judged(run, tmp_path):
    run()
    expected = written("pp")
    sample = pd.read_csv("data/h.csv")
    others = sample[:4].assign(hid=[91, 92, 93, 94], w=[None, -1, 1, 1], AREA=[1, 1, None, 77])
    members = pd.read_csv("data/p.csv")
    files = {
        "data/h.csv": pd.concat([sample, others]).to_csv(index=False),
        "data/p.csv": pd.concat([members, members[:4].assign(hid=[91, 92, 93, 94])]).to_csv(index=False),
    }
    said = " ".join(run(files=files))
    assert "no w, or a negative one" in said and "no AREA" in said
    assert len(written("hh")) == 20 and set(written("pp").id) == set(expected.id)


def test_a_run_is_exported_under_its_own_identifier(run):
    run()
    Path("rules.toml").write_text(
        "[persons]\n"
        + "".join(f'{name} = ""\n' for name in ("age", "sex", "pemploy", "pstudent", "ptype"))
        + "[households]\n"
        + "".join(f'{name} = ""\n' for name in ("num_workers", "income", "auto_ownership", "HHT"))
    )
    assert invoke(["export", "output", "--to", "activitysim", "--rules", "rules.toml", "-o", "next"]) == 0
    assert pd.read_csv("next/persons.csv").household_id.tolist() == written("pp").id.tolist()
