"""The other five methods: beside a peer where there is one, and else beside writing and the last release."""

import sys

import numpy as np
from urbansim.models.transition import TabularTotalsTransition

import fastpop
from benchmarks import data
from benchmarks.side_by_side.environments import RELEASE, release
from benchmarks.side_by_side.measure import Row, Timed, process, run_project, timed
from fastpop.examples.demo import write_example
from tests.twins.allocation import least_squares

# Prints the seconds that a process takes to import pandas and pyarrow, and to write a run's tables with their defaults.
WRITING = """
import sys, time
started = time.perf_counter()
import pandas, pyarrow.parquet
seconds = time.perf_counter() - started
for name in ("households", "persons"):
    table = pyarrow.parquet.read_table(f"{sys.argv[1]}/{name}.parquet")
    started = time.perf_counter()
    pyarrow.parquet.write_table(table, f"{sys.argv[1]}-{name}.parquet")
    seconds += time.perf_counter() - started
print(seconds)
"""


def peers(setting):
    yield _transition(setting.size(1_000_000, 300))
    folder = setting.folder / "plain-program"
    yield from _allocate(data.in_memory(write_example("allocate", folder, setting.size(8000, 200), blocks=33)))


def without_peers(setting):
    """Whole processes, so that the last release can run beside this one."""
    repeats = setting.size(5, 1)
    for method in ("allocate", "generate", "assemble", "group"):
        folder = setting.folder / f"alone-{method}"
        project = write_example(method, folder, setting.size(1_000_000, 200), blocks=setting.size(33, 2))
        sources = {"out": None} if setting.tiny else {"out": None, "released": release()}
        # The two take turns, so that a slow spell of the machine falls on both.
        turns = [
            [run_project(project, folder / name, source=source) for name, source in sources.items()]
            for _ in range(repeats)
        ]
        ours, *released = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True))
        persons = ours.result["counts"]["persons"]
        work = f"`{method}`, {persons:,} persons"
        writing = process(sys.executable, "-c", WRITING, folder / "out", repeats=repeats)
        writing = Timed(float(writing.result.split()[-1]))
        yield Row(work, "writing those rows", ours, writing, f"{persons / ours.seconds:,.0f} persons a second")
        for theirs in released:
            assert theirs.result["counts"]["persons"] == persons
            yield Row(work, RELEASE, ours, theirs)


def _run(project, **more):
    def call():
        population = fastpop.run(project | more)
        assert population.persons is not None and population.households is not None
        return population

    return timed(call)


def _transition(count):
    households, totals = data.transition_bins(count)
    totals = totals.set_index("year")
    ours = timed(lambda: fastpop.Transitioner(totals, "total", seed=1).transition(households, 2030)[0])
    theirs = timed(lambda: TabularTotalsTransition(totals, "total").transition(households, 2030)[0], 1)
    by = list(totals.columns[:-1])
    assert ours.result.groupby(by).size().equals(theirs.result.groupby(by).size())
    work = f"`transition`, {count:,} households, {len(totals)} bins"
    return Row(work, "urbansim", ours, theirs, note="equal in every bin")


def _allocate(project):
    ours = _run(project)
    groups, population = project["members"], ours.result
    members = population.persons[population.persons.role != "head"].groupby("tract", observed=True)
    programs = [
        (
            own[[column for group in groups.values() for column in group.values()]].to_numpy(np.int64),
            [len(group) for group in groups.values()],
            [(members.get_group(tract)[name] == label).sum() for name, group in groups.items() for label in group],
        )
        for tract, own in population.households.groupby("tract", observed=True, sort=False)
    ]
    theirs = timed(lambda: [least_squares(*program)[0] for program in programs], 1)
    assert theirs.result == population.tables["zones"].squared_adjustments.tolist()
    work = f"`allocate`, {len(population.households):,} households in {len(programs)} tracts"
    yield Row(work, "HiGHS on the plain program", ours, theirs, note="the same optimum")
