"""Assigning beside reading and writing the same tables, and the nearest seat beside a linear program."""

import shutil
import sys
import tomllib

import numpy as np
import pandas as pd
import tomli_w
from scipy import optimize, sparse

import fastpop
from benchmarks.side_by_side.measure import Row, Timed, process, run_project, timed

COPYING = """
import sys, pandas as pd
persons, workplaces = (pd.read_parquet(f"{sys.argv[1]}/{name}.parquet") for name in ("persons", "workplaces"))
work = workplaces.workplace.array.take(persons.index * 7 % len(workplaces))
persons.assign(workplace=work, workplace_distance=persons.x + 1).to_parquet(f"{sys.argv[1]}/copy.parquet")
"""
KEYS = {"method": "assign", "seed": 1, "persons": "persons.parquet", "destinations": "workplaces.parquet"}
KEYS |= {"location": "workplace", "capacity": "jobs"}
GRAVITY = {"by": "mode", "mean_distance": {"car": 12_000, "transit": 9000, "foot": 2000}}


def metropolis(folder, persons, workplaces, spare=1.1):
    """Towns on a square of 60 km. Jobs lie nearer their centres than homes do."""
    rng = np.random.default_rng(0)
    towns, sizes = rng.uniform(0, 60_000, (40, 2)), rng.dirichlet(np.ones(40))

    def points(count, spread):
        x, y = (towns[rng.choice(40, count, p=sizes)] + rng.normal(0, spread, (count, 2))).T
        return {"x": 500_000 + x, "y": 4_000_000 + y}

    folder.mkdir()
    modes = pd.Categorical.from_codes(rng.choice(3, persons, p=[0.7, 0.2, 0.1]), ["car", "transit", "foot"])
    people = {"person_id": np.arange(persons), "age": rng.integers(18, 66, persons), "mode": modes}
    pd.DataFrame(people | points(persons, 3000)).to_parquet(folder / "persons.parquet")
    jobs = rng.multinomial(int(spare * persons), rng.dirichlet(np.ones(workplaces)))
    places = {"workplace": np.arange(workplaces), "jobs": jobs}
    pd.DataFrame(places | points(workplaces, 2200)).to_parquet(folder / "workplaces.parquet")
    (folder / "gravity.toml").write_text(tomli_w.dumps(KEYS | GRAVITY))
    (folder / "nearest.toml").write_text(tomli_w.dumps(KEYS))
    return folder


def assigning(setting):
    persons, workplaces = setting.size((1_000_000, 30_000), (2000, 300))
    for count, repeats in ((persons, setting.size(3, 1)), (10 * persons, 1)):
        folder = metropolis(setting.folder / "metropolis", count, workplaces)
        copying = process(sys.executable, "-c", COPYING, folder, repeats=repeats)
        for name, words in (("gravity", "a gravity model"), ("nearest", "the nearest seat")):
            ours = run_project(folder / f"{name}.toml", folder / "out", repeats=repeats)
            assert not ours.result["warnings"], ours.result["warnings"]
            work = f"{words}: {count:,} homes, {workplaces:,} workplaces"
            yield Row(work, "reading and writing them", ours, copying)
        shutil.rmtree(folder)
    if setting.cases:
        yield _beside_highs(setting.cases / "schools" / "project.toml")


def _kilometres(homes, schools):
    (lon, lat), (to_lon, to_lat) = np.radians(homes.T)[:, :, None], np.radians(schools.T)[:, None]
    half = np.sin((to_lat - lat) / 2) ** 2 + np.cos(lat) * np.cos(to_lat) * np.sin((to_lon - lon) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(half))


def _beside_highs(project):
    """HiGHS is timed on its solving alone, a grade at a time. fastpop also reads the tables and makes the rows."""
    ours = timed(lambda: fastpop.run(project, workers=1).persons.school_id_distance.mean(), 3)
    values = tomllib.loads(project.read_text())
    children = pd.read_parquet(project.with_name(values["persons"])).query(values["who"])
    tracts = pd.read_csv(project.with_name(values["zones"]), index_col="tract")
    schools = pd.read_csv(project.with_name(values["destinations"]))
    seconds = total = 0
    for grade, its_children in children.groupby("grade"):
        counts, seats = its_children.tract.astype(int).value_counts(), schools[schools.grade == grade]
        costs = _kilometres(tracts.loc[counts.index].to_numpy(), seats[["lon", "lat"]].to_numpy())
        rows, columns = costs.shape
        by_school = sparse.kron(np.ones(rows), sparse.eye(columns))
        by_tract = sparse.kron(sparse.eye(rows), np.ones(columns))
        program = costs.ravel(), by_school, seats.seats, by_tract, counts
        solved = timed(lambda program=program: optimize.linprog(*program, method="highs").fun, 1)
        seconds, total = seconds + solved.seconds, total + solved.result
    note = f"a mean of {ours.result:.4f} km against {total / len(children):.4f}"
    return Row("`schools`, in process on one thread", "SciPy's HiGHS", ours, Timed(seconds), note)
