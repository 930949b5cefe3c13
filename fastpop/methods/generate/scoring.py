"""Holds every table against the result, and draws the further attributes."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Ints, offsets, plain
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.rounding import round_systematic
from fastpop.kernels.households.seats import AGES, CHILD, ORDERS, OTHER, PARTNER, ROLE_COUNT, People, Seating
from fastpop.kernels.integerize.spread import list_classes
from fastpop.methods.fit import Cause
from fastpop.methods.generate.assumptions import Shape
from fastpop.methods.generate.building import FamilyBuilder
from fastpop.methods.generate.by_age import AgeTable, TypeTable
from fastpop.methods.generate.census import Census
from fastpop.methods.generate.make_ups import BY_ROLE, TYPES, head_statuses, household_types
from fastpop.methods.job import Part
from fastpop.methods.plausibility import Seated
from fastpop.methods.zoned import ROLES, Zoned, couples_picture
from fastpop.tables.counting.counts import CountGrid, scaled, tabulate
from fastpop.tables.labels.encoding import Labels, numbered_streams, recode
from fastpop.tables.output import gather

HOUSEHOLD_COLUMNS = ("type", "size", "children")
PERSON_COLUMNS = ("role", "sex", "age")
TYPE_LABELS = Labels.of(TYPES)
ROLE_LABELS = Labels.of(ROLES)


@lru_cache(maxsize=8)
def _numbers_below(end: int) -> Labels:
    return Labels.of(range(end))


class Described:
    def __init__(self, census: Census, run: slice, sizes: Ints, codes: Codes, roles: Codes) -> None:
        self.census = census
        self.zones = run.stop - run.start
        self.size = sizes
        self.role = roles
        self.code = codes
        self.male, self.age = np.divmod(codes, census.ages)
        self.household = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.heads = offsets(sizes)[:-1]
        self.household_zone, self.zone = (
            np.repeat(np.arange(self.zones), n[run]) for n in (census.household_totals, census.population)
        )
        members = np.bincount(self.household * ROLE_COUNT + roles, minlength=ROLE_COUNT * len(sizes))
        members = members.reshape(-1, ROLE_COUNT)
        self.coupled = members[:, PARTNER] > 0
        self.children = members[:, CHILD]
        company = members[:, PARTNER], members[:, CHILD], members[:, OTHER]
        self.type = household_types(*company)
        self.status = np.take(BY_ROLE, roles)
        self.status[self.heads] = head_statuses(*company)
        self.attributes: dict[str, tuple[Array, Labels]] = {}

    def seated(self, first_id: int) -> Seated:
        persons = np.arange(len(self.role), dtype=np.int32)
        no_recipes = np.zeros(len(self.size), np.int32)
        seating = Seating(offsets(self.size), self.household, persons, self.role, no_recipes)
        sexes = self.census.sex_labels.text.to_pylist() if self.census.sex_labels else []
        return Seated(seating, People(self.age, self.age, self.male, self.code), self.zone, sexes, first_id)

    def gaps(self) -> tuple[Array, Array]:
        """Return the head of each couple, and the man's age less the woman's. A partner has the second seat."""
        heads = self.heads[self.coupled]
        return heads, (self.age[heads] - self.age[heads + 1]) * np.where(
            (self.male[heads] == 0) & (self.census.sexes == 2), -1, 1
        )

    def births(self) -> tuple[Array, Array, Array]:
        """Return each child, the mother's age at its birth, and its order from 0."""
        children = np.flatnonzero(self.role == CHILD)
        children = children[np.argsort(self.household[children] * np.int64(256) - self.age[children], kind="stable")]
        household = self.household[children]
        head = self.heads[household]
        mother = head + (self.coupled[household] & ((self.census.sexes == 1) | (self.male[head + 1] < self.male[head])))
        return (
            children,
            self.age[mother] - self.age[children],
            np.arange(len(children)) - offsets(self.children)[household],
        )

    def column(self, name: str, by_person: bool) -> tuple[Array, Labels]:
        """Return a column as codes and their labels. Every area has the same labels, which are then matched once."""
        if name in self.attributes:
            return self.attributes[name]
        values = self.male if name == "sex" else getattr(self, name)
        known = {"type": TYPE_LABELS, "role": ROLE_LABELS, "sex": self.census.sex_labels}.get(name)
        labels = known or _numbers_below(max(int(values.max(initial=0)) + 1, AGES))
        return values[self.household] if by_person and name in HOUSEHOLD_COLUMNS else values, labels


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
    _score_census(job, area, builder.census, made, part)
    _score_statuses(job, area, builder, pyramids, made, part)
    _score_kinship(job, area, builder, made, part)
    _warn_of_limits(job, area, builder, made, part)
    by_type = np.bincount(made.type, minlength=len(TYPES)).tolist()
    part.pictures["Households by type"] = {"result": dict(zip(TYPES, by_type, strict=True))}
    heads = made.heads[made.coupled]
    part.pictures |= couples_picture(made.age[heads], made.age[heads + 1])


