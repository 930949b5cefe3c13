"""Placing beside reading and writing the same tables, and exporting."""

import shutil
import sys

import numpy as np
import pandas as pd

from benchmarks.side_by_side.measure import Row, Timed, process, run_project
from fastpop.examples.demo import write_example

# Prints the seconds that reading both tables and writing the placed households take, apart from the imports.
COPYING = """
import sys, time, pandas as pd
folder = sys.argv[1]
started = time.perf_counter()
households, buildings = (pd.read_parquet(f"{folder}/{name}.parquet") for name in ("households", "buildings"))
homes = (households.index * 7) % len(buildings)
households.assign(x=buildings.x.array.take(homes), y=buildings.y.array.take(homes)).to_parquet(f"{folder}/copy.parquet")
print(time.perf_counter() - started)
"""
# Print the seconds that only writing an export's rows again takes, once they are in memory.
WRITING_CSV = """
import sys, time, polars, pyarrow.csv
seconds = 0
for name in ("households", "persons"):
    table = pyarrow.csv.read_csv(f"{sys.argv[1]}/{name}.csv")
    frame = polars.from_arrow(table)
    started = time.perf_counter()
    copy = f"{sys.argv[1]}/copy.csv"
    frame.write_csv(copy) if sys.argv[2] == "polars" else pyarrow.csv.write_csv(table, copy)
    seconds += time.perf_counter() - started
print(seconds)
"""
WRITING_GZIP = """
import gzip, sys, time
seconds = 0
for name in ("households", "population"):
    with gzip.open(f"{sys.argv[1]}/{name}.xml.gz") as xml, gzip.open(f"{sys.argv[1]}/copy.gz", "wb", 1) as copy:
        while block := xml.read(1 << 24):
            started = time.perf_counter()
            copy.write(block)
            seconds += time.perf_counter() - started
print(seconds)
"""
PROJECT = """
method = "place"
seed = 1
zone = "zone_id"
households = "households.parquet"
buildings = "buildings.parquet"
units = "residential_units"
match = [["dwelling", "kind"]]
rank = ["income", "value_per_unit"]
correlation = 0.3
carry = ["x", "y"]
"""


def _town(setting):
    if setting.cases:
        return "`seattle`", [
            pd.read_parquet(setting.cases / "seattle" / f"{n}.parquet") for n in ("households", "buildings")
        ]
    count, rng = setting.size(250_000, 300), np.random.default_rng(0)
    ids = np.arange(1, count + 1)
    kinds = rng.choice(["house", "flat"], count)
    households = {"household_id": ids, "zone_id": ids // 1000, "building_id": -1, "dwelling": kinds}
    buildings = {"building_id": ids, "zone_id": ids // 1000, "kind": kinds, "residential_units": 2, "x": ids, "y": ids}
    return "a generated town", [
        pd.DataFrame(households | {"income": rng.integers(0, 200_000, count)}),
        pd.DataFrame(buildings | {"value_per_unit": rng.integers(0, 900_000, count)}),
    ]


def _repeated(tables, times, folder):
    folder.mkdir()
    steps = {
        key: max(table[key].max() for table in tables if key in table) + 1 for key in tables[0] if key.endswith("_id")
    }
    for name, table in zip(("households", "buildings"), tables, strict=True):
        copies = [
            table.assign(
                **{key: table[key] + copy * step * (table[key] >= 0) for key, step in steps.items() if key in table}
            )
            for copy in range(times)
        ]
        pd.concat(copies).to_parquet(folder / f"{name}.parquet", index=False)
    (folder / "project.toml").write_text(PROJECT)
    return folder


def _in_process(run):
    return Timed(sum(run.result["timings"].values()))


def placing(setting):
    (name, tables), repeats = _town(setting), setting.size(5, 1)
    folders = {times: _repeated(tables, times, setting.folder / f"town-{times}") for times in (1, 4, 10)}
    runs = {times: run_project(own / "project.toml", own / "out", repeats=repeats) for times, own in folders.items()}
    assert all(sum(control["missed"] for control in run.result["fit"]) == 0 for run in runs.values())
    yield Row(f"{name}, ten times over", "once", runs[10], runs[1])
    yield Row("the same, less the imports", "once", _in_process(runs[10]), _in_process(runs[1]))
    copying = process(sys.executable, "-c", COPYING, folders[4], repeats=repeats)
    work = f"{name} four times over: {runs[4].result['counts']['households']:,} households"
    yield Row(work, "reading and writing them", runs[4], copying)
    yield Row("the same, less the imports", "likewise", _in_process(runs[4]), Timed(float(copying.result.split()[-1])))


def exporting(setting):
    folder = setting.folder / "export"
    made = run_project(write_example("place", folder, setting.size(4_500_000, 1000)), folder / "out")
    writers = {
        "activitysim": {f"{name}'s CSV writer": (WRITING_CSV, name) for name in ("polars", "pyarrow")},
        "matsim": {"gzip at its quickest, given the XML": (WRITING_GZIP, "")},
    }
    rounds = {"activitysim": setting.size(5, 1), "matsim": 1}  # in each, every side takes its turn
    for to, plain in writers.items():
        ours, theirs = [], {beside: [] for beside in plain}
        for _ in range(rounds[to]):
            shutil.rmtree(folder / to, ignore_errors=True)
            ours.append(
                process(sys.executable, "-m", "fastpop", "export", folder / "out", "--to", to, "-o", folder / to)
            )
            for beside, (script, name) in plain.items():
                theirs[beside].append(
                    float(process(sys.executable, "-c", script, folder / to, name).result.split()[-1])
                )
        for beside, seconds in theirs.items():
            yield Row(
                f"`--to {to}`, {made.result['counts']['persons']:,} persons", beside, min(ours), Timed(min(seconds))
            )
    shutil.rmtree(folder)
