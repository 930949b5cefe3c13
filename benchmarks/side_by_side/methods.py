"""The other five methods beside urbansim, and beside the plain twins of the tests."""

import random
from collections import Counter
from functools import partial
from operator import itemgetter

import numpy as np
import pandas as pd
from urbansim.models.transition import TabularTotalsTransition

import fastpop
from benchmarks import data
from benchmarks.side_by_side.measure import Row, timed
from fastpop.project.demo import write_example
from fastpop.tables.bands import band
from tests.twins import families, pools
from tests.twins.allocation import least_squares


def methods(setting):
    yield _transition(setting.size(1_000_000, 300))
    for method, compare in {
        "allocate": _allocate,
        "generate": _generate,
        "assemble": _assemble,
        "group": _group,
    }.items():
        folder = setting.folder / f"twin-{method}"
        project = write_example(
            method, folder, setting.size(8000 if method == "allocate" else 160_000, 200), blocks=setting.size(33, 2)
        )
        yield from compare(data.in_memory(project))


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
    return Row(work, "urbansim", ours, theirs, 150, note="equal in every bin")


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
    yield Row(work, "HiGHS on the plain program", ours, theirs, 100, note="the same optimum")


def _beside_twin(project, theirs, placed):
    for refine, least in ((False, 100), (True, 20)):
        ours = _run(project, refine=refine)
        persons = ours.result.persons
        assert abs(persons.household_id.count() - placed) < 0.2 * len(persons)
        work = f"`{project['method']}`{'' if refine else ', `refine = false`'}, {len(persons):,} persons"
        note = f"{persons.household_id.count():,} placed against {placed:,}"
        yield Row(work, "its Python twin", ours, theirs, least, note=note)


def _years(table, column="age"):
    """Spread counts by band evenly over single years."""
    years = Counter()
    for label, count in table.groupby(column, observed=True)["count"].sum().items():
        low, high = (int(min(end, 100)) for end in band(str(label), column))
        years.update(dict.fromkeys(range(low, high + 1), count / (high + 1 - low)))
    return years


def _generate(project):
    """Both go without sexes, which the twin lacks."""
    project = {key: value for key, value in project.items() if key not in ("attributes", "validation")}
    project["ages"] = project["ages"].groupby(["tract", "age"], observed=True)["count"].sum().reset_index()
    rng = random.Random(1)

    def zone(tract):
        own = {key: project[key][project[key].tract == tract] for key in ("ages", "sizes", "heads", "singles")}
        positions = project["positions"][project["positions"].tract == tract]
        ages, heads, alone = (_years(own[key]) for key in ("ages", "heads", "singles"))
        couple, parent, child = (
            _years(positions[positions.position == p]) for p in ("couple", "single_parent", "child")
        )
        tables = {
            "alone": alone,
            "heads": heads - alone,
            "couple": {age: n / (n + 2 * parent[age]) for age, n in couple.items()},
            "child": {age: n / ages[age] for age, n in child.items()},
            "gaps": dict(zip(project["partner_gaps"].gap, project["partner_gaps"]["count"], strict=True)),
            "births": [_years(order, "mother_age") for _, order in project["births"].groupby("order", observed=True)],
        }
        pool = rng.choices(list(ages), list(ages.values()), k=own["ages"]["count"].sum())
        sizes = np.repeat([int(str(size).rstrip("+")) for size in own["sizes"]["size"]], own["sizes"]["count"])
        return sum(len(members) for part in families.algorithm_3(rng, pool, sizes.tolist(), tables) for members in part)

    theirs = timed(lambda: sum(map(zone, project["ages"].tract.unique())), 1)
    yield from _beside_twin(project, theirs, theirs.result)


def _assemble(project):
    project = {key: value for key, value in project.items() if key != "couples"}

    def zone(tract):
        households, persons = (project[key][project[key].tract == tract] for key in ("households", "persons"))
        wanted = {(kind, int(str(size).rstrip("+"))): n for _, kind, size, n in households.to_numpy()}
        classes = {(role, sex, *band(age, "age")): n for _, role, sex, age, n in persons.to_numpy()}
        return sum(len(members) for _, members in pools.assemble(wanted, classes))

    theirs = timed(lambda: sum(map(zone, project["households"].tract.unique())), 1)
    yield from _beside_twin(project, theirs, theirs.result)


def _group(project):
    rng, persons = random.Random(1), project["persons"]
    labels = pd.Series([f"{age}-{age + 4}" for age in range(0, 85, 5)] + ["85+"])
    persons = persons.assign(band=labels[persons.age.clip(upper=85) // 5].array)

    def zone(tract, records):
        couples, children = (project[key][project[key].tract == tract].to_numpy() for key in ("couples", "children"))
        tables = {
            "partner": ({((a, b), (c, d)): n for _, a, b, c, d, n in couples}, itemgetter("sex", "band")),
            "child": ({(a, b): n for _, a, b, n in children}, itemgetter("band")),
        }
        return sum(map(len, pools.group(rng, records, tables)))

    zones = [partial(zone, tract, own.to_dict("records")) for tract, own in persons.groupby("tract")]
    theirs = timed(lambda: sum(call() for call in zones), 1)
    yield from _beside_twin(project, theirs, theirs.result)
