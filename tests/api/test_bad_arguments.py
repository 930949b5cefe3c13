"""Whatever a user passes, the answer is a result or an InputError."""

import dataclasses
import inspect
import tomllib

import numpy as np
import pandas as pd
import pytest

import fastpop
from fastpop import Control, InputError
from fastpop.cli import invoke
from tests.interop.test_overlay import CITIES as CITIES_MAP
from tests.interop.test_overlay import ZONES as ZONES_MAP

D = pd.DataFrame
ODD = [
    None, True, -1, 0, 2.5, float("nan"), float("inf"), 10**30, "", "x", "a\0b", b"x", [], [None], ["id", "w"],
    [["id"]], (1, 2), {}, {"id": None}, {"id": ["w"]}, {"id": {"id": 1}}, {1: 2}, {"id"}, object(), len,
    np.array([]), np.array(1), np.ones((2, 2)), pd.Series([1.0, 2]), pd.Series(["a", None]),
    pd.Index(["id"]), pd.NA, D(), D({"x": [1]}),
]  # fmt: skip
SAMPLE = D({"id": [1, 2], "w": [2.0, 1], "zone": 1, "k": "a", "n": 0})
ZONES = D({"zone": [1], "n": [3], "k": "a", "count": 3})
CONTROL = Control(table=ZONES, level="zone", total="n")
SYNTHESIS = {"households": SAMPLE, "persons": SAMPLE, "household_id": "id", "levels": ["zone"], "controls": [CONTROL]}
COUNTS = {"ages": D({"sex": "f", "age": ["20-59"], "count": 4}), "sizes": D({"size": [2], "count": 2})}
SINGLES = D({"relationship": ["head"], "count": 2, "household_type": "one", "household_size": 1})
CALLS = {
    "synthesize": SYNTHESIS,
    "fit_weights": SYNTHESIS,
    "allocate": {"households": SAMPLE, "persons": SAMPLE, "members": {"k": {"a": "n"}}},
    "generate": COUNTS,
    "assemble": {"households": D({"type": ["one"], "size": 1, "count": 2}), "persons": SINGLES, "types": {"one": {}}},
    "group": {"persons": SINGLES, "types": {"one": {}}},
    "transition": {
        "households": SAMPLE,
        "control_totals": D({"year": [2030], "total_number_of_households": 3}),
        "year": 2030,
    },
    "place": {"households": SAMPLE, "buildings": ZONES, "location": "n", "zone": "zone"},
    "assign": {
        "persons": SAMPLE.assign(x=0, y=[0, 1]),
        "destinations": ZONES.assign(x=1, y=1),
        "location": "count",
        "zone": "zone",
    },
    "fuse": {"persons": SAMPLE, "donors": ZONES, "match": ["n"], "donate": ["count"]},
    "export": {"population": "population", "folder": "export", "to": "matsim", "home": ["w", "n"]},
    "estimate": {"population": "population", "count": "w > 1"},
    "make_crosswalk": {"zones": ZONES_MAP, "others": CITIES_MAP, "zone": "zone", "level": "city"},
    "run": {"project": {"method": "generate"} | COUNTS},
    "iter_areas": {"project": {"method": "generate"} | COUNTS},
    "check": {"project": {"method": "generate"} | COUNTS},
    "read_table": {"file": "table.csv"},
    "ipf": {"table": np.ones((2, 2)), "margins": {0: [1, 2], 1: [2, 1]}},
    "integerize": {"weights": [[0.5, 1.5], [1, 1]]},
    "count_bins": {"rows": SAMPLE, "bins": ["k"]},
    "sample_within": {"low": [1, 2], "high": [3, 4]},
    "select_types": {"wanted": [1, 2]},
    "compare": {"target": [1, 2], "result": [1, 3]},
}


def tracebacks(call, places):
    found = []
    for place in places:
        for value in ODD:
            try:
                call(place, value)
            except InputError:
                pass
            except Exception as error:
                found.append(f"{place}={value!r}: {error!r}"[:150].replace("\n", " "))
    return found


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text("id,w\n1,2\n")


