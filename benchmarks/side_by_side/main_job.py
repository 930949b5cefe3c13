"""The main job as a whole process: beside no solving at all, and from a cold start."""

import sys
from pathlib import Path

import pytest

import fastpop
from benchmarks.side_by_side.measure import Row, Timed, process, run_project, timed
from fastpop.output import folder
from fastpop.report import tally


def process_costs(setting):
    (name, project), repeats = setting.region(), setting.size(5, 1)
    ours = run_project(project, setting.folder / "out", repeats=repeats)
    as_csv = run_project(project, setting.folder / "csv", "--format", "csv", repeats=repeats)
    yield Row(f"{name} to CSV", "to Parquet", as_csv, ours)
    counts = [ours.result["counts"][unit] for unit in ("households", "persons")]
    for way, words in (("plain", "pyarrow's defaults"), ("tuned", "fastpop's writer and threads")):
        line = sys.executable, Path(__file__).with_name("floor.py"), project, setting.folder / way, *counts, way
        yield Row(name, f"no solving, {words}", ours, process(*line, repeats=repeats))

    def solving(workers):
        runs = [run_project(project, setting.folder / "out", "--workers", workers).result for _ in range(repeats)]
        return Timed(min(run["timings"]["solve_and_write"] for run in runs), runs[0]["fit"])

    two, one = solving(2), solving(1)
    assert two.result == one.result
    yield Row("solving and writing on two workers", "one worker", two, one)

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
    return Row("a run, in process", "the same less the report", whole, without, note=f"{size // 1000} kB")
