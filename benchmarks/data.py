"""Generated inputs, beside those of ``fastpop.examples``."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

import fastpop
from fastpop.examples.region import make_region

BANDS = {
    "age": [0, 15, 25, 45, 65],
    "income": [0, 20_000, 40_000, 60_000, 100_000, 150_000],
    "size": [1, 2, 3, 4],
    "rooms": [1, 3, 5, 7],
}


def as_bands(lows):
    return [f"{low}-{end - 1}" for low, end in zip(lows, lows[1:], strict=False)] + [f"{lows[-1]}+"]


def rows_to_bin(count):
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: rng.integers(lows[0], 3 * lows[-1] // 2, count) for name, lows in BANDS.items()})


def ipf_zones(zones, shape=(12, 2, 10)):
    """Return a table, and each zone's margin along each axis."""
    rng = np.random.default_rng(0)
    start = rng.gamma(1, 4, shape).round() + 1
    truth = rng.poisson(8 * start * rng.gamma(4, 0.25, (zones, *shape))).astype(float)
    return start, [truth.sum(axis=axes) for axes in ((2, 3), (1, 3), (1, 2))]


def in_memory(project: Path):
    """Return a project as a mapping of DataFrames, with text as categoricals, so that reading is not timed."""

    def load(value, key=None):
        if isinstance(value, dict) and "file" in value:
            return value | {"file": load(value["file"], key)}
        if isinstance(value, dict | list):
            return {k: load(v, k) for k, v in value.items()} if isinstance(value, dict) else list(map(load, value))
        if str(value).endswith(".toml"):
            return fastpop.run(project.parent / value).tables[key]
        if key == "boundaries":
            return project.parent / value
        if not str(value).endswith(".csv"):
            return value
        table = fastpop.read_table(project.parent / value)
        return table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))

    values = load(tomllib.loads(project.read_text()))
    if "controls" in values:
        values["controls"] = [fastpop.Control(**control) for control in values["controls"]]
    if "crosswalks" in values:
        values["crosswalks"] = [fastpop.Crosswalk(**crosswalk) for crosswalk in values["crosswalks"]]
    return values


def transition_bins(count):
    """Return households, and next year's totals in 672 bins, each up to 5% off."""
    rng = np.random.default_rng(0)
    shape = {"persons": 7, "race": 8, "cars": 4, "workers": 3}
    households = pd.DataFrame({name: rng.integers(0, size, count) for name, size in shape.items()})
    households = households.assign(income=rng.integers(0, 200_000, count), grid_id=rng.integers(-50, 5000, count))
    totals = households.groupby(list(shape)).size().rename("total").reset_index()
    totals["total"] = (totals.total * rng.uniform(0.95, 1.05, len(totals))).round().astype(int)
    return households.set_axis(pd.RangeIndex(1, count + 1, name="household_id")), totals.assign(year=2030)


def hard_shape(sample=20_000, zones=200, size=30, hundreds=1):
    """Return a project of one area and ``hundreds`` of categories. The zones' households are not in the sample."""
    households, persons = make_region(sample + size * zones)
    rng = np.random.default_rng(0)
    extra = {"built": 10, "rooms": 9, "tenure": 4, "heating": 6, "language": 8}
    extra |= {f"question{number}": 10 for number in range(10 * (hundreds - 1))}
    households = households.assign(
        **{name: rng.choice(n, len(households), p=rng.dirichlet(np.full(n, 3))) for name, n in extra.items()},
        income=households.income.floordiv(12_000).clip(upper=11),
        head_age=households.head_age.clip(20, 79) // 10,
        size=households["size"].clip(upper=6),
        workers=households.workers.clip(upper=3),
        cars=households.cars.clip(upper=3),
        zone=rng.permutation(len(households)) // size,
    )
    persons = persons.assign(age=persons.age.clip(upper=79) // 7, zone=households.zone.array[persons.household_id - 1])
    tables = [("households", households, [name]) for name in (*extra, "income", "head_age", "size", "workers", "cars")]
    tables += [("households", households, ["type"]), ("persons", persons, ["sex", "age"])]
    tables += [("persons", persons, ["employed"])]
    counts = [own[own.zone < zones].groupby(["zone", *by]).size().rename("count") for _, own, by in tables]
    return {
        "method": "synthesize",
        "seed": 1,
        "households": households[households.zone >= zones].drop(columns="zone"),
        "persons": persons[persons.zone >= zones].drop(columns="zone"),
        "household_id": "household_id",
        "levels": ["zone"],
        "controls": [
            fastpop.Control(table=table.reset_index(), level="zone", unit=unit, by=by)
            for table, (unit, _, by) in zip(counts, tables, strict=True)
        ],
    }


def repeated(project: Path, times: int, folder: Path) -> Path:
    """Write a project's region, with its sample, several times over as Parquet. Return the new project file."""
    text = project.read_text()
    values = tomllib.loads(text)
    keys = [*values.get("levels", []), *(values[key] for key in ("zone", "household_id") if key in values)]
    folder.mkdir(parents=True)
    for path in project.parent.glob("*.csv"):
        table = fastpop.read_table(path, text=[key for key in keys if key in pd.read_csv(path, nrows=0)])
        copies = [
            table.assign(**{key: f"{copy + 10}" + table[key].astype(str).str.zfill(8) for key in keys if key in table})
            for copy in range(times if set(keys) & set(table) else 1)
        ]
        pd.concat(copies).to_parquet(folder / f"{path.stem}.parquet", index=False)
    (folder / project.name).write_text(text.replace('.csv"', '.parquet"'))
    return folder / project.name
