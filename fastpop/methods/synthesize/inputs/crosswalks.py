"""Levels whose zones cut across the others, and the *fragments* that they cut the finest zones into."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Codes, Flags, Floats, Ints, expand_runs, offsets
from fastpop.errors import Findings, refuse_each
from fastpop.limits import MAX_CROSSWALK_ROWS, MAX_HELD_ROWS, require_within
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.tables.geography.zones import Geography, Level
from fastpop.tables.inputs import TableSource
from fastpop.tables.labels.encoding import Labels, repeats
from fastpop.tables.table import Table

LEAST_SHARE = 1e-6  # which stands for 0: it draws nobody by itself, but the controls can still overrule it


@dataclass(frozen=True, kw_only=True, eq=False)
class Crosswalk:
    """A level whose zones do not nest with the others, such as cities beside block groups. Controls may stand at it.

    Parameters
    ----------
    table : DataFrame or file name
        A row for each zone of the finest level, with each zone of this level that it touches.
    level : str
        The table's column of those zones. Every household and person gets it.
    share : str
        A column with a first guess at how the finest zone divides, in any unit. Without it, the parts start equal.
    boundaries : file name, dict or GeoDataFrame
        Polygons that carry the level's column. The report then has maps of it.
    """

    table: TableSource = field(repr=False)
    level: str
    share: str | None = None
    boundaries: TableSource | None = field(default=None, repr=False)


class Overlaps(NamedTuple):
    """A crosswalk, encoded. Its pairs are in order of leaf."""

    geography: Geography  # of its level alone
    starts: Ints  # (leaves + 1) each leaf's pairs
    zone_of: Codes  # (pairs)
    shares: Floats  # (pairs) of the leaf
    is_unlisted: Flags  # (leaves) it has a pair only for form's sake, and so must be empty

    @property
    def zones(self) -> Level:
        return self.geography.zones[0]

    @property
    def leaf_of(self) -> Ints:
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


class Crossed(NamedTuple):
    """A crosswalk with its controls, whose ``level`` is that within its own geography."""

    overlaps: Overlaps
    controls: list[Targets]
    has_no_room: Flags  # (zones) the leaves that it touches cannot add up to its total


class Crossing(NamedTuple):
    crosswalks: list[Crossed]
    pair_of: Ints  # (crosswalks, fragments)
    quarters_hold: bool  # a table gives each leaf's group quarters

    def zone_of(self, crosswalk: int, fragments: slice = slice(None)) -> Codes:
        return self.crosswalks[crosswalk].overlaps.zone_of[self.pair_of[crosswalk, fragments]]


def read_overlaps(crosswalk: Crosswalk, table: Table, leaves: Level, findings: Findings) -> Overlaps:
    require_within(f"The number of rows in {table.name}", len(table), MAX_CROSSWALK_ROWS)
    leaf = leaves.locate(table)
    geography = Geography(table, [crosswalk.level])
    zones = geography.zones[0]
    zone = zones.locate(table)

    def pair(row: int) -> str:
        return f"{leaves.describe(leaf[row])} with {zones.describe(zone[row])}"

    shares = np.ones(len(table)) if crosswalk.share is None else table.amounts(crosswalk.share)
    counts = np.bincount(leaf, minlength=len(leaves))
    faults = Findings()
    with faults.catching():
        is_repeated = repeats(leaf.astype(np.int64) * len(zones) + zone)
        refuse_each(
            f"{table.name} has a pair twice", "Keep one row for each, with the sum of their shares.", is_repeated, pair
        )
    with faults.catching():
        problem = f"{table.name}, column {crosswalk.share!r}, has a share that is negative, infinite or missing"
        refuse_each(problem, "Give it one of 0 or more.", ~(shares >= 0) | np.isinf(shares), pair)
    faults.raise_errors()

    sums = np.bincount(leaf, shares, len(leaves))
    problem = f"{table.name} has only shares of 0 for some zones, whose parts start equal"
    findings.warn_each(problem, "", (sums == 0) & (counts > 1), leaves.describe)
    shares = np.maximum(shares / np.where(sums > 0, sums, 1)[leaf], LEAST_SHARE)
    shares /= np.bincount(leaf, shares)[leaf]
    unlisted = np.flatnonzero(counts == 0)
    order = np.lexsort((zone, leaf))
    places = offsets(counts)[unlisted]
    zone_of = np.insert(zone[order], places, zone[order].take(places, mode="clip"))
    return Overlaps(geography, offsets(counts.clip(1)), zone_of, np.insert(shares[order], places, 1), counts == 0)


class Fragments(NamedTuple):
    """A leaf has one for each combination of the zones that it touches, in order of the first crosswalk's first."""

    leaf_of: Ints
    pair_of: Ints  # (crosswalks, fragments)
    shares: Floats  # of the leaf, as if the crosswalks were independent
    names: Level


def find_fragments(crosswalks: Sequence[Overlaps], leaves: Level) -> Fragments:
    counts = np.prod([np.diff(overlaps.starts) for overlaps in crosswalks], axis=0, dtype=np.float64)
    require_within(
        f"The number of parts that the crosswalks cut the {leaves.name} zones into", counts.sum(), MAX_HELD_ROWS
    )
    leaf_of = np.arange(len(leaves))
    pair_of = np.empty((0, len(leaves)), np.int64)
    for overlaps in crosswalks:
        touched = np.diff(overlaps.starts)[leaf_of]
        pair_of = np.vstack([np.repeat(pair_of, touched, axis=1), expand_runs(overlaps.starts[leaf_of], touched)])
        leaf_of = np.repeat(leaf_of, touched)
    by_crosswalk = list(zip(crosswalks, pair_of, strict=True))
    shares = np.prod([overlaps.shares[pairs] for overlaps, pairs in by_crosswalk], axis=0)
    texts = [
        leaves.text.take(leaf_of),
        *(overlaps.zones.text.take(overlaps.zone_of[pairs]) for overlaps, pairs in by_crosswalk),
    ]
    name = " and ".join([leaves.name, *(overlaps.zones.name for overlaps in crosswalks)])
    names = Labels(pc.binary_join_element_wise(*texts, pa.scalar(" and ")))
    return Fragments(leaf_of, pair_of, shares, Level(names, name, leaves.source))
