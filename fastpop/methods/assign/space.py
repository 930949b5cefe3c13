"""Where the homes and the destinations are: by coordinates, or by a skim."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, plain, sum_by_code
from fastpop.errors import InputError, number, refuse_each
from fastpop.kernels.assign.metric import NO_SKIM, Metric
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.trees import grow, nearest
from fastpop.limits import MAX_HELD_ROWS, require_within
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.sides import Destinations, Seekers
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.coordinates import XY, Ground, Points, find_axes, read_points
from fastpop.tables.geography.zones import find_zones
from fastpop.tables.inputs import CRS, Inputs
from fastpop.tables.labels.encoding import Labels, recode, repeats
from fastpop.tables.readings import as_toml
from fastpop.tables.systems import stated_system
from fastpop.tables.table import Table, fold, row_name

LEAF_SIZE = 8  # of a tree that is searched
# A distance that is so many times the next below it is a modeller's way of saying never.
BARRING_GAP = 500
LEAST_DISTANCES = 3  # different ones, without which no gap stands out
INFINITIES = "inf", "infinity", "∞"


class Space(NamedTuple):
    """With known flows, a point may be NaN."""

    metric: Metric
    homes: Floats  # (seekers, axes)
    unit: str = ""  # where it is known

    @property
    def is_skim(self) -> bool:
        return bool(self.metric.skim.size)

    @property
    def has_barred_pairs(self) -> bool:
        return self.metric.limit < math.inf or not np.isfinite(self.metric.skim).all()

    def among(self, destinations: Codes) -> "Space":
        return self._replace(metric=self.metric.among(destinations))

    def reach(self, of_seekers: Codes, of_destinations: Codes, markets: int) -> tuple[Flags, Flags]:
        """Mark the seekers who can go somewhere in their market, and the destinations to which somebody can."""
        metric = self.metric
        if not self.is_skim:
            found = _nearest_in(metric.points, of_destinations, self.homes, of_seekers, markets)
            visitors = _nearest_in(self.homes, of_seekers, metric.points, of_destinations, markets)
            own = np.where(visitors >= 0, np.arange(len(visitors)), -1).astype(np.int32)
            return np.isfinite(metric.to(self.homes, found)), np.isfinite(metric.to(self.homes[visitors], own))
        can_go, can_be_reached = np.zeros(len(of_seekers), bool), np.zeros(len(of_destinations), bool)
        (seekers, starts), (places, firsts) = (
            group_rows(side + 1, markets + 1) for side in (of_seekers, of_destinations)
        )
        for market in range(1, markets + 1):
            its_seekers, its_places = (
                seekers[slice(*starts[market : market + 2])],
                places[slice(*firsts[market : market + 2])],
            )
            zones, zone_of = np.unique(self.homes[its_seekers, 0].astype(np.int64), return_inverse=True)
            distances = metric.skim[np.ix_(zones, metric.points[its_places, 0].astype(np.int64))]
            is_open = np.isfinite(distances) & (distances <= metric.limit)
            can_go[its_seekers], can_be_reached[its_places] = is_open.any(axis=1)[zone_of], is_open.any(axis=0)
        return can_go, can_be_reached


def _nearest_in(points: Floats, market_of: Codes, queries: Floats, of_queries: Codes, markets: int) -> Codes:
    """Return the nearest point of each query's market, or -1."""
    rows = np.flatnonzero(market_of >= 0)
    tree = grow(points[rows], LEAF_SIZE, market_of[rows], markets + 1)
    return recode(nearest(tree, queries, 1, of_queries)[0][:, 0], rows)


