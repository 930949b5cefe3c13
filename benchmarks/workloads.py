"""Calls of the public functions that, between them, reach every kernel."""

from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

import fastpop
from benchmarks import data
from fastpop.examples.demo import write_example
from fastpop.output.lines import Fields, spelt_lines

METHODS = {
    "synthesize": ("synthesize", {}),
    "synthesize, ipu and trs": ("synthesize", {"fitter": "ipu", "rounding": "trs", "refine": False}),
    "fit_weights": ("synthesize", {"method": "fit_weights"}),
    "synthesize, capped": ("synthesize", {"max_weight": 1.5}),
    "fit_weights, capped": ("synthesize", {"method": "fit_weights", "expansion": {"min": 0.8, "max": 1.2}}),
    "synthesize, with a crosswalk": ("crosswalks", {}),
    "assign, to the nearest seat": ("assign", {}),
    "fuse": ("fuse", {"match": [["AGEP", "age"], ["SEX", "sex"]]}),
    "schedule": ("schedule", {"match": [["AGEP", "age"], ["SEX", "sex"]]}),
    "assign, siblings together": ("assign", {"together": True}),
    "allocate": ("allocate", {}),
    "transition": ("transition", {}),
    "transition, in persons": ("transition", {"accounting": "persons"}),
    "place": ("place", {}),
    "place, by shares": ("place", {"units": None, "rank": [], "correlation": None}),
    "place, on points": (
        "place",
        {"buildings": None, "units": None, "match": [], "rank": [], "correlation": None, "carry": []},
    ),
    **{method: (method, {}) for method in ("generate", "assemble", "group")},
    **{f"{method}, plain": (method, {"refine": False}) for method in ("generate", "assemble", "group")},
}
OTHER_RUNS = [
    "assign, by gravity",
    "assign, ranked",
    "assign, in blocks",
    "synthesize, to Parquet",
    "synthesize, borrowing",
]
BLOCKS = ["count_bins", "ipf", "integerize", "compare", "sample_within", "select_types"]
BLOCKS += ["integerize, two margins", "integerize, three margins", "lines of an export"]


def _borrowing(households):
    """Areas that differ in a column which no control holds, so that what they borrow is reweighted."""
    rng, rows = np.random.default_rng(0), max(households // 20, 1000)
    area = np.arange(rows) % 5
    sample = pd.DataFrame({"area": area, "owns": rng.random(rows) < 0.1 + 0.2 * area})
    total = fastpop.Control(table=pd.DataFrame({"area": range(5), "all": households // 5}), level="area", total="all")
    keys = {"levels": ["area"], "sample_level": "area", "borrow": True, "seed": 1}
    return {"method": "synthesize", "households": sample, "controls": [total], **keys}


def workloads(households, folder):
    """Return each call by name."""
    projects = {
        example: data.in_memory(write_example(example, folder / example, households))
        for example in {example for example, _ in METHODS.values()}
    }
    calls = {name: partial(fastpop.run, projects[example] | more) for name, (example, more) in METHODS.items()}
    calls["assign, by gravity"] = partial(fastpop.run, data.in_memory(folder / "assign" / "work.toml"))
    calls["assign, ranked"] = partial(fastpop.run, data.in_memory(folder / "assign" / "work.toml") | {"rank": "AGEP"})
    points = pd.DataFrame(np.random.default_rng(0).normal(5e5, 3000, (max(households, 10_000), 2)), columns=["x", "y"])
    schools = points[::100].reset_index(names="school").assign(seats=110)
    calls["assign, in blocks"] = partial(
        fastpop.assign, persons=points, destinations=schools, location="school", capacity="seats"
    )
    calls["synthesize, to Parquet"] = partial(fastpop.run, projects["synthesize"], folder / "output")
    calls["synthesize, borrowing"] = partial(fastpop.run, _borrowing(households))
    rng, rows = np.random.default_rng(0), data.rows_to_bin(households)
    start, margins = data.ipf_zones(max(households // 100, 8))
    weights = rng.gamma(1, 1, (200, max(households // 200, 1)))
    bins = {name: data.as_bands(lows) for name, lows in data.BANDS.items()} | {"size": None}
    exported = [pa.array(rng.integers(0, end, households)) for end in (10**7, 100, 9)]  # identifiers, ages and codes
    return calls | {
        "count_bins": partial(fastpop.count_bins, rows, bins, weights="income"),
        "ipf": partial(fastpop.ipf, start[None], dict(enumerate(margins)), batch=True),
        "integerize": partial(fastpop.integerize, weights, seed=1),
        "integerize, two margins": partial(fastpop.integerize, weights, margins=True, seed=1),
        "integerize, three margins": partial(fastpop.integerize, weights.reshape(10, 20, -1), margins=True, seed=1),
        "compare": partial(fastpop.compare, weights, weights.round()),
        "sample_within": partial(fastpop.sample_within, rows.age, rows.age + 10, seed=1),
        "lines of an export": lambda: list(spelt_lines(list(map(Fields, exported)))),
        "select_types": partial(fastpop.select_types, weights[:, 0] * households / 200),
    }
