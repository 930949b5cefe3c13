"""Targets beside results, and why they differ."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Flags
from fastpop.tables.output import coded

FIT_COLUMNS = ("control", "category", "level", "zone", "target", "result", "cause")
MISSES = "misses"  # the table of each zone's miss and its floor
STEP = "step"  # a further column, in a chain
TEXT = pa.dictionary(pa.int32(), pa.string())
MARGIN_COLUMNS = ("moe", "within_margin")  # only in runs that have margins of error
WHOLE_UNIT = 1 - 1e-6  # a whole result on either side of a fractional target meets it


class Cause(IntEnum):
    DISAGREE = 0
    NO_SAMPLE = 1
    BOUND = 2
    CONFLICT = 3
    WHOLE = 4
    NOT_CONVERGED = 5
    SHARED_OUT = 6
    UNREFINED = 7
    PERSONS = 8
    DRAWN = 9
    UNREACHABLE = 10
    NO_HOUSEHOLDS = 11
    OUTWEIGHED = 12
    HELD_OUT = 13
    NO_DWELLING = 14
    NO_BOUNDARY = 15
    NO_ROOM = 16
    NO_SEAT = 17
    NO_VALUE = 18
    WHOLE_PERSONS = 19
    NO_DONOR = 20
    UNKNOWN = 21
    OUT_OF_REACH = 22
    PARTED = 23
    NO_HOME = 24


CAUSES = {
    Cause.DISAGREE: ("tables disagree", "Reconcile the tables."),
    Cause.NO_SAMPLE: ("no such sample row", "Merge the category with a neighbour, or use a larger sample."),
    Cause.BOUND: ("weight bound", "Widen min_weight, max_weight or expansion."),
    Cause.CONFLICT: (
        "no mix of sample rows meets the controls together",
        "Check those zones' figures against each other, or raise the importance of the control that matters most.",
    ),
    Cause.WHOLE: ("no whole households found that meet it", "Small zones can meet fewer controls than large ones."),
    Cause.NOT_CONVERGED: ("the fitter did not converge", 'The default fitter, "entropy", copes with conflicts.'),
    Cause.SHARED_OUT: ("an area could not meet its share", "See the misses in the zones within it."),
    Cause.UNREFINED: ("not refined", "The default, refine = true, repairs such misses."),
    Cause.PERSONS: ("the persons do not allow it", "Check those zones' tables against each other."),
    Cause.DRAWN: ("a guide, not a control", ""),
    Cause.NO_HOUSEHOLDS: ("no household has room", "Check those zones' tables against each other."),
    Cause.UNREACHABLE: ("no whole households add up to it", "The nearest total that they reach is used."),
    Cause.OUTWEIGHED: (
        "the sample and the other tables outweigh it",
        "Check those zones' figures, or raise the importance of that control.",
    ),
    Cause.HELD_OUT: ("for validation, not fitted", ""),
    Cause.NO_DWELLING: ("no dwelling is free", "Those households stay unplaced. Add dwellings to their zones."),
    Cause.NO_BOUNDARY: ("the zone has no boundary", "Those households stay unplaced. Add the zones' polygons."),
    Cause.NO_ROOM: (
        "the zones that it touches cannot hold its total",
        "Check that total against theirs, and that the crosswalk lists all of them, and no others.",
    ),
    Cause.NO_SEAT: ("no seat is free", "Those persons get no destination. Add capacity that they match."),
    Cause.NO_VALUE: ("a value to match is missing", "Fill it in, or leave those rows out with who."),
    Cause.WHOLE_PERSONS: ("no whole persons found that meet it", "Join small groups to larger ones."),
    Cause.NO_DONOR: (
        "no donor agrees in the exact columns",
        "Move a column from exact to match, or join its categories.",
    ),
    Cause.UNKNOWN: ("no cause is known", ""),
    Cause.OUT_OF_REACH: ("no destination is within reach", "Raise max_distance, or add pairs to the distances."),
    Cause.PARTED: ("nobody can make room for the household", "Its members go to different destinations."),
    Cause.NO_HOME: ("the home has no coordinates", "Those persons make no trips. Place their households."),
}


@dataclass
class FitBlock:
    """One control in some zones. Arrays are (zones, categories); a target of NaN is not controlled."""

    control: str
    level: str
    zones: pa.Array
    categories: list[str]
    targets: Array
    results: Array
    causes: Array | Cause  # what a miss would be due to
    binding: bool = True  # False for tables that are used as proportions or only for validation
    validates: bool = False  # the latter
    tolerance: Array | float = WHOLE_UNIT  # by category, or by target
    units: Array | float = 1.0  # by category: the amount that counts as one row's worth
    amounts: Collection[str] = ()  # the categories that add up a number, and so are no counts of rows
    labels: Mapping[str, str] = field(default_factory=dict)  # in words, for the categories that are codes
    guess: Array | None = None  # for validation: the results if each zone were like its sample
    margins: Array | None = None  # of error; NaN for a target without. None in a run that has none
    zone_misses: Array | None = None  # (zones, 2) the miss of all controls in and within the zone, and its floor

    @cached_property
    def within_margin(self) -> Flags:
        margins = np.nan if self.margins is None else self.margins
        return np.asarray(np.abs(self.results - self.targets) <= margins)

    @cached_property
    def missed(self) -> Flags:
        return np.asarray((np.abs(self.results - self.targets) >= self.tolerance) & ~self.within_margin)

    @property
    def errors(self) -> Array:
        """The misses, in rows' worth."""
        return np.where(self.missed, np.abs(self.results - self.targets) / self.units, 0)

    @property
    def cause_codes(self) -> Array:
        return np.broadcast_to(self.causes, self.targets.shape)