@pytest.mark.parametrize("name", CALLS)
def test_any_argument(name):
    function = getattr(fastpop, name)
    if name in ("export", "estimate"):
        fastpop.synthesize(**SYNTHESIS).write("population")
    function(**CALLS[name])
    found = tracebacks(
        lambda key, value: function(**CALLS[name] | {key: value}), inspect.signature(function).parameters
    )
    assert not found, "\n".join(found)


@pytest.mark.parametrize("form", [{"total": "n"}, {"by": "k"}, {"columns": {"n": "w > 0"}}], ids=str)
def test_any_field_of_a_control(form):
    def call(key, value):
        control = Control(**{"table": ZONES, "level": "zone"} | form | {key: value})
        fastpop.synthesize(**SYNTHESIS | {"controls": [CONTROL, control]})

    found = tracebacks(call, [own.name for own in dataclasses.fields(Control)])
    assert not found, "\n".join(found)


def test_any_value_within_an_argument():
    calls = {
        "condition": lambda v: fastpop.synthesize(
            **SYNTHESIS | {"controls": [Control(table=ZONES, level="zone", columns={"n": v})]}
        ),
        "expansion": lambda v: fastpop.synthesize(**SYNTHESIS, sample_level="zone", expansion={"max": v}),
        "role": lambda v: fastpop.group(persons=SINGLES, types={"one": {"child": v}}),
        "rule": lambda v: fastpop.group(persons=SINGLES, types={"one": {"head": {"from": v}}}),
        "margin": lambda v: fastpop.ipf(D(np.ones((2, 2))), {0: v}),
        "labelled margin": lambda v: fastpop.ipf(pd.Series([1.0]).rename_axis("a"), [v]),
        "bins": lambda v: fastpop.count_bins(SAMPLE, {"w": v}),
        "bands": fastpop.sample_within,
        "fit": fastpop.compare,
        "total": lambda v: fastpop.integerize(np.ones((2, 2, 2)), total=v),
        "files": lambda v: fastpop.run({"method": "generate", "files": v} | COUNTS),
        "method": lambda v: fastpop.run({"method": v}),
        "boundaries": lambda v: fastpop.place(households=SAMPLE, boundaries={"features": [{"geometry": v}]}),
        "rename": lambda v: fastpop.place(households=SAMPLE, boundaries={"file": v, "rename": v}),
        "read": fastpop.Population.read,
        "write": fastpop.generate(**COUNTS).write,
        "data": lambda v: fastpop.Transitioner(CALLS["transition"]["control_totals"], "total_number_of_households")(
            v, 2030
        ),
    }
    found = tracebacks(lambda key, value: calls[key](value), calls)
    assert not found, "\n".join(found)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("project.toml", "a = " + "[" * 5000 + "]" * 5000, "nested"),
        ("project.toml", "method = 'generate'\n[ages" + ".a" * 900 + "]", "nested"),
        ("project.toml", 'method = "generate"\nages = "C:\\Users\\ages.csv"', "backslash"),
        ("project.toml", 'method = "generate"\nages = "data\\tables.csv"\nsizes = "b"', "backslash"),
        ("configs/settings.yaml", "made: 2020-13-45", "not valid YAML"),
        ("configs/settings.yaml", "a: " + "[" * 5000, "not valid YAML"),
    ],
    ids=range(6),
)
def test_a_broken_project_gets_one_clear_line(tmp_path, capsys, name, text, message):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(text)
    assert invoke(["run", name if name.endswith("toml") else ".", "-o", "out"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "is_taken"),
    [
        ("borrow = 1", False),
        ("borrow = 0.5", True),
        ("borrow = true", True),
        ("refine = 0", True),
        ("refine = 2", False),
        ("weight = 2020", True),
        ("weight = 2.5", False),
        ("max_weight = '3'", False),
    ],
)
def test_a_project_file_and_a_call_take_the_same_values(tmp_path, line, is_taken):
    SAMPLE.assign(**{"2020": 1.0}).to_csv("sample.csv", index=False)
    ZONES.to_csv("zones.csv", index=False)
    text = f"""
        method = "synthesize"
        households = "sample.csv"
        levels = "zone"
        sample_level = "zone"
        controls = [{{ table = "zones.csv", level = "zone", total = "n" }}]
        {line}
    """
    (tmp_path / "project.toml").write_text(text)
    for project in ("project.toml", tomllib.loads(text)):
        assert (not fastpop.check(project).errors) == is_taken