class Locator:
    """Finds the coordinates of the homes, the zones and the destinations, each under its own names."""

    def __init__(self, given: Arguments, seekers: Seekers, inputs: Inputs) -> None:
        self.given = given
        self.seekers = seekers
        self.inputs = inputs
        self.stated = stated_system(given.crs)
        wanted = Wanted(labels=[str(given.zone)])
        self.zones = None if given.zones is None else inputs.load(given.zones, "zones", wanted)
        self.home_axes = self.axes_of(seekers)

    def axes_of(self, table: Table | Seekers | None) -> Sequence[str] | None:
        """A table that lacks the columns which ``coordinates`` names may have the usual ones."""
        if table is None:
            return None
        has = table.has if isinstance(table, Seekers) else table.find
        named = self.given.coordinates
        return named if named and all(map(has, named)) else find_axes(has)

    def centres(self) -> Points | None:
        """Of the home zones, by the table of zones."""
        if self.zones is None:
            return None
        points = self._of_zones()
        return _taken(points, find_zones(self.zones.identifiers(self.seekers.zones.name), self.seekers.zones))

    def _of_zones(self) -> Points:
        assert self.zones is not None
        return read_points(self.zones, self.axes_of(self.zones) or self.given.coordinates or XY, self.stated)

    def own_homes(self) -> Points | None:
        if self.home_axes is None:
            return None
        noted = self.inputs.origin.notes.get(CRS) if tuple(map(fold, self.home_axes)) == XY else None
        return read_points(self.seekers.view(self.home_axes), self.home_axes, noted or self.stated)

    def destinations(self, destinations: Destinations) -> Points | None:
        """Those that are zones themselves need no coordinates of their own."""
        if destinations.table is not None and (axes := self.axes_of(destinations.table)):
            return _taken(read_points(destinations.table, axes, self.stated), destinations.row_of)
        if self.zones is None:
            return None
        rows = find_zones(self.zones.identifiers(str(self.given.zone)), destinations.locations)[
            destinations.location_of
        ]
        return _taken(self._of_zones(), rows) if self.given.flows is not None or (rows >= 0).all() else None

    def zone_centres(self) -> Floats | None:
        """Return a point for each home zone, or NaN: that of the table of zones, or else the mean of its homes."""
        if centres := self.centres():
            return Ground.of([centres]).place(centres)
        if not (homes := self.own_homes()):
            return None
        return mean_by_zone(Ground.of([homes]).place(homes), self.seekers)

    def space(self, destinations: Destinations) -> Space | None:
        """Return None if distance plays no part."""
        given = self.given
        limit = math.inf if given.max_distance is None else float(given.max_distance)
        if given.distances is not None:
            wanted = Wanted(labels=[str(given.zone), given.location], read=["distance"])
            return _from_skim(self.inputs.load(given.distances, "distances", wanted), self.seekers, destinations, given)
        if given.draws_at_random:
            return None
        points = self.destinations(destinations)
        has_homes = self.home_axes is not None or self.zones is not None
        if not (points and has_homes) and not given.needs_distances and (given.flows is not None or given.match):
            if given.flows is None:
                self.inputs.findings.warn(
                    "Persons get a destination that they match at random, since one side has no coordinates",
                    "For the nearest, name the coordinates. If it is meant, write coordinates = [].",
                )
            return None
        x, y = given.coordinates or self.home_axes or self.axes_of(destinations.table) or XY
        advice = "Name the two columns with coordinates, give distances, or to draw at random write coordinates = []."
        if points is None:
            raise InputError(f"The destinations have no columns {x!r} and {y!r}. {advice}")
        if not has_homes:
            raise InputError(f"{self.seekers.table.name} has no columns {x!r} and {y!r}. Give zones. {advice}")
        if given.coordinates and not any(
            self.axes_of(each) is given.coordinates for each in (self.seekers, destinations.table, self.zones)
        ):
            raise InputError(f"No table has the columns {x!r} and {y!r} that coordinates names. Correct it.")
        is_unknown = np.isnan(points.xy).any(axis=1)
        problem = f"A {destinations.name} has no coordinates"
        if given.flows is None:
            refuse_each(problem, "Fill them in, or remove it.", is_unknown, destinations.describe)
        advice = "Persons still go there, but get no distance."
        self.inputs.findings.warn_each(problem, advice, is_unknown, destinations.describe)
        homes, centres = self.own_homes(), self.centres()
        ground = Ground.of(list(filter(None, [homes, centres, points])))
        placed, are_centres = self._placed_homes(ground, homes, centres)
        return Space(_metric(ground.place(points), ground.radius, limit, are_centres), placed, ground.unit)

    def _placed_homes(self, ground: Ground, homes: Points | None, centres: Points | None) -> tuple[Floats, bool]:
        """Also tell whether most stand at the centre of their zone, for want of coordinates."""
        seekers = self.seekers
        placed = np.full((seekers.count, 3 if ground.radius else 2), np.nan) if homes is None else ground.place(homes)
        lacks = np.isnan(placed[:, 0] + placed[:, 1])
        if centres is None:
            refuse_each(
                f"{seekers.table.name} has persons without coordinates",
                f'Give zones, or leave them out with who = "{(self.home_axes or XY)[0]}.notna()".',
                lacks,
                lambda seeker: row_name(seekers.row_of(seeker)),
            )
            return placed, False
        level = seekers.zones
        refuse_each(
            f"{centres.name} has no coordinates for a {level.name}",
            "Add them, or leave its persons out with who.",
            np.bincount(seekers.zone_of, lacks, len(level)) * np.isnan(centres.xy).any(axis=1),
            level.__getitem__,
        )
        placed = np.where(lacks[:, None], ground.place(centres).take(seekers.zone_of, axis=0), placed)
        return placed, bool(lacks.mean() > 1 / 2)