def _fit_schema(has_margins: bool) -> pa.Schema:
    fields = [(name, pa.float64() if name in ("target", "result") else TEXT) for name in FIT_COLUMNS]
    return pa.schema(fields + [*zip(MARGIN_COLUMNS, (pa.float64(), pa.bool_()), strict=True)] * has_margins)


def fit_of_step(fit: pa.Table, step: str) -> pa.Table:
    """Return rows of the fit table as a chain has them: with their step, and the columns that any step may have."""
    columns = {STEP: coded(np.zeros(len(fit), np.int32), [step])}
    schema = _fit_schema(has_margins=True)
    for name, kind in zip(schema.names, schema.types, strict=True):
        column = fit[name] if name in fit.column_names else pa.nulls(len(fit))
        is_recoded = kind == TEXT and column.type != TEXT
        columns[name] = column.cast(pa.string()).dictionary_encode() if is_recoded else column.cast(kind)
    return pa.table(columns)


def fit_table(blocks: list[FitBlock]) -> pa.Table:
    """Return the rows of the fit table."""
    schema = _fit_schema(any(block.margins is not None for block in blocks))
    causes = pa.array([CAUSES[cause][0] for cause in Cause])
    batches = []
    for block in blocks:
        zone, category = kept = np.nonzero(~np.isnan(block.targets))
        same = np.zeros(len(zone), np.int32)
        columns = [
            coded(same, [block.control]),
            coded(category, block.categories),
            coded(same, [block.level]),
            coded(zone, block.zones),
            block.targets[kept].astype(np.float64),
            block.results[kept].astype(np.float64),
            coded(np.where(block.missed[kept], block.cause_codes[kept], -1), causes),
        ]
        if block.margins is not None:
            exact = np.isnan(block.margins[kept])
            met = ~block.missed[kept]
            columns += [pa.array(block.margins[kept], mask=exact), pa.array(met, mask=exact)]
        batches.append(pa.record_batch(columns, schema=schema))
    return pa.Table.from_batches(batches, schema).unify_dictionaries().combine_chunks()
