"""Project folders in the shapes that agencies' projects have. Each function returns the project file."""

import tomllib

import numpy as np
import pandas as pd
import tomli_w

from benchmarks import data

RAKING_MARGINS = {"sex": 2, "age": 7, "region": 9, "education": 5, "income": 6}  # categories
DEALT_CONTROLS = {"households": ["size", "income", "tenure", "building", "head_age"], "persons": ["sex_age", "race"]}


def _write(folder, project, tables):
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        (table.to_csv if name.endswith(".csv") else table.to_parquet)(folder / name, index=False)
    (folder / "project.toml").write_text(tomli_w.dumps(project))
    return folder / "project.toml"


def raking(folder, rows):
    """A survey that is off in five margins, which are shares."""
    rng, sample, tables = np.random.default_rng(0), {}, {}
    leaning = rng.random(rows)  # so that the columns are related
    for name, count in RAKING_MARGINS.items():
        labels = np.array([f"{name} {k}" for k in range(count)])
        sample[name] = labels[(count * (0.3 * leaning + 0.7 * rng.random(rows))).astype(int)]
        shares = pd.Series(sample[name]).value_counts().sort_index() * rng.uniform(0.7, 1.4, count)
        tables[f"{name}.csv"] = pd.DataFrame({name: shares.index, "count": shares / shares.sum()})
    controls = [{"table": f"{name}.csv", "by": name, "rescale": True} for name in RAKING_MARGINS]
    project = {"method": "fit_weights", "seed": 1, "persons": "sample.parquet", "controls": controls}
    return _write(folder, project, tables | {"sample.parquet": pd.DataFrame(sample)})


def one_pool(folder, sample, zones, size, *, hundreds=None, cap_level="pool"):
    """Sixty categories, or ``hundreds``, and a cap of about three times a row's fair share of the pool or of a zone."""
    given = data.hard_shape(sample, zones, size, hundreds or 1)
    left_out = () if hundreds else ("built", "rooms", "heating", "language", "type", "employed")
    kept = [control for control in given["controls"] if control.by[0] not in left_out]
    tables = {f"table{i}.csv": control.table.assign(pool=1) for i, control in enumerate(kept)}
    controls = [{"table": f"table{i}.csv", "level": "zone", "by": c.by, "unit": c.unit} for i, c in enumerate(kept)]
    project = {"method": "synthesize", "seed": 1, "households": "households.parquet", "persons": "persons.parquet"}
    project |= {"household_id": "household_id", "levels": ["pool", "zone"], "controls": controls}
    if cap_level == "pool":
        project |= {"sample_level": "pool", "max_weight": int(np.ceil(3 * zones * size / sample))}
    else:
        project |= {"max_weight": int(np.ceil(3 * size / sample))}
    tables |= {"households.parquet": given["households"].assign(pool=1), "persons.parquet": given["persons"]}
    return _write(folder, project, tables)


