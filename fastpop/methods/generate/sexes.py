"""Ages and sexes that come in two tables. Couples are formed by sex, so the two become one table beforehand."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fastpop.arrays import TINIEST
from fastpop.errors import InputError
from fastpop.tables.counting.counts import CountGrid
from fastpop.tables.geography.zones import Level
from fastpop.tables.table import Table


def ages_by_sex(ages: Table, sexes: Table, zones: Level) -> Table:
    """Every age gets its zone's shares of the sexes. Running sums are rounded, so both tables keep their totals."""
    if others := sexes.others(["sex", "count", zones.name]):
        raise InputError(f"{sexes.name} has the column {others[0]!r}. Give a table by sex and age as detail.ages.")
    by_age = CountGrid(ages, zones, ["age"], ["age"], complete=True)
    by_sex = CountGrid(sexes, zones, ["sex"], complete=True)
    every = slice(0, len(zones))
    persons, of_sexes = by_age.by_zone(every), by_sex.by_zone(every)
    of_sexes = np.where(of_sexes.any(axis=1, keepdims=True), of_sexes, by_sex.overall())
    shares = np.cumsum(of_sexes, axis=1) / np.maximum(of_sexes.sum(axis=1, keepdims=True), TINIEST)
    running = np.cumsum(persons, axis=1)[:, :, None] * shares[:, None, :]
    running[:, :, :-1] = np.rint(running[:, :, :-1]) if not by_age.has_decimals else running[:, :, :-1]
    counts = np.diff(np.diff(running, axis=1, prepend=0), axis=2, prepend=0).round(9)
    zone, age, sex = np.indices(counts.shape).reshape(3, -1)
    columns = {"age": by_age.labels["age"].text.take(age), "sex": by_sex.labels["sex"].values.take(sex)}
    columns |= {} if zones.column is None else {zones.column: zones.values.take(zone)}
    frame = pd.DataFrame({name: values.to_pandas() for name, values in columns.items()})
    return replace(ages, frame=frame.assign(count=counts.ravel()), stated=ages.stated._replace(missing=None))
