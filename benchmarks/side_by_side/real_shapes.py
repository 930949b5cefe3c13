"""Projects as agencies have them, with caps, many categories and noisy tables, beside peers and the last release."""

import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import fastpop
from benchmarks import shapes
from benchmarks.side_by_side.environments import RELEASE, ROOT, peer, release
from benchmarks.side_by_side.measure import Row, Timed, missed_by, process, run_project, timed
from benchmarks.side_by_side.populationsim import run_populationsim

KNOX_PUMA = 4701602  # that of pymedm's own example
PEER_SCRIPTS = ROOT / "benchmarks" / "peers"


def _beside_release(setting, work, project, repeats=3):
    """A tiny run stands beside itself, since a checkout need not have the release. The first repeat may compile."""
    ours, theirs = (
        run_project(project, setting.folder / name, repeats=setting.size(repeats, 1), source=source)
        for name, source in (("ours", None), ("theirs", None if setting.tiny else release()))
    )
    for name in ("ours", "theirs"):
        shutil.rmtree(setting.folder / name)
    assert ours.result["counts"]["households"] == theirs.result["counts"]["households"]
    return Row(work, RELEASE, ours, theirs, note=_misses(ours, missed_by(theirs.result)))


def _misses(ours, theirs):
    return f"missed by {missed_by(ours.result):,.0f} against {theirs:,.0f}; floor {ours.result['floor']:,.0f}"


def agencies(setting):
    if not setting.cases:
        return
    folder = shutil.copytree(
        setting.cases / "calm_populationsim", setting.folder / "calm", copy_function=shutil.copyfile
    )
    row = _beside_release(setting, "`calm_populationsim`", folder)
    theirs = run_populationsim(folder, setting.folder / "calm-output")
    checker = sys.executable, setting.cases.parent / "tools" / "check_populationsim.py", setting.folder / "calm-output"
    error = re.search(r"absolute_error +(\S+)", subprocess.run(checker, capture_output=True, text=True).stdout)[1]
    yield Row(row.work, "PopulationSim", row.ours, theirs, note=_misses(row.ours, float(error)))
    yield row
    first, theirs = (_first_run(setting, folder, source) for source in (None, release()))
    yield Row("its first run from source, which compiles the kernels", RELEASE, first, theirs)
    yield _beside_release(setting, "`oregon`", setting.cases / "oregon" / "project.toml")


def _first_run(setting, project, source):
    with tempfile.TemporaryDirectory(dir=setting.folder) as empty:
        return run_project(project, Path(empty, "out"), source=source, NUMBA_CACHE_DIR=empty)


def large_samples(setting):
    if setting.cases:
        households, persons = shapes.dealt_population(setting.cases / "nation")
        work = f"{len(households):,} PUMS households in zones of 500, 65 categories, and all of them as the sample"
        yield _beside_release(setting, work, shapes.dealt(setting.folder / "dealt", households, persons))
    rows, zones = setting.size((12_000, 200), (400, 4))
    for cap_level in ("region", "zone"):
        project = shapes.one_pool(setting.folder / cap_level, rows, zones, 30, cap_level=cap_level)
        work = f"{rows:,} sample households, 60 categories, {zones} zones of 30, a cap in the {cap_level}"
        yield _beside_release(setting, work, project)
    rows, zones = setting.size((20_000, 48), (400, 2))
    project = shapes.one_pool(setting.folder / "wide", rows, zones, 300, hundreds=2, cap_level="zone")
    yield _beside_release(setting, f"{rows:,} sample households, 200 categories, {zones} zones of 300", project, 2)


def weighting(setting):
    if setting.cases:
        yield from _beside_pymedm(setting)
    rows = setting.size(1_000_000, 2000)
    project, work = shapes.raking(setting.folder / "raking", rows), f"raking {rows:,} rows to five margins"
    ours = run_project(project, setting.folder / "out", repeats=setting.size(5, 1))
    sample = pd.read_parquet(project.with_name("sample.parquet"))
    tables = {name: pd.read_csv(project.with_name(f"{name}.csv")) for name in sample}
    controls = [fastpop.Control(table=table, by=name, rescale=True) for name, table in tables.items()]
    call = timed(lambda: fastpop.fit_weights(persons=sample, controls=controls).weights.weight)
    assert abs(call.result.sum() - rows) < 1e-3
    for name in () if setting.tiny else ("leafblower", "rimpy"):
        runs = [process(peer("raking") / "python", PEER_SCRIPTS / "rake.py", name, project.parent) for _ in range(5)]
        theirs = pd.read_parquet(project.with_name(f"{name}.parquet")).weight
        note = f"weights agree to {np.abs(theirs / call.result - 1).max():.0e}"
        yield Row(work, name, ours, min(runs), note=note)
        yield Row("the call alone", name, call, Timed(min(_last_figure(run) for run in runs)))


def _last_figure(run):
    return float(run.result.split()[-1])


def _beside_pymedm(setting):
    project = shapes.one_puma(setting.folder / "knox", setting.cases / "knox", KNOX_PUMA)
    ours = run_project(project, setting.folder / "out", repeats=5)
    theirs = process(peer("pymedm") / "python", PEER_SCRIPTS / "medm.py", project.parent, repeats=2)
    outside = partial(_outside_margins, project)
    own = outside(fastpop.Population.read(setting.folder / "out").matrix())
    other = outside(pd.read_parquet(project.with_name("pymedm.parquet")))
    note = f"{own} cells outside their margins against {other}"
    yield Row(f"`knox`, the weights of PUMA {KNOX_PUMA}", "pymedm", ours, theirs, note=note)


def _outside_margins(project, weights):
    """Count the cells of both levels, for ``weights`` with a column for each block group."""
    values, outside = tomllib.loads(project.read_text()), 0
    sample = pd.read_parquet(project.with_name(values["households"]))
    geography = pd.read_csv(project.with_name(values["geography"])).set_index("block_group", drop=False)
    for control in values["controls"][1:]:
        columns, level = list(control["columns"]), control["level"]
        table = pd.read_csv(project.with_name(control["table"]), index_col=level)
        results = pd.DataFrame(weights.to_numpy().T @ sample[columns].to_numpy(), columns=columns)
        results = results.groupby(geography[level][[int(zone) for zone in weights]].to_numpy()).sum().loc[table.index]
        margins = table[[control["moe"][column] for column in columns]].to_numpy()
        outside += int(((results - table[columns]).abs().to_numpy() > margins).sum())
    return outside


def large_regions(setting):
    households = setting.size(5_000_000, 4000)
    project = shapes.one_area(setting.folder / "area", households)
    yield _beside_release(setting, f"{households:,} households in one area, with a cap", project)

    def solving(workers):
        runs = [run_project(project, setting.folder / "out", "--workers", workers) for _ in range(setting.size(3, 1))]
        return Timed(min(run.result["timings"]["solve_and_write"] for run in runs), runs[0].result["fit"])

    two, one = solving(2), solving(1)
    assert two.result == one.result
    yield Row("solving and writing that on two workers", "one worker", two, one)
