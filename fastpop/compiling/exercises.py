"""Small pieces of work that between them call every kernel. A kernel's types are known only from a call.

Each exercise runs in a process of its own, as ``python -m fastpop.compiling.exercises NAME``. They share few kernels.
"""

import sys
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import fastpop
from fastpop.examples.demo import write_example
from fastpop.kernels.balance.classical import fit_by_ipu
from fastpop.kernels.core import caching
from fastpop.methods.assign.nearest import EXACT_POINTS
from fastpop.methods.synthesize.solve import balancing
from fastpop.output.lines import Fields, spelt_lines
from fastpop.output.pages import encode
from fastpop.project.projects import read_toml

HOUSEHOLDS = 1500  # of an example: enough for every branch of a method, and quick to solve


def _run_example(method: str, *changes: dict[str, Any]) -> None:
    """Run a method's example as it is, and with each set of changes to its keys. None removes a key."""
    import tomli_w

    with tempfile.TemporaryDirectory() as folder:
        project = write_example(method, Path(folder), HOUSEHOLDS)
        values = read_toml(project)
        for change in ({}, *changes):
            project.write_text(
                tomli_w.dumps({key: value for key, value in (values | change).items() if value is not None})
            )
            fastpop.run(project, Path(folder) / "output", workers=1)


def _small_region(alone: int, **options: Any) -> dict[str, Any]:
    households = pd.DataFrame({"id": range(4), "district": 1, "size": [1, 2, 2, 3], "cars": [0, 0, 1, 1]})
    zones = pd.DataFrame({"district": 1, "zone": [1, 2], "all": 10, "alone": alone, "no_car": 5})
    controls = [
        fastpop.Control(table=zones, level="zone", total="all"),
        fastpop.Control(table=zones, level="zone", columns={"alone": "size == 1"}),
        fastpop.Control(table=zones, level="zone", columns={"no_car": "cars == 0"}),
    ]
    keys = {"levels": ["district", "zone"], "sample_level": "district", "household_id": "id", "workers": 1}
    return {"households": households, "controls": controls, **keys, **options}


def fit() -> None:
    """More live alone than have no car, which the sample does not allow, so both entropy fitters are needed."""
    fastpop.fit_weights(**_small_region(alone=7, expansion={"max": 30}))
    fastpop.fit_weights(**_small_region(alone=3, fitter="ipu"))
    given = _small_region(alone=3, borrow=True)
    homes = pd.concat([given["households"]] * 50, ignore_index=True)
    row = homes.index.to_numpy()
    is_second = row >= len(homes) // 2
    given["households"] = homes.assign(id=row, district=1 + is_second, owns=(row % 5 == 0) ^ is_second)  # they differ
    alone = given["controls"][1]
    given["controls"][1] = replace(alone, table=alone.table.assign(margin=2), moe={"alone": "margin"})
    fastpop.fit_weights(**given)


def search() -> None:
    """A first run waits for this one, so it compiles no fitter. On four rows, plain Python will do."""
    vars(balancing)["fit_by_ipu"] = getattr(fit_by_ipu, "py_func", fit_by_ipu)
    persons = pd.DataFrame({"id": [0, 1, 1, 2, 2, 3, 3, 3]})
    fastpop.synthesize(**_small_region(alone=3, persons=persons, fitter="ipu", max_weight=30))


def crosswalks() -> None:
    zones = pd.DataFrame({"zone": [1, 1, 2], "city": [1, 2, 2]})
    given = _small_region(alone=3, crosswalks=[fastpop.Crosswalk(table=zones, level="city")])
    given["controls"].append(fastpop.Control(table=zones[:2].assign(all=[4, 16]), level="city", total="all"))
    fastpop.fit_weights(**given)


def generate() -> None:
    _run_example("generate", {"refine": False})


def pools() -> None:
    _run_example("assemble", {"refine": False})
    _run_example("group", {"refine": False}, {"anneal": 1})


def allocate() -> None:
    _run_example("allocate")


def place() -> None:
    of_buildings = dict.fromkeys(["units", "match", "rank", "correlation"])
    at_random: dict[str, Any] = dict.fromkeys(["rank", "correlation"])
    _run_example("place", at_random, of_buildings, of_buildings | {"buildings": None, "carry": None})


def extending() -> None:
    points = pd.DataFrame({"place": range(6), "x": np.arange(6.0) ** 2, "y": 0, "seats": 1})
    given: dict[str, Any] = {"persons": points[["x", "y"]], "destinations": points, "location": "place", "workers": 1}
    fastpop.assign(**given, capacity="seats")
    fastpop.assign(**given, capacity="seats", mean_distance=7, rank="x")
    crowd = pd.DataFrame({"x": np.arange(2 * EXACT_POINTS) / EXACT_POINTS, "y": 0})  # which is seated in blocks
    fastpop.assign(persons=crowd, destinations=points.assign(seats=EXACT_POINTS), location="place", capacity="seats")
    given["persons"] = points[["x", "y"]].assign(household_id=1)
    fastpop.assign(**given, capacity="seats", together=True)
    fastpop.fuse(persons=points[["x"]], donors=points, match=["x"], donate=["place"], workers=1)


def schedule() -> None:
    persons = pd.DataFrame({"household_id": 1, "age": [30, 40], "x": 0, "y": 0})
    trips = pd.DataFrame({"start": ["8:00", "9:00"], "purpose": ["shop", "home"], "mode": "walk", "distance": 5})
    survey = {"donors": persons.assign(donor_id=[1, 2]), "trips": trips.assign(donor_id=1), "match": ["age"]}
    given: dict[str, Any] = {"places": persons.assign(kind="shop", x=5), "donor_household": "household_id", **survey}
    fastpop.schedule(persons=persons, workers=1, **given)


def transition() -> None:
    _run_example("transition")
    households = pd.DataFrame({"household_id": range(6), "persons": [2, 2, 3, 3, 5, 5]})
    totals = pd.DataFrame({"year": [1, 2], "total_number_of_households": [31, 13]})
    fastpop.transition(households=households, control_totals=totals, year=[1, 2], accounting="persons")


def blocks() -> None:
    rows = pd.DataFrame({"kind": ["a", "b"], "age": [1, 20], "income": [0.5, 7.5]})
    bins: dict[str, Any] = {"kind": None, "age": ["0-9", "10+"], "income": ["0-4", "5+"]}
    fastpop.count_bins(rows, bins)
    fastpop.count_bins(rows, bins, weights="income")
    fastpop.ipf(np.ones((2, 2)), {0: [1, 2], 1: [2, 1]})
    fastpop.integerize([0.5, 1.5], method="trs")
    for shape in ((2, 2), (3, 3, 3)):
        fastpop.integerize(np.full(shape, 0.5), margins=True)
    fastpop.sample_within(0, 9)
    encode(pa.table({"copied": [5]}), np.zeros(2, np.int32))
    list(spelt_lines([Fields(pa.array([5]))]))
    fastpop.select_types([2, 1], 3)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    caching.MUST_SAVE.append(True)
    try:
        globals()[sys.argv[1]]()
    except OSError as error:
        sys.exit(f"Cannot write in {caching.writable_root()}: {error.strerror}. Make room, or set NUMBA_CACHE_DIR.")