def mean_by_zone(homes: Floats, seekers: Seekers) -> Floats:
    zone_of = np.where(np.isnan(homes[:, 0]), -1, seekers.zone_of)
    counts, *sums = (sum_by_code(zone_of, len(seekers.zones), axis) for axis in (None, *np.nan_to_num(homes).T))
    return np.asarray(np.column_stack(sums) / np.where(counts > 0, counts, np.nan)[:, None])


def _taken(points: Points, rows: Codes) -> Points:
    return points._replace(xy=np.vstack([points.xy, [np.nan, np.nan]]).take(rows, axis=0))


def _metric(points: Floats, radius: float, limit: float, are_centres: bool) -> Metric:
    """A trip that starts and ends at one point counts as half the way to the nearest other destination."""
    known = np.flatnonzero(~np.isnan(points).any(axis=1))
    metric = Metric(plain(points, np.float64), np.zeros(len(points)), radius, NO_SKIM, math.inf, are_centres)
    tree = grow(points[known])
    distinct = known[tree.order[tree.first[tree.leaves]]]
    if len(distinct) > 1:
        others = distinct[nearest(grow(points[distinct]), points[distinct], 2)[0][:, 1]]
        within = metric.to(points[distinct], others.astype(np.int32))[tree.leaf_of_rows()] / 2
        metric.within[known] = np.minimum(within, limit)
    return metric._replace(limit=limit)


def _from_skim(table: Table, seekers: Seekers, destinations: Destinations, given: Arguments) -> Space:
    """A pair that it lacks is barred. Known flows go there all the same, at a distance that is not known."""
    zones, locations = seekers.zones, destinations.locations
    require_within(f"The number of pairs that {table.name} would need", len(zones) * len(locations), MAX_HELD_ROWS)
    ends = [table.labels(name) for name in (zones.name, destinations.name)]
    refuse_each(
        f"{table.name} gives a pair twice",
        "Keep one row for each, as with where.",
        repeats(ends[0][0] * np.int64(len(ends[1][1])) + ends[1][0]),
        lambda row: f"{' to '.join(labels[codes[row]] for codes, labels in ends)} in {row_name(row)}",
    )
    rows, columns = (
        recode(codes, find_zones(known, labels))
        for (codes, labels), known in zip(ends, (zones, locations), strict=True)
    )
    skim = np.full((len(zones) + 1, len(locations) + 1), np.nan)  # the last row and column take what is not needed
    skim[rows, columns] = _distances(table)
    skim = skim[:-1, :-1].copy()
    if given.flows is None:
        has_seekers = np.bincount(seekers.zone_of, minlength=len(zones)) > 0
        for labels, is_listed, is_needed in ((zones, rows, has_seekers), (locations, columns, True)):
            lacks = (np.bincount(is_listed + 1, minlength=len(labels) + 1)[1:] == 0) & is_needed
            if 2 * lacks.sum() > len(labels):
                refuse_each(f"{table.name} has no distance at all for", "Spell them alike.", lacks, labels.__getitem__)
        skim[np.isnan(skim)] = math.inf
    homes, points = (codes.astype(np.float64)[:, None].copy() for codes in (seekers.zone_of, destinations.location_of))
    limit = math.inf if given.max_distance is None else float(given.max_distance)
    return Space(Metric(points, np.zeros(len(points)), 0.0, skim, limit, False), homes)


def _distances(table: Table) -> Floats:
    """Return NaN for a pair that is infinite, or as good as that."""
    column = table.column("distance")
    codes, labels = Labels.encode(column)
    is_infinite = np.isposinf(labels.numbers)
    is_infinite[np.isnan(labels.numbers)] = [
        fold(text) in INFINITIES for text in labels.text.filter(np.isnan(labels.numbers)).to_pylist()
    ]
    if is_infinite.any():
        table = table.with_column(table.header("distance"), column.mask(np.append(is_infinite, False)[codes]))
    distances = table.counts("distance", allow_missing=True, role="amount", beside=table.marks.decimals)
    values = np.unique(distances[distances > 0])
    is_beyond = (values[1:] >= BARRING_GAP * values[:-1]) & (np.arange(1, len(values)) >= len(values) / 2)
    if not is_beyond.any() or len(values) < LEAST_DISTANCES:
        return distances
    least = values[1:][is_beyond][0]
    what = f"a distance of {number(least)} or more is taken for a pair that nobody may choose"
    table.reading.guess(what, f"where = {as_toml(f'distance < {least:.15g}')}")
    return np.where(distances >= least, np.nan, distances)
