"""Finds controls on persons that ask for more than the zone's households can hold."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from fastpop.arrays import Array, Floats, sum_runs
from fastpop.errors import Findings, number
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.reconcile.agreement import HALF
from fastpop.tables.geography.zones import Level


def warn_of_crowding(model: Model, sample: Sample, counted: Sequence[Counted], findings: Findings) -> None:
    geography = model.geography
    members = sample.per_row("persons", sample.of_unit("persons")) * (sample.weights > 0)
    tables = [control for control in counted if control.targets.unit == "households" and control.targets.is_partition]
    rooms = [(table.targets.level, _room(table, members)) for table in tables]
    for control in model.controls:
        if control.unit != "persons" or control.sums or not control.disjoint:
            continue
        persons = np.nansum(control.values, axis=1)
        room = np.full(len(persons), np.inf)
        for level, by_zone in rooms:
            if level >= control.level:
                room = np.fmin(room, sum_runs(by_zone, geography.within(control.level, level)))
        leeway = HALF + (0 if control.margins is None else np.sqrt(np.nansum(control.margins**2, axis=1)))
        findings.warn_each(
            f"The {control} has more persons than the households can hold",
            f"That room is limited by the sample{_largest_in_words(tables, members)}. If the region has larger "
            "households, use a larger sample or a coarser sample_level. If not, the likely cause is persons in group "
            "quarters, such as dormitories. Add those to the sample and name them with group_quarters, or use a "
            "table of persons in households.",
            np.where(persons - room > leeway, persons - room, 0),
            partial(_describe, geography.zones[control.level], persons, room),
        )


def _largest(counted: Counted, members: Array) -> Floats:
    """Return the number of persons in the sample's largest household of each category."""
    largest = np.zeros(len(counted.patterns))
    np.maximum.at(largest, counted.pattern_of, members)
    return np.asarray((counted.patterns * largest[:, None]).max(axis=0))


def _largest_in_words(tables: Sequence[Counted], members: Array) -> str:
    """Name the top category of the table that comes nearest to being one of sizes."""
    if not tables:
        return ""
    table = min(tables, key=lambda table: (table.targets.is_total, float(np.nansum(_room(table, members)))))
    largest = _largest(table, members)
    where = "" if table.targets.is_total else f" in {table.targets.categories[int(largest.argmax())]}"
    return f", whose largest household{where} has {number(largest.max())} persons"


def _room(counted: Counted, members: Array) -> Floats:
    """Return, by zone, the persons there would be if each household were the largest of its category."""
    return np.asarray((counted.targets.followed * _largest(counted, members)).sum(axis=1))


def _describe(zones: Level, persons: Floats, room: Floats, zone: int) -> str:
    return f"{zones.describe(zone)} has {number(persons[zone])} and room for {number(room[zone])}"
