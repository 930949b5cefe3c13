"""The cases on which PopulationSim takes many minutes."""

import json
import subprocess
import sys
import tomllib

import pandas as pd

from benchmarks.side_by_side.environments import peer
from benchmarks.side_by_side.measure import Row, missed_by, process, run_project

RUNS = [("oregon", 1), ("bay_area", 1), ("bay_area", 2)]  # each case, and PopulationSim's number of processes


def populationsim(setting):
    for case, processes in RUNS if setting.cases else ():
        project, workplace = setting.cases / case / "project.toml", setting.folder / f"{case}-{processes}"
        ours = run_project(project, setting.folder / "csv", "--format", "csv", repeats=3)
        subprocess.run(
            [sys.executable, setting.cases.parent / "tools/as_populationsim.py", project, workplace], check=True
        )
        if processes > 1:
            _in_processes(workplace / "configs" / "settings.yaml", processes)
        theirs = run_populationsim(workplace, workplace / "output")
        households, error = _absolute_error(project, workplace / "output")
        assert ours.result["counts"]["households"] == households
        beside = f"PopulationSim, {'one process' if processes == 1 else 'two processes'}"
        yield Row(
            f"`{case}` to CSV",
            beside,
            ours,
            theirs,
            note=f"missed by {missed_by(ours.result):,.0f} against {error:,.0f}",
        )


def run_populationsim(folder, output):
    output.mkdir(exist_ok=True)
    return process(peer("populationsim") / "populationsim", "-w", folder, "-c", "configs", "-d", "data", "-o", output)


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
