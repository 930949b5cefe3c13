"""PopulationSim's own command line on both tools, and repopulation."""

import shutil
import sys
import tomllib

import pandas as pd
import tomli_w

from benchmarks.side_by_side.environments import peer
from benchmarks.side_by_side.measure import Row, process, run_project

# Each case with its flags. PopulationSim runs `configs_mp` in several processes.
RUNS = [("populationsim_project", ["-c", "configs"]), ("calm_populationsim", ["-c", "configs_mp", "-c", "configs"])]
TABLES = "final_*.csv", "synthetic_*.csv"


def migration(setting):
    for case, flags in RUNS if setting.cases else ():
        folder = shutil.copytree(setting.cases / case, setting.folder / f"both-{case}", copy_function=shutil.copyfile)
        folder.chmod(0o755)
        (folder / "theirs").mkdir()
        line = "-w", folder, *flags, "-d", "data", "-o"
        ours = process(sys.executable, "-m", "fastpop", "run", *line, "ours", repeats=3)
        theirs = process(peer("populationsim") / "populationsim", *line, "theirs")
        yield Row(f"`{case}`, {' '.join(flags)}", "PopulationSim", ours, theirs, _compare(folder))
    yield _repopulation(setting)


def _compare(folder):
    ours, theirs = (
        {path.name: pd.read_csv(path).dtypes for pattern in TABLES for path in (folder / side).glob(pattern)}
        for side in ("ours", "theirs")
    )
    assert set(ours) <= set(theirs)
    for name, types in ours.items():
        assert list(types.items()) == list(theirs[name].items()), name
    lacking = ", ".join(f"`{name}`" for name in sorted(set(theirs) - set(ours)))
    return f"{len(ours)} tables with the same names, columns and types" + (f"; not {lacking}" if lacking else "")


def _repopulation(setting):
    name, path = setting.region()
    making = run_project(path, setting.folder / "earlier", repeats=setting.size(3, 1))
    project = tomllib.loads(path.read_text())
    finest = project["levels"][-1]
    controls = [control for control in project["controls"] if control["level"] == finest]
    pd.read_csv(path.with_name(controls[0]["table"]), dtype=str)[:4].to_csv(setting.folder / "four.csv", index=False)
    project |= {key: str(path.with_name(project[key])) for key in ("households", "persons", "geography")}
    project["controls"] = [
        control | {"table": "four.csv"} for control in controls if control["table"] == controls[0]["table"]
    ]
    (setting.folder / "four.toml").write_text(tomli_w.dumps(project | {"earlier": "earlier", "repopulate": "replace"}))
    again = run_project(setting.folder / "four.toml", setting.folder / "again", repeats=setting.size(3, 1))
    assert again.result["counts"]["households"] == making.result["counts"]["households"]
    return Row(f"repopulating four zones of {name}", "making it", again, making)
