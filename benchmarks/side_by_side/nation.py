"""The United States from its census downloads: its households, and the whole chain."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.side_by_side.environments import RELEASE, release
from benchmarks.side_by_side.measure import Row, Timed, process, run_project
from fastpop.examples.demo import write_example
from fastpop.examples.downloads import write_downloads

# Each is a name, with the options of the tool that makes the downloads.
SIZES = {
    "a tenth": ["--share", "0.1"],
    "the nation": [],
    "a tenth, with the five-year sample": ["--share", "0.1", "--years", "5"],
    "the nation, with the five-year sample": ["--years", "5"],
}
# The columns that the checker counts, by the first letter of a sample's file.
COUNTED = {
    "h": ["SERIALNO", "TYPEHUGQ", "NP", "HHT", "HINCP", "TEN"],
    "p": ["SERIALNO", "AGEP", "SEX", "RAC1P", "HISP", "ESR", "POVPIP"],
}


def nation(setting):
    """A tenth stands beside the last release, and is scored. The whole has only its time."""
    folder, output = setting.folder / "downloads of the nation", setting.folder / "nation"
    for name in SIZES if setting.cases else ["the census demo"]:
        ours = run_project(project_of(setting, name, folder), output)
        work = "{name}: {households:,} rows of households, {persons:,} persons".format(
            name=name, **ours.result["counts"]
        )
        note = f"{_gigabytes(output):.1f} GB written"
        if "tenth" in name:
            _check(setting, folder, output)
        shutil.rmtree(output)
        if name == "a tenth":
            yield Row(work, RELEASE, ours, run_project(_project(folder, release()), output, source=release()), note)
            shutil.rmtree(output)
        else:
            yield Row(work, "", ours, None, note)
        shutil.rmtree(folder)


def project_of(setting, name, folder):
    if setting.cases:
        subprocess.run([sys.executable, _tool(setting), "make", folder, *SIZES[name]], check=True, capture_output=True)
    else:
        write_downloads(folder)
    return _project(folder)


def nation_chain(setting):
    folder, output = setting.folder / "chain", setting.folder / "chained"
    tool = setting.cases and _tool(setting).with_name("nation_chain.py")
    for name in list(SIZES)[:2] if tool else ["the demo of fuse"]:
        if tool:
            subprocess.run([sys.executable, _tool(setting), "make", folder / "downloads", *SIZES[name]], check=True)
            subprocess.run([sys.executable, tool, "make", folder], check=True)
            _project(folder / "downloads").rename(folder / "population.toml")
        else:
            write_example("fuse", folder, 2000)
        yield from chain_rows(name, folder / "project.toml", output)
        if tool:
            subprocess.run([sys.executable, tool, "check", folder, output], check=True)
        shutil.rmtree(output)
        shutil.rmtree(folder)


def chain_rows(name, project, output):
    whole = run_project(project, output)
    seconds = {step["name"].removesuffix(".toml"): step["seconds"] for step in whole.result["steps"]}
    last = Timed(whole.seconds - sum(seconds.values()))
    stored = {step: _gigabytes(output / "steps" / step) for step in seconds}
    steps = [f"{step} {seconds[step]:.0f} s and {stored[step]:.1f} GB" for step in seconds]
    steps.append(f"the last {last.seconds:.0f} s and {_gigabytes(output) - sum(stored.values()):.1f} GB")
    work = f"{name}: {whole.result['counts']['persons']:,} persons"
    yield Row(work, "its `synthesize`", whole, Timed(seconds["population"]), f"time and disk: {', '.join(steps)}")
    project.write_text(project.read_text().replace("seed = 1", 'seed = 1\nunit = "persons"'))
    yield Row(f"{name}, again", "its last step", run_project(project, output), last)


def _tool(setting):
    return setting.cases.parent / "tools" / "nation.py"


def _check(setting, folder, output):
    """The checker gets only the columns that it counts. With all of the five-year sample it would need over 24 GB."""
    with tempfile.TemporaryDirectory(dir=setting.folder) as slim:
        for path in folder.glob("*.dat"):
            shutil.copy(path, slim)
        for path in folder.glob("*.parquet"):
            pd.read_parquet(path, columns=COUNTED[path.name[0]]).to_parquet(Path(slim, path.name))
        subprocess.run([sys.executable, _tool(setting), "check", slim, output], check=True)


def _project(folder, source=None):
    project = folder.with_suffix(".toml")
    project.unlink(missing_ok=True)
    line = sys.executable, "-P", "-m", "fastpop", "init", folder, "-o", project
    process(*line, **({"PYTHONPATH": str(source)} if source else {}))
    return project


def _gigabytes(folder):
    return sum(path.stat().st_size for path in Path(folder).rglob("*")) / 1e9
