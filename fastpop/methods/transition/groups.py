"""The groups of each characteristic, as UrbanSim states them."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats, first_of
from fastpop.errors import InputError, nearest, refuse_each
from fastpop.tables.table import Table, fold, row_name

NO_END = -1


class Groups(NamedTuple):
    lows: Floats  # ascending
    ends: Floats  # not included; infinite for an open group


def read_groups(table: Table, households: Table) -> dict[str, Groups]:
    """Return the groups of each column of the households that has any."""
    codes, labels = table.labels("characteristic")
    lows = table.numbers("min")
    highs = table.numbers("max")
    ends = np.where((highs == NO_END) | np.isnan(highs), np.inf, highs + 1)
    refuse_each(f"{table.name} has a group with no min, or a max below it, in", "Correct it.", ~(lows < ends), row_name)
    names = np.array([fold(name) for name in labels.text.to_pylist()], str)[codes]
    groups = {}
    for name in dict.fromkeys(names.tolist()):
        column = households.find(name)
        if column is None:
            hint = nearest(name, households.frame.columns)
            raise InputError(f"{table.name} groups {name!r}, but {households.name} has no such column. {hint}")
        rows = np.flatnonzero(names == name)
        rows = rows[np.argsort(lows[rows], kind="stable")]
        if (i := first_of(np.flatnonzero(lows[rows[1:]] < ends[rows[:-1]]))) is not None:
            raise InputError(
                f"{table.name}: the groups of {name!r} in {row_name(rows[i])} and {row_name(rows[i + 1])} overlap. "
                "max is included, so end each group one below the next min."
            )
        groups[column] = Groups(lows[rows], ends[rows])
    return groups