def _score_census(job: Zoned, area: int, census: Census, made: Described, part: Part) -> None:
    for name, counts in (("ages", census.pyramid), ("sizes", census.sizes)):
        targets = counts.dense(job.run(area))
        results = _results(counts, made)
        if not counts.zonal:
            targets = scaled(targets, results.sum(axis=1))
        cause = Cause.DISAGREE if counts.zonal else Cause.DRAWN
        part.fit.append(job.block(area, name, counts.categories, targets, results, cause))


def _score_statuses(
    job: Zoned, area: int, builder: FamilyBuilder, pyramids: Array, made: Described, part: Part
) -> None:
    run = job.run(area)

    def add(table: AgeTable | TypeTable, targets: Array, zone: Array, cells: Array) -> None:
        otherwise = Cause.PERSONS if builder.refine else Cause.UNREFINED
        causes = np.where(table.disagrees[run, None], Cause.DISAGREE, otherwise) if table.counts.zonal else Cause.DRAWN
        results = tabulate(zone, cells, made.zones, table.counts.size)
        part.fit.append(job.block(area, table.name, table.counts.categories, targets, results, causes))

    for by_age in builder.planner.by_age:
        counted = slice(None) if by_age.key == "positions" else made.heads
        cells = by_age.cells(made.code[counted], made.status[counted], made.size)
        add(by_age, by_age.stated(run, pyramids), made.zone[counted], cells)
    for by_type in builder.planner.by_type:
        zones = builder.describe(run, pyramids, made.size)
        targets = by_type.stated(run, zones.sizes, zones.by_size)
        add(by_type, targets, made.household_zone, by_type.cells(made.type, made.size))


def _score_kinship(job: Zoned, area: int, builder: FamilyBuilder, made: Described, part: Part) -> None:
    def add(name: str, shape: Shape, categories: list[str], persons: Array, cells: Array) -> None:
        results = tabulate(made.zone[persons], cells, made.zones, shape.size + 1)
        targets = scaled(shape.tables(job.run(area)), results.sum(axis=1))
        part.fit.append(job.block(area, name, categories, targets, results[:, :-1], Cause.DRAWN))

    if builder.gaps.counts:
        heads, gaps = made.gaps()
        add("partner_gaps", builder.gaps, builder.gaps.counts.categories, heads, builder.gaps.cells[0, AGES + gaps])
    if builder.births.counts:
        children, ages, orders = made.births()
        cells = builder.births.cells[np.minimum(orders, ORDERS - 1), AGES + ages]
        add("births", builder.births, builder.births.counts.categories, children, cells)


def _warn_of_limits(job: Zoned, area: int, builder: FamilyBuilder, made: Described, part: Part) -> None:
    def warn(problem: str, why: str, heads: Array) -> None:
        by_zone = np.bincount(made.zone[heads], minlength=made.zones)
        part.findings.warn_each(
            problem,
            why if builder.refine else "The default, refine = true, avoids that where it can.",
            by_zone,
            lambda z: f"{by_zone[z]:,} in {job.zones.describe(job.run(area).start + z)}",
        )

    least = builder.norms.min_head_age
    warn(f"Households have a head under {least}", "There are too few adults.", made.heads[made.age[made.heads] < least])
    if builder.planner.couples.opposite_sex == 1 and builder.census.sex_labels:
        heads = made.heads[made.coupled]
        alike = heads[made.male[heads] == made.male[heads + 1]]
        warn("Couples are of the same sex, though opposite_sex is 1", "There are too few adults of the other.", alike)


def validate(job: Zoned, area: int, name: str, counts: CountGrid, made: Described, part: Part) -> None:
    results = _results(counts, made)
    targets = counts.dense(job.run(area))
    if not counts.zonal or np.all(counts.totals < 1.01):
        targets = scaled(targets, results.sum(axis=1))
    part.fit.append(replace(job.block(area, name, counts.categories, targets, results, Cause.DRAWN), validates=True))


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
