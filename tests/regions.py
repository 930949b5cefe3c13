"""Small random regions for synthesis, with the same problem as plain matrices for the twins."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop import Control

LEVELS = ["county", "area", "tract", "zone"]
COUNTED = [("county", "jobs", "persons"), ("tract", "cars", "households"), ("zone", "own", "households")]
COUNTED += [("zone", "age", "persons")]


class Region(NamedTuple):
    """A variable is a pair of a zone and a sample row that it may copy."""

    arguments: dict
    variables: pd.DataFrame  # zone, area, id, w
    incidence: np.ndarray  # (targets, variables)
    targets: np.ndarray
    importance: np.ndarray
    sizes: pd.Series  # by zone

    def lots(self):
        """Return each variable's row of the bounds."""
        lot = "area" if self.arguments.get("sample_level") else "zone"
        return self.variables.groupby([lot, "id"]).ngroup().to_numpy()


def random_region(seed, *, noise=0.0, areas=2, tracts=2, zones=2, rows=14, size=25, importance=False, **options):
    """The tables count a population of sample rows; with ``noise``, they are then disturbed but keep their sums."""
    rng = np.random.default_rng(seed)
    households = pd.DataFrame({"id": range(areas * rows), "area": np.repeat(range(areas), rows)})
    households = households.assign(
        w=rng.uniform(1, 4, len(households)).round(1),
        own=rng.integers(0, 2, len(households)),
        cars=rng.integers(0, 3, len(households)),
    )
    persons = pd.DataFrame({"id": np.repeat(households.id, rng.integers(1, 4, len(households))).to_numpy()})
    persons = persons.assign(age=rng.integers(0, 3, len(persons)), jobs=rng.integers(0, 2, len(persons)))
    geography = pd.DataFrame({"zone": range(areas * tracts * zones)})
    geography = geography.assign(tract=geography.zone // zones, area=geography.zone // (zones * tracts), county=0)
    options = {"sample_level": "area"} | options
    pairs = geography.merge(households, on="area") if options["sample_level"] else None
    variables = geography.merge(households.drop(columns="area"), how="cross") if pairs is None else pairs
    copies = rng.poisson(size * variables.w / variables.groupby("zone").w.transform("sum"))
    sizes = pd.Series(copies).groupby(variables.zone).sum()

    controls = [Control(table=sizes.rename("n").reset_index(), level="zone", total="n")]
    incidence, targets, weights = [], [], []
    for level, column, unit in COUNTED:
        counted = {"households": households, "persons": persons}[unit]
        amounts = pd.crosstab(counted.id, counted[column]).loc[variables.id].to_numpy()
        member = pd.get_dummies(variables[level]).to_numpy().T
        own = (member[:, None, :] * amounts.T[None]).astype(float)
        table = own @ copies
        for row in table if noise else ():
            shares = row + noise * row.sum() * rng.dirichlet(np.full(len(row), 0.3))
            row[:] = rng.multinomial(row.sum(), shares / shares.sum()) if row.any() else 0
        weight = float(rng.choice([1, 3, 20])) if importance else 1.0
        frame = pd.DataFrame(table, columns=[f"{column} == {k}" for k in sorted(set(counted[column]))])
        columns = {name: name for name in frame}
        frame[level] = range(len(frame))
        controls.append(Control(table=frame, level=level, columns=columns, unit=unit, importance=weight, name=column))
        incidence.append(own.reshape(-1, len(variables)))
        targets.append(table.ravel())
        weights.append(np.full(table.size, weight))
    arguments = {"households": households, "persons": persons, "household_id": "id", "weight": "w", "seed": seed}
    arguments |= {"geography": geography, "levels": LEVELS, "controls": controls} | options
    return Region(arguments, variables, np.vstack(incidence), np.concatenate(targets), np.concatenate(weights), sizes)
