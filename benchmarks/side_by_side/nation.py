"""The United States from its census downloads, beside only writing the same output."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.side_by_side.environments import RELEASE, release
from benchmarks.side_by_side.measure import Row, Timed, process, run_project
from fastpop.interop.census.example import write_downloads
from fastpop.project.demo import write_example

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
# Prints the seconds that pyarrow takes to write a run's rows again, on all processors. It times every so many parts.
WRITING = """
import os, sys, time, pyarrow.parquet
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
folder, seconds = Path(sys.argv[1]), 0
for name in ("households", "persons"):
    parts = sorted((folder / f"{name}.parquet").iterdir())
    tables = [pyarrow.parquet.read_table(part) for part in parts[:: -(-len(parts) // 24)]]
    rows = sum(pyarrow.parquet.read_metadata(part).num_rows for part in parts)
    started = time.perf_counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(pyarrow.parquet.write_table, tables, [folder / f"copy-{i}" for i in range(len(tables))]))
    seconds += (time.perf_counter() - started) * rows / sum(map(len, tables))
print(seconds)
"""


def nation(setting):
    folder, output = setting.folder / "downloads of the nation", setting.folder / "nation"
    for name, options in SIZES.items() if setting.cases else [("the census demo", None)]:
        if options is None:
            write_downloads(folder)
        else:
            subprocess.run([sys.executable, _tool(setting), "make", folder, *options], check=True, capture_output=True)
        repeats = 3 if name == "a tenth" else 1
        ours = run_project(_project(folder), output, repeats=repeats)
        counts = ours.result["counts"]
        work = f"{name}: {counts['households']:,} rows of households, {counts['persons']:,} persons"
        note = f"{_gigabytes(output):.1f} GB written"
        if options is not None:
            _check(setting, folder, output)
        writing = Timed(float(process(sys.executable, "-c", WRITING, output).result.split()[-1]))
        yield Row(work, "only writing those rows", ours, writing, note)
        shutil.rmtree(output)
        if options is not None:
            project = _project(folder, release())
            theirs = run_project(project, output, repeats=repeats, source=release())
            yield Row(work, RELEASE, ours, theirs, f"{note} against {_gigabytes(output):.1f}")
            shutil.rmtree(output)
        shutil.rmtree(folder)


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
