"""Holds every table against the result, and draws the further attributes."""

from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, plain
from fastpop.kernels.core.grouping import group_rows
from fastpop.kernels.core.rounding import round_systematic
from fastpop.kernels.households.seats import AGES, ORDERS
from fastpop.kernels.integerize.spread import list_classes
from fastpop.methods.fit import Cause
from fastpop.methods.generate.building import FamilyBuilder
from fastpop.methods.generate.described import HOUSEHOLD_COLUMNS, TYPES, Described
from fastpop.methods.job import Part
from fastpop.methods.zoned import Zoned, couples_picture
from fastpop.tables.counts import CountGrid, scaled, tabulate
from fastpop.tables.labels import numbered_streams, recode
from fastpop.tables.output import gather


def _cells(counts: CountGrid, made: Described, columns: list[str], by_person: bool) -> Array:
    """Return each row's category over the first columns of a table, or -1."""
    cell = np.zeros(len(made.role) if by_person else len(made.size), np.int64)
    for name in columns:
        values, labels = made.column(name, by_person)
        codes = recode(values, counts.code(name, labels))
        cell = np.where((cell < 0) | (codes < 0), -1, cell * len(counts.labels[name]) + codes)
    return cell


def _results(counts: CountGrid, made: Described) -> Array:
    by_person = not set(counts.columns) <= set(HOUSEHOLD_COLUMNS)
    return tabulate(
        made.zone if by_person else made.household_zone,
        _cells(counts, made, counts.columns, by_person),
        made.zones,
        counts.size,
    )


def score(job: Zoned, area: int, builder: FamilyBuilder, pyramids: Array, made: Described, part: Part) -> None:
    census = builder.census
    run = job.run(area)
    options = builder.options
    for name, counts in (("ages", census.pyramid), ("sizes", census.sizes)):
        part.fit.append(
            job.block(area, name, counts.categories, counts.dense(run), _results(counts, made), Cause.DISAGREE)
        )
    for name, table in builder.tables.items():
        results = tabulate(made.zone, table.cells[made.age, made.status], made.zones, table.counts.size)
        causes = np.where(
            table.disagrees[run, None], Cause.DISAGREE, Cause.PERSONS if options.refine else Cause.UNREFINED
        )
        cause: Any = causes if table.counts.zonal else Cause.DRAWN
        part.fit.append(job.block(area, name, table.counts.categories, table.stated(run, pyramids), results, cause))
    (heads, gaps) = made.gaps()
    (children, ages, orders) = made.births()
    for name, shape, persons, cells in (
        ("partner_gaps", builder.gaps, heads, builder.gaps.cells[0, AGES + gaps]),
        ("births", builder.births, children, builder.births.cells[np.minimum(orders, ORDERS - 1), AGES + ages]),
    ):
        if shape.counts is not None:
            results = tabulate(made.zone[persons], cells, made.zones, shape.size + 1)
            targets = scaled(shape.tables(run), results.sum(axis=1))
            part.fit.append(job.block(area, name, shape.counts.categories, targets, results[:, :-1], Cause.DRAWN))

    minors = np.bincount(made.household_zone, made.age[made.heads] < options.min_head_age, made.zones)
    part.findings.warn_each(
        f"Households have a head under {options.min_head_age}",
        "There are too few adults." if options.refine else "The default, refine = true, avoids that where it can.",
        minors,
        lambda z: f"{minors[z]:,.0f} in {census.zones.describe(run.start + z)}",
    )
    part.pictures["Households by type"] = {
        "result": dict(zip(TYPES, np.bincount(made.type, minlength=5).tolist(), strict=True))
    }
    part.pictures |= couples_picture(made.age[heads], made.age[heads + 1])


def validate(job: Zoned, area: int, name: str, counts: CountGrid, made: Described, part: Part) -> None:
    results = _results(counts, made)
    targets = counts.dense(job.run(area))
    if not counts.zonal or np.all(counts.totals < 1.01):
        targets = scaled(targets, results.sum(axis=1))
    part.fit.append(job.block(area, name, counts.categories, targets, results, Cause.DRAWN))


def draw_attribute(
    job: Zoned, area: int, seed: int, name: str, counts: CountGrid, made: Described, part: Part
) -> pa.Array:
    """Deal the table's values, its last column, to the persons of each of its other categories."""
    width = counts.shape[-1]
    run = job.run(area)
    groups = counts.size // width
    stated = counts.dense(run).reshape(made.zones, -1, width)
    shares = np.where(
        np.nan_to_num(stated).any(axis=2, keepdims=True), stated, counts.overall().reshape(-1, width)
    ).reshape(-1, width)
    cell = _cells(counts, made, counts.columns[:-1], True)
    covered = np.flatnonzero((cell >= 0) & (counts.overall().reshape(-1, width).sum(axis=1) > 0)[cell])
    order, starts = group_rows(made.zone[covered] * groups + cell[covered], len(shares))
    unknown = np.isnan(shares)  # suppressed cells share those whom the others leave
    left = np.maximum(np.diff(starts) - np.nansum(shares, axis=1), 0) / np.maximum(unknown.sum(axis=1), 1)
    shares = np.where(unknown, left[:, None], shares)
    seeds = (job.streams(area, seed, name)[:, None] ^ numbered_streams(0, name, groups)).ravel()
    copies = np.empty(shares.shape, np.int64)
    drawn = np.empty(len(covered), np.int32)
    values = np.full(len(cell), -1, np.int32)
    round_systematic(plain(shares, np.float64), np.diff(starts), seeds, copies)
    list_classes(copies, seeds, drawn)
    values[covered[order]] = drawn
    made.attributes[name] = values, counts.labels[name]
    binding = counts.zonal and np.any(counts.totals > groups + 0.01)
    targets = stated if binding else scaled(shares, np.diff(starts))
    part.fit.append(
        job.block(area, name, counts.categories, targets, copies, Cause.DISAGREE if binding else Cause.DRAWN)
    )
    if len(covered) < len(cell):
        part.findings.warn(f"Persons whom {counts.name} does not cover have no {name}")
    return gather(counts.labels[name].values, pa.array(values, mask=values < 0))
