"""Who has an address, zone by zone."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Ints
from fastpop.methods.fit import Cause
from fastpop.methods.job import Part
from fastpop.methods.zoned import Zoned


class Outcome(NamedTuple):
    """By zone."""

    households: Ints
    placed: Ints  # in this run
    unplaced: Ints
    further: dict[str, Array]  # columns of the table of zones


def zones_of_rows(starts: Ints, run: slice) -> Ints:
    """Return the zone of each row of a run of zones, counted from the first."""
    return np.repeat(np.arange(run.stop - run.start), np.diff(starts[run.start : run.stop + 1]))


def report_placed(job: Zoned, area: int, outcome: Outcome, cause: Cause, part: Part) -> None:
    households, placed, unplaced, further = outcome
    counts = {"settled": households - placed - unplaced, "placed": placed, "unplaced": unplaced}
    part.tables["zones"] = job.zone_table(area, {"households": households} | counts | further)
    part.fit.insert(0, job.block(area, "households placed", ["households"], households, households - unplaced, cause))
    part.pictures["Households by outcome"] = {"households": {name: int(count.sum()) for name, count in counts.items()}}
