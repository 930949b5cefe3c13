"""From files as they are downloaded: init, shaping, and a wide sample."""

import sys

import numpy as np
import pandas as pd

import fastpop
from benchmarks.side_by_side.measure import Row, Timed, process, run_project, timed
from fastpop.examples.downloads import write_downloads

SHAPING = {
    "derive": {"zone": "str(county) + '-' + str(code)", "band": "'old' if age >= 65 else 'young'", "pay": "wage * 1.1"},
    "where": "age >= 16 and code % 7 != 0",
}
READING = "import sys, fastpop; fastpop.read_table(sys.argv[1], keep=sys.argv[2:] or None)"


def downloads(setting):
    yield _init(setting)
    yield _shaping(setting)
    yield _wide_sample(setting)


def _init(setting):
    name, folder = "`utah`", setting.cases and setting.cases / "utah" / "downloads"
    if not folder:
        name, folder = "the census demo", setting.folder / "downloads"
        write_downloads(folder)
    projects = [setting.folder / f"init-{number}.toml" for number in range(setting.size(3, 1))]
    init = min(process(sys.executable, "-m", "fastpop", "init", folder, "-o", project) for project in projects)
    run = run_project(projects[0], setting.folder / "out", repeats=len(projects))
    return Row(f"{name}: `init`, then `run`", "`run` alone", Timed(init.seconds + run.seconds), run)


def _shaping(setting):
    rng, rows = np.random.default_rng(0), setting.size(500_000, 500)
    runs = []
    for count in (10 * rows, rows):
        columns = {"county": 60, "code": 900, "age": 95, "wage": 200_000}
        pd.DataFrame({name: rng.integers(0, end, count) for name, end in columns.items()}).to_parquet(
            path := setting.folder / "shaped.parquet"
        )
        runs.append(timed(lambda path=path: len(fastpop.read_table(path, **SHAPING))))
    return Row(f"`derive` and `where` on {10 * rows:,} rows", "a tenth", *runs)


def _wide_sample(setting):
    rng, rows = np.random.default_rng(0), setting.size(400_000, 200)
    names = [f"V{number}" for number in range(250)]
    pd.DataFrame(rng.integers(0, 100, (rows, len(names)), np.int8), columns=names).to_csv(
        path := setting.folder / "wide.csv", index=False
    )
    kept, whole = (process(sys.executable, "-c", READING, path, *own) for own in (names[:20], []))
    return Row(f"reading {rows:,} rows of 250 columns, with `keep` for 20", "all columns", kept, whole)