def one_area(folder, households):
    """One sample, a cap over the whole region, a table for it, and others for its tracts and blocks."""
    rng, blocks, rows = np.random.default_rng(0), households // 100, 5000
    shape = {"size": 6, "income": 8, "tenure": 2, "cars": 4}
    sample = pd.DataFrame({name: rng.choice(n, rows, p=rng.dirichlet(np.full(n, 5))) for name, n in shape.items()})
    sample = sample.assign(id=range(rows), region=1, weight=(households / rows * rng.uniform(0.5, 1.5, rows)).round())
    persons = pd.DataFrame({"id": np.repeat(sample.id, sample["size"] // 2 + 1)})
    persons["age"] = rng.integers(0, 90, len(persons))
    geography = pd.DataFrame({"region": 1, "tract": np.arange(blocks) // 10, "block": range(blocks), "n": 100})
    tables = {"households.parquet": sample, "persons.parquet": persons, "blocks.parquet": geography}
    controls = [{"table": "blocks.parquet", "level": "block", "total": "n"}]
    for name, level in {"size": "tract", "income": "tract", "tenure": "tract", "cars": "region"}.items():
        totals, shares = geography.groupby(level).n.sum(), np.bincount(sample[name]) / rows
        counts = [rng.multinomial(total, rng.dirichlet(60 * shares)) for total in totals]
        table = pd.DataFrame(counts, totals.index).rename_axis(columns=name).stack()
        tables[f"{name}.parquet"] = table.rename("count").reset_index()
        controls.append({"table": f"{name}.parquet", "level": level, "by": name})
    project = {"method": "synthesize", "seed": 1, "households": "households.parquet", "persons": "persons.parquet"}
    project |= {"household_id": "id", "weight": "weight", "levels": ["region", "tract", "block"]}
    project |= {"sample_level": "region", "max_weight": 2, "controls": controls}
    return _write(folder, project, tables)


def one_puma(folder, case, puma):
    """The weights of one PUMA of a case like `knox`."""
    project = tomllib.loads((case / "project.toml").read_text()) | {"method": "fit_weights"}
    geography = pd.read_csv(case / project["geography"]).query(f"PUMA == {puma}")
    tables = {project["geography"]: geography}
    tables[project["households"]] = pd.read_parquet(case / project["households"]).query(f"PUMA == {puma}")
    for control in project["controls"]:
        table = pd.read_csv(case / control["table"])
        tables[control["table"]] = table[table[control["level"]].isin(geography[control["level"]])]
    return _write(folder, project, tables)


def _bands(values, lows):
    return np.searchsorted(lows, values.fillna(0), "right").astype(str)


def dealt_population(pool, zone_size=500, area_size=10_000):
    """PUMS households and their persons in made-up zones. Neighbours are of nearby PUMAs, and somewhat alike."""
    pums = pd.read_parquet(pool / "households.parquet").query("NP > 0 and TYPEHUGQ == 1", engine="python")
    members = pd.read_parquet(pool / "persons.parquet").loc[lambda rows: rows.SERIALNO.isin(pums.SERIALNO)]
    leaning = pums.HINCP.rank(pct=True) - (pums.TEN > 2) / 2 + np.random.default_rng(0).normal(0, 0.5, len(pums))
    pums = pums.assign(leaning=leaning, run=pums.groupby(["STATE", "PUMA"]).ngroup() // 3)
    pums = pums.sort_values(["run", "leaning"], ignore_index=True)
    heads = pums.SERIALNO.map(members.query("SPORDER == 1", engine="python").set_index("SERIALNO").AGEP)
    households = pd.DataFrame(
        {
            "id": pums.SERIALNO,
            "area": pums.index // area_size,
            "zone": pums.index // zone_size,
            "size": pums.NP.clip(upper=7).astype(str),
            "income": _bands(pums.HINCP / 1000, [15, 25, 35, 50, 75, 100, 150, 200]),
            "tenure": _bands(pums.TEN, [3]),
            "building": _bands(pums.BLD, [2, 3, 4, 6, 8, 10]),
            "head_age": _bands(heads, range(25, 90, 10)),
            "family": _bands(pums.HHT, [2, 3, 4]),
            "bedrooms": _bands(pums.BDSP, [2, 3, 4]),
            "built": _bands(pums.YRBLT, [1960, 1980, 2000]),
            "moved_in": _bands(pums.MV, [3, 5]),
            "language": _bands(pums.HHL, [2, 3]),
        }
    )
    persons = pd.DataFrame(
        {
            "id": members.SERIALNO,
            "sex_age": members.SEX.astype(str) + "/" + _bands(members.AGEP, [5, 10, 15, 18, *range(25, 90, 10)]),
            "race": np.where(members.HISP > 1, "hispanic", _bands(members.RAC1P, [2, 3, 6, 7, 8])),
        }
    )
    return households, persons.assign(zone=persons.id.map(households.set_index("id").zone))


def dealt(folder, households, persons, rate=1.0):
    """Count some 65 categories of a ``dealt_population``, and sample it. At a rate of 1, no target need be missed."""
    sample = households.sample(frac=rate, random_state=0).sort_index().drop(columns="zone")
    tables = {"households.parquet": sample, "persons.parquet": persons[persons.id.isin(sample.id)].drop(columns="zone")}
    area_of = households.groupby("zone").area.first()
    controls = []
    for unit, rows in (("households", households), ("persons", persons)):
        for name in DEALT_CONTROLS[unit]:
            counts = rows.groupby(["zone", name]).size().rename("count").reset_index()
            tables[f"{name}.parquet"] = counts.assign(area=counts.zone.map(area_of))
            controls.append({"table": f"{name}.parquet", "level": "zone", "by": name, "unit": unit})
    project = {"method": "synthesize", "seed": 1, "households": "households.parquet", "persons": "persons.parquet"}
    project |= {"household_id": "id", "levels": ["area", "zone"], "sample_level": "area", "controls": controls}
    return _write(folder, project, tables)
