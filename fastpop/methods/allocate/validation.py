"""Members' categories as integers, and the checks on the tables that count them."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, Ints, offsets
from fastpop.errors import Findings, InputError, nearest, number, refuse_each
from fastpop.limits import require_within
from fastpop.methods.fit import Cause
from fastpop.methods.job import Part, Pictures
from fastpop.methods.zoned import Zoned
from fastpop.tables.labels.bands import has_ranges, match_labels
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table, row_name

MAX_KINDS = 1 << 20  # the kernel keeps a stack for each

FIGURES = (
    "full_head_matches",
    "heads_not_adult",
    "limit",
    "squared_adjustments",
    "lower_bound",
    "proven",
    "fall_backs",
)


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


# The validation of Husby et al. (2018), section 4: the two tables before and after adjustment.


class Outcome(NamedTuple):
    """One area. Positions count from its first household or person."""

    declared: Codes  # (households, categories)
    persons: Codes  # (persons, groups)
    heads: Codes  # (households) -1 for none
    household_of: Codes  # (persons) -1 for none
    adjustments: Codes  # (households, categories) true members less declared
    figures: Ints  # (zones, FIGURES)


def _by_zone(values: Array, counts: Array) -> Ints:
    running = np.zeros((len(values) + 1, *values.shape[1:]), np.int64)
    np.cumsum(values, axis=0, out=running[1:])
    return np.diff(running[offsets(counts)], axis=0)


def validate(
    job: Zoned, area: int, members: Members, outcome: Outcome, counts: tuple[Array, Array], part: Part
) -> Part:
    households, persons = counts
    headed = outcome.heads >= 0
    width = outcome.declared.shape[1]
    first = job.run(area).start
    after = (outcome.declared + outcome.adjustments) * headed[:, None]
    cells = (np.repeat(np.arange(len(persons)), persons) * width)[:, None] + outcome.persons
    everyone, heads = (
        np.bincount(c.ravel(), minlength=len(persons) * width).reshape(-1, width)
        for c in (cells, cells[outcome.heads[headed]])
    )
    wanted = everyone - heads
    declared = _by_zone(outcome.declared, households)
    placed = _by_zone(after, households)
    with_head = _by_zone(headed, households)
    in_first = slice(0, members.group_starts[1])
    housed = with_head + placed[:, in_first].sum(axis=1)
    stated = households + declared[:, in_first].sum(axis=1)

    part.fit.append(job.block(area, "households with a head", ["households"], households, with_head, Cause.PERSONS))
    part.fit.append(job.block(area, "persons placed", ["persons"], persons, housed, Cause.NO_HOUSEHOLDS))
    for (name, categories), start in zip(members.groups.items(), members.group_starts, strict=False):
        of_control = slice(start, start + len(categories))
        part.fit.append(
            job.block(
                area,
                f"members by {name}, before",
                categories,
                wanted[:, of_control],
                declared[:, of_control],
                Cause.DRAWN,
            )
        )
        part.fit.append(
            job.block(
                area,
                f"members by {name}, after",
                categories,
                wanted[:, of_control],
                placed[:, of_control],
                Cause.NO_HOUSEHOLDS,
            )
        )

    figures = dict(zip(FIGURES, outcome.figures.T, strict=True))
    figures["proven"] = figures["proven"].astype(bool)
    notes = {
        "Persons in zones with no households stay unplaced": persons - housed,
        "Households beyond the number of persons stay empty": households - with_head,
        "Persons who are not adults head households, for want of adults": figures["heads_not_adult"],
        "The adjustment is not proven optimal; its squares may be too many": np.where(
            figures["proven"], 0, np.maximum(figures["squared_adjustments"] - figures["lower_bound"], 1)
        ),
    }
    for problem, sizes in notes.items():
        part.findings.warn_each(problem, "", sizes, lambda z, n=sizes: f"{n[z]:,} in {job.zones.describe(first + z)}")  # type: ignore[misc]
    chi_squares = [((got - wanted) ** 2 / np.maximum(wanted, 1)).sum(axis=1) for got in (declared, placed)]
    columns = {
        "households": households,
        "persons": persons,
        "declared_persons": stated,
        "gap_percent": 100 * (stated - persons) / np.where(persons > 0, persons, np.nan),
        "chi_square_before": chi_squares[0],
        "chi_square_after": chi_squares[1],
        "empty_households": households - with_head,
        "unplaced_persons": persons - housed,
    }
    part.tables["zones"] = job.zone_table(area, columns | figures)
    part.carry = part.pictures = _make_up(members, outcome, after)
    return part


def _make_up(members: Members, outcome: Outcome, after: Array) -> Pictures:
    """Heads count as they were matched, both before and after."""
    headed = np.flatnonzero(outcome.heads >= 0)
    pictures: Pictures = {}
    for when, rest in (("before", outcome.declared), ("after", after)):
        whole = rest.copy()
        whole[headed[:, None], outcome.persons[outcome.heads[headed]]] += 1
        sizes = rest[:, : members.group_starts[1]].sum(axis=1) + ((outcome.heads >= 0) | (when == "before"))
        by_size = np.bincount(np.minimum(sizes, 10), minlength=11).tolist()
        pictures.setdefault("Households by size", {})[when] = dict(
            zip([*map(str, range(10)), "10+"], by_size, strict=True)
        )
        for (name, categories), start in zip(members.groups.items(), members.group_starts, strict=False):
            of_control = whole[:, start : start + len(categories)]
            pictures.setdefault(f"Persons by {name}", {})[when] = dict(
                zip(categories, of_control.sum(axis=0).tolist(), strict=True)
            )
            if len(categories) == 2:
                shares = np.bincount(
                    np.rint(4 * of_control[headed, 0] / sizes[headed]).astype(int), minlength=5
                ).tolist()
                title = f"Households by share of {categories[0]}"
                pictures.setdefault(title, {})[when] = {f"{25 * i}%": count for i, count in enumerate(shares)}
    return pictures


def make_up_table(areas: list[Pictures]) -> pa.Table:
    sums: dict[str, Counter[tuple[str, str]]] = {"before": Counter(), "after": Counter()}
    for pictures in areas:
        for title, picture in pictures.items():
            for when, counts in picture.items():
                sums[when].update({(title, label): count for label, count in counts.items()})
    measures, values = zip(*sums["before"], strict=True)
    return pa.table(
        {"measure": measures, "value": values} | {when: list(by_label.values()) for when, by_label in sums.items()}
    )
