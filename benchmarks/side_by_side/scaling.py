"""How time and memory grow."""

import shutil
import sys
from functools import partial

import fastpop
from benchmarks import data
from benchmarks.side_by_side.environments import RELEASE, release
from benchmarks.side_by_side.measure import Row, missed_by, process, run_project, timed
from fastpop.examples.demo import write_example

# Prints the peak memory of a transition, as a multiple of the table's size.
TRANSITION = """
import sys, tracemalloc, pyarrow, fastpop
from benchmarks.data import transition_bins
households, totals = transition_bins(int(sys.argv[1]))
run = lambda rows: fastpop.transition(households=rows, control_totals=totals, total="total", year=2030).households
run(households)
tracemalloc.start()
run(households)
added = tracemalloc.get_traced_memory()[1] + pyarrow.default_memory_pool().max_memory()
print(1 + added / households.memory_usage().sum())
"""


def _repeated(setting, project, times, sources=(None,)):
    """Run each source's package on the project's region, so many times over."""
    folder = setting.folder / "repeated"
    repeated = data.repeated(project, times, folder)
    runs = [run_project(repeated, folder / f"out-{number}", source=own) for number, own in enumerate(sources)]
    shutil.rmtree(folder)
    return runs


def country(setting):
    zones, times = setting.size((350, 100), (2, 10))
    region = write_example("generate", setting.folder / "country", 800 * zones, block_size=100)
    sources = (None,) if setting.tiny else (None, release())
    _repeated(setting, region, 1, sources)  # which compiles the kernels
    (large, *released), (small,) = _repeated(setting, region, times, sources), _repeated(setting, region, times // 10)
    persons = large.result["counts"]["persons"]
    assert persons == 10 * small.result["counts"]["persons"]
    work = f"`generate`, {zones * times:,} zones, {persons:,} persons"
    yield Row(work, "a tenth", large, small)
    for theirs in released:
        note = f"missed by {missed_by(large.result):,.0f} against {missed_by(theirs.result):,.0f}"
        yield Row(work, RELEASE, large, theirs, note)


def growth(setting):
    count = setting.size(1_000_000, 2000)
    runs = []
    for households, totals in map(data.transition_bins, (10 * count, count)):
        given = {"households": households, "control_totals": totals, "total": "total", "year": 2030}
        runs.append(timed(lambda given=given: len(fastpop.transition(**given).households)))
        assert runs[-1].result == totals.total.sum()
    peak = float(process(sys.executable, "-c", TRANSITION, 10 * count).result.split()[-1])
    note = f"peak {peak:.1f} times the table, itself included"
    yield Row(f"`transition`, {10 * count:,} households", "a tenth", *runs, note=note)

    count = setting.size(40_000, 200)
    for method in ("allocate", "assemble", "group"):
        for words, blocks in (("ten times the zones", setting.size(33, 1)), ("one zone ten times the size", 10**6)):
            runs = []
            for size in (10 * count, count):
                folder = setting.folder / f"{method}-{blocks}-{size}"
                project = data.in_memory(write_example(method, folder, size, blocks=blocks))
                runs.append(timed(partial(fastpop.run, project, workers=1), 3))
            yield Row(f"`{method}`, {words}", f"{count:,} households", *runs)
