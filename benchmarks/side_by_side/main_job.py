"""The main job as a whole process: beside PopulationSim, beside no solving at all, and from a cold start."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fastpop
from benchmarks import data
from benchmarks.side_by_side.measure import Row, Timed, missed_by, process, run_project, timed
from fastpop.batch import folder
from fastpop.report import tally


def populationsim(setting):
    command = os.environ.get("POPULATIONSIM")
    if not (command and setting.cases):
        print("PopulationSim is left out: it needs FASTPOP_CASES, and its command in POPULATIONSIM.")
        return
    name, project = setting.region()
    ours = {
        format: run_project(project, setting.folder / format, "--format", format, repeats=5)
        for format in ("parquet", "csv")
    }
    for processes in (1, 2):
        workplace = setting.folder / f"populationsim-{processes}"
        tool = setting.cases.parent / "tools" / "as_populationsim.py"
        subprocess.run([sys.executable, tool, project, workplace], check=True)
        if processes > 1:
            _in_processes(workplace / "configs" / "settings.yaml", processes)
        theirs = process(command, "-w", workplace, "-c", "configs", "-d", "data", "-o", "output")
        households, error = _absolute_error(project, workplace / "output")
        for (format, run), least in zip(ours.items(), (150, 75), strict=True):
            assert run.result["counts"]["households"] == households
            yield Row(
                f"{name} to {'Parquet' if format == 'parquet' else 'CSV'}",
                f"PopulationSim, {'one process' if processes == 1 else 'two processes'}",
                run,
                theirs,
                least if processes == 1 else None,
                note=f"missed by {missed_by(run.result):,.0f} against {error:,.0f}",
            )


def _in_processes(path, processes):
    """Share out the sub-balancing steps by seed zone."""
    settings = json.loads(path.read_text())
    steps = [step for step in settings["models"] if step.startswith("sub_balancing")]
    made = [f"{step.partition('=')[2]}_weights{kind}" for step in steps for kind in ("", "_sparse")]
    shared = {"tables": ["slice_crosswalk", "crosswalk"], "except": True, "coalesce": made}
    settings |= {"multiprocess": True, "num_processes": processes, "slice_geography": settings["seed_geography"]}
    settings["multiprocess_steps"] = [
        {"name": "mp_seed", "begin": settings["models"][0]},
        {"name": "mp_zones", "begin": steps[0], "num_processes": processes, "slice": shared},
        {"name": "mp_write", "begin": "expand_households"},
    ]
    path.write_text(json.dumps(settings))


def _absolute_error(project, output):
    """Return PopulationSim's count of households, and its miss over every control."""
    tables, error = {unit: pd.read_csv(output / f"{unit}.csv") for unit in ("households", "persons")}, 0
    for control in tomllib.loads(project.read_text())["controls"]:
        rows, level = tables[control.get("unit", "households")], control["level"]
        targets = pd.read_csv(project.parent / control["table"], index_col=level)
        for column, condition in control.get("columns", {control.get("total"): None}).items():
            counted = rows[level][rows.eval(condition)] if condition else rows[level]
            error += targets[column].sub(counted.value_counts(), fill_value=0).abs().sum()
    return len(tables["households"]), error


def process_costs(setting):
    (name, project), repeats = setting.region(), setting.size(5, 1)
    ours = run_project(project, setting.folder / "out", repeats=repeats)
    counts = [ours.result["counts"][unit] for unit in ("households", "persons")]
    for way, words in (("plain", "pyarrow's defaults"), ("tuned", "fastpop's writer and threads")):
        line = sys.executable, Path(__file__).with_name("floor.py"), project, setting.folder / way, *counts, way
        yield Row(name, f"no solving, {words}", ours, process(*line, repeats=repeats), most=1.5)

    def solving(workers):
        runs = [run_project(project, setting.folder / "out", "--workers", workers).result for _ in range(repeats)]
        return Timed(min(run["timings"]["solve_and_write"] for run in runs), runs[0]["fit"])

    two, one = solving(2), solving(1)
    assert two.result == one.result
    yield Row("solving and writing on two workers", "one worker", two, one, 1.7)

    yield _report_share(project, setting.folder / "out")

    demo = sys.executable, "-m", "fastpop", "demo", "-o", setting.folder / "demo"
    cold, warm = (process(*demo, NUMBA_CACHE_DIR=str(setting.folder / "cache")) for _ in range(2))
    assert "Compiling" in cold.result and "Compiling" not in warm.result
    yield Row("the first `fastpop demo`", "a warm one", cold, warm, note=f"{cold.seconds - warm.seconds:.1f} s more")


def _report_share(project, output):
    """Clock what only the report needs, within a run on one worker."""
    spent = []

    def clocked(function):
        def call(*arguments):
            spent.append(run := timed(lambda: function(*arguments), 1))
            return run.result

        return call

    fastpop.run(project, output)
    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((tally, "demography"), (tally, "_overview"), (folder, "page")):
            patch.setattr(module, name, clocked(getattr(module, name)))
        whole = timed(lambda: fastpop.run(project, output, workers=1), 1)
    without, size = Timed(whole.seconds - sum(run.seconds for run in spent)), (output / "report.html").stat().st_size
    return Row("a run, in process", "the same less the report", whole, without, most=1.1, note=f"{size // 1000} kB")


def hard_shape(setting):
    rows, zones = setting.size(20_000, 400), setting.size(200, 4)
    projects = [data.hard_shape(sample, zones) for sample in (rows, rows // 10)]
    large, small = (timed(lambda project=project: fastpop.run(project), 2) for project in projects)
    errors = [np.abs(fit.result - fit.target).sum() / fit.target.sum() for fit in (large.result.fit, small.result.fit)]
    assert len(large.result.households) == len(small.result.households) == 30 * zones
    work = f"{rows:,} sample households, {len(large.result.fit) // zones} categories, {zones} zones of 30"
    yield Row(work, "a tenth of the sample", large, small, note="missed by {:.2%} against {:.2%}".format(*errors))
