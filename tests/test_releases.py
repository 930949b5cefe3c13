"""Programs written against a release keep working, and what it stored opens whole."""

import inspect
import json
import shutil
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import tomli_w

import fastpop
from fastpop.cli import invoke
from tests.releases import describing

PINNED = Path(__file__).with_name("releases")
CHANGELOG = PINNED.parents[1].joinpath("CHANGELOG.md").read_text(encoding="utf-8")
RELEASES = sorted(path.stem for path in PINNED.glob("*.json"))


def stored(kind, pattern):
    found = []
    for release in RELEASES:
        root = zipfile.Path(PINNED / f"{release}.zip", f"{kind}/")
        for folder in root.iterdir():
            files = [entry.name for entry in folder.iterdir() if Path(entry.name).match(pattern)]
            found += [(release, f"{folder.name}/{name}") for name in sorted(files)]
    return sorted(found)


@pytest.fixture(params=RELEASES)
def surface(request):
    return json.loads((PINNED / f"{request.param}.json").read_text())


@pytest.fixture
def unpacked(release, tmp_path):
    shutil.unpack_archive(PINNED / f"{release}.zip", tmp_path)
    return tmp_path


def assert_still_callable(name, before, now):
    for parameter, was in before.items():
        assert parameter in now, f"{name} has lost {parameter}"
        assert was["position"] in (None, now[parameter]["position"]), f"{name} has moved {parameter}"
        is_kept = was["default"] in (None, now[parameter]["default"]) or f"`{parameter}`" in CHANGELOG
        assert is_kept, f"{name} has another default for {parameter}, and no upgrade step"
    assert [new for new in now.keys() - before.keys() if now[new]["default"] is None] == [], f"{name} asks for more"


def test_public_names_keep_their_arguments(surface):
    now = describing.names()
    assert set(surface["names"]) <= set(now)
    for name, before in surface["names"].items():
        assert_still_callable(name, before, now[name])


def test_results_keep_their_members(surface):
    results = describing.results()
    for name, before in surface["results"].items():
        now = describing.members(results[name])
        assert set(before) <= set(now), name
        for member, parameters in before.items():
            if parameters is not None:
                assert_still_callable(f"{name}.{member}", parameters, now[member])


def test_commands_keep_their_flags(surface):
    now = describing.flags()
    for command, flags in surface["commands"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(now[command][flag]), (command, flag)


def unknown_keys(folder, text):
    (folder / "project.toml").write_text(text)
    return [str(error) for error in fastpop.check(folder / "project.toml").errors if "there is no key" in str(error)]


def test_project_files_keep_their_keys(surface, tmp_path):
    """A key is known if a project that has it fails on something else."""
    (tmp_path / "a.csv").write_text("a\n1\n")
    sample = 'method = "synthesize"\nhouseholds = "a.csv"\n'
    places = {
        "table": 'method = "synthesize"\ncontrols = []\n[households]\nfile = "a.csv"\n',
        "controls": f"{sample}[[controls]]\n",
        "files": f"{sample}controls = []\n[[files]]\n",
        "expansion": f"{sample}controls = []\n[expansion]\n",
    }
    keyed = [(f'method = "{method}"\n', keys) for method, keys in surface["methods"].items()]
    keyed += [(places[place], keys) for place, keys in surface["keys"].items()]
    for start, keys in keyed:
        assert unknown_keys(tmp_path, f"{start}never_a_key = 1")
        for key in set(keys) - {"file"}:
            assert unknown_keys(tmp_path, f"{start}{key} = {'[]' if key == 'files' else 1}") == []


def test_read_table_keeps_its_options(surface):
    inspect.signature(fastpop.read_table).bind(**dict.fromkeys(surface["keys"]["table"]))
    assert "separator" in surface["keys"]["table"]


@pytest.mark.parametrize(("release", "record"), stored("outputs", "run.json"))
def test_output_folders_open_whole(unpacked, record):
    folder = (unpacked / "outputs" / record).parent
    expected = json.loads((unpacked / "contents.json").read_text())[folder.name]
    population = fastpop.Population.read(folder)
    assert describing.contents(population) == expected
    assert "targets are met" in repr(population)
    assert invoke(["report", str(folder)]) == 0
    population.write(unpacked / "copy")
    assert describing.contents(fastpop.Population.read(unpacked / "copy"))["tables"] == expected["tables"]


@pytest.mark.parametrize(
    ("release", "project"), [each for each in stored("projects", "*.toml") if "plans" not in each[1]]
)
def test_project_files_run(unpacked, project):
    assert invoke(["run", str(unpacked / "projects" / project), "-o", str(unpacked / "out")]) == 0


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("method", ["synthesize", "transition"])
def test_a_new_run_replaces_a_released_folder(unpacked, method):
    folder = unpacked / "outputs" / method
    before = fastpop.Population.read(folder).households
    after = fastpop.run(unpacked / "projects" / method / "project.toml", folder, format="csv").households
    assert (list(after), len(after)) == (list(before), len(before))
    assert list(folder.rglob("*.parquet")) == []


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", ["synthesize", "synthesize-csv"])
def test_a_released_folder_can_be_exported(unpacked, name):
    rules = unpacked / "rules.toml"
    off = {"persons": "age sex pemploy pstudent ptype", "households": "num_workers income auto_ownership HHT"}
    rules.write_text(tomli_w.dumps({unit: dict.fromkeys(names.split(), "") for unit, names in off.items()}))
    paths = fastpop.export(unpacked / "outputs" / name, unpacked / "export", to="activitysim", rules=rules)
    exported, households = pd.read_csv(paths[0]), fastpop.Population.read(unpacked / "outputs" / name).households
    assert exported.home_zone_id.tolist() == households.block.astype(int).tolist()
    assert exported.hhsize.tolist() == households["size"].tolist()
