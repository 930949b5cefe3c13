"""Members' categories as integers."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Ints, offsets
from fastpop.errors import Findings, InputError, nearest, number, refuse_each
from fastpop.limits import require_within
from fastpop.tables.labels.bands import has_ranges, match_labels
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table, row_name

MAX_KINDS = 1 << 20  # the kernel keeps a stack for each


class Members(NamedTuple):
    groups: dict[str, list[str]]  # each group's categories
    group_starts: Ints
    declared: Codes  # (households, categories)
    persons: Codes  # (persons, groups) each one's category


def encode_members(
    households: Table, persons: Table, members: Mapping[str, Mapping[str, str]], findings: Findings
) -> Members:
    if not members or not all(isinstance(columns, Mapping) and columns for columns in members.values()):
        raise InputError('members must give categories and household columns: {"sex": {"female": "n_female", ...}}.')
    require_within(
        "The number of combinations of members' categories", math.prod(map(len, members.values())), MAX_KINDS
    )
    starts = offsets([len(columns) for columns in members.values()])
    declared = np.zeros((len(households), starts[-1]), np.int32)
    codes = np.empty((len(persons), len(members)), np.int32)
    for g, (name, columns) in enumerate(members.items()):
        with findings.catching():
            group_counts = declared[:, starts[g] : starts[g + 1]]
            for d, column in enumerate(columns.values()):
                group_counts[:, d] = households.whole_counts(column)
            codes[:, g] = starts[g] + _categorise(
                persons, name, Labels.of(list(columns)), group_counts.any(axis=0), households.name
            )
    findings.raise_errors()
    sizes = np.add.reduceat(declared, starts[:-1], axis=1)
    names = list(members)
    refuse_each(
        f"In {households.name}, the groups of member counts disagree",
        "Each group must count every member but the head once.",
        np.ptp(sizes, axis=1),
        lambda h: (
            f"{row_name(h)} has " + " and ".join(f"{number(n)} by {g}" for g, n in zip(names, sizes[h], strict=True))
        ),
    )
    return Members({name: list(map(str, columns)) for name, columns in members.items()}, starts, declared, codes)


def _categorise(persons: Table, name: str, categories: Labels, declared: Any, source: str) -> Codes:
    column = persons.column(name)
    where = f"{persons.name}, column {name!r}"
    codes, values = persons.labels(name)
    found = match_labels(categories, values, f"members.{name}")
    refuse_each(
        f"{where}, has categories that members.{name} lacks",
        "Add them, with the household column that counts them.",
        found < 0,
        lambda code: f"{values[code]!r} ({nearest(values[code], categories.text.to_pylist()).rstrip('.')})",
    )
    listed: Any = (
        categories.find(Labels.of(column.cat.categories)) if isinstance(column.dtype, pd.CategoricalDtype) else []
    )
    if len(persons) and not (pd.api.types.is_numeric_dtype(column) and has_ranges(categories)):
        refuse_each(
            f"{source} counts members in categories that {where}, lacks",
            "Spell them alike, or merge each with another.",
            declared & ~np.isin(np.arange(len(categories)), [*found, *listed]),
            lambda code: repr(categories[code]),
        )
    return found[codes]
