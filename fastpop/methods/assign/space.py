"""Where the homes and the destinations are: by coordinates, or by a skim."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, plain
from fastpop.errors import InputError, refuse_each
from fastpop.kernels.assign.metric import Metric
from fastpop.kernels.core.trees import grow, nearest
from fastpop.limits import MAX_HELD_ROWS, require_within
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.destinations import Destinations
from fastpop.methods.assign.seekers import Seekers
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.coordinates import EARTH_RADIUS, are_degrees, find_axes, on_globe, read_points
from fastpop.tables.geography.zones import find_zones
from fastpop.tables.inputs import CRS, Inputs
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, recode, repeats
from fastpop.tables.table import Table, row_name

DEFAULT_AXES = "x", "y"
NO_SKIM = np.empty((0, 0))


class Skim(NamedTuple):
    name: str
    zones: Labels
    locations: Labels


class Space(NamedTuple):
    """With known flows, a point may be NaN."""

    metric: Metric
    homes: Floats  # (seekers, axes)
    unit: str = ""  # where it is known
    skim: Skim | None = None

    def require_pairs(self, market_of_seekers: Codes, market_of_destinations: Codes) -> None:
        """A skim needs every pair of a zone and a location that a person might choose. -1 is no market."""
        if self.skim is None:
            return
        name, zones, locations = self.skim
        zone_of, location_of = self.homes[:, 0].astype(np.int64), self.metric.points[:, 0].astype(np.int64)
        firsts = number_alike([market_of_seekers + 1, zone_of], len(zone_of))[1]
        is_needed = np.zeros(self.metric.skim.shape, bool)
        for market in np.unique(market_of_destinations[market_of_destinations >= 0]).tolist():
            its_zones = zone_of[firsts[market_of_seekers[firsts] == market]]
            is_needed[np.ix_(its_zones, location_of[market_of_destinations == market])] = True
        refuse_each(
            f"{name} has no distance for a pair",
            "Add it. A pair that nobody should choose can have a very large distance.",
            (is_needed & np.isnan(self.metric.skim)).ravel(),
            lambda pair: f"{zones[pair // len(locations)]} to {locations[pair % len(locations)]}",
        )


def read_space(given: Arguments, seekers: Seekers, destinations: Destinations, inputs: Inputs) -> Space | None:
    """Return None if distance plays no part."""
    if given.distances is not None:
        wanted = Wanted(labels=[str(given.zone), given.location], read=["distance"])
        return _from_skim(inputs.load(given.distances, "distances", wanted), seekers, destinations)
    if given.draws_at_random:
        return None
    zones = None if given.zones is None else inputs.load(given.zones, "zones", Wanted(labels=[str(given.zone)]))
    table = destinations.table
    holders = [seekers.has, *(each.find for each in (table, zones) if each is not None)]
    usual = [axes for has in holders if (axes := find_axes(has))]
    shared = [axes for axes in usual if sum(all(map(has, axes)) for has in holders) > 1]
    if given.coordinates is None and len(usual) > 1 and not shared:
        raise InputError(
            f"The tables have coordinates under different names: {usual[0]} and {usual[1]}. "
            "Give one table a rename. To draw at random, write coordinates = []."
        )
    axes = list(given.coordinates or [*shared, *usual, DEFAULT_AXES][0])
    has_points = table is not None and all(table.find(axis) is not None for axis in axes)
    has_homes = all(map(seekers.has, axes))
    is_asked_for = given.coordinates is not None or zones is not None or given.mean_distance is not None
    if not is_asked_for and not (has_points and has_homes) and (given.flows is not None or given.match):
        if given.flows is None:
            inputs.findings.warn(
                "Persons get a destination that they match at random, since one side has no coordinates",
                "For the nearest, name the coordinates. If it is meant, write coordinates = [].",
            )
        return None

    advice = "Name the two columns with coordinates, give distances, or to draw at random write coordinates = []."
    if has_points:
        assert table is not None
        points = _taken(read_points(table, axes), destinations.row_of)
    elif zones is not None and (given.flows is not None or (_in_zones(zones, given, destinations) >= 0).all()):
        points = _taken(read_points(zones, axes), _in_zones(zones, given, destinations))
    else:
        raise InputError(f"The destinations have no columns {axes[0]!r} and {axes[1]!r}. {advice}")
    if not has_homes and zones is None:
        raise InputError(f"{seekers.table.name} has no columns {axes[0]!r} and {axes[1]!r}. Give zones. {advice}")
    is_unknown = np.isnan(points).any(axis=1)
    problem = f"A {destinations.name} has no coordinates"
    if given.flows is None:
        refuse_each(problem, "Fill them in, or remove it.", is_unknown, destinations.describe)
    inputs.findings.warn_each(
        problem, "Persons still go there, but get no distance.", is_unknown, destinations.describe
    )
    homes = _homes(seekers, zones, axes)
    sides = {"the homes": homes, "the destinations": points[~is_unknown]}
    if are_degrees(axes, sides, str(given.crs or "") or (inputs.origin.notes.get(CRS) if has_homes else None)):
        return Space(_metric(on_globe(points), EARTH_RADIUS), on_globe(homes), "km")
    return Space(_metric(points, 0.0), homes)


def _taken(points: Floats, rows: Codes) -> Floats:
    return np.vstack([points, np.full(points.shape[1], np.nan)]).take(rows, axis=0)


def _in_zones(zones: Table, given: Arguments, destinations: Destinations) -> Codes:
    """Destinations that are zones themselves need no coordinates of their own."""
    return find_zones(zones.identifiers(str(given.zone)), destinations.locations)[destinations.location_of]


def _homes(seekers: Seekers, zones: Table | None, axes: Sequence[str]) -> Floats:
    homes = np.full((seekers.count, len(axes)), np.nan)
    if all(map(seekers.has, axes)):
        homes = read_points(seekers.view(axes), axes)
    lacks = np.isnan(homes[:, 0] + homes[:, 1])
    if zones is None:
        refuse_each(
            f"{seekers.table.name} has persons without coordinates",
            f'Give zones, or leave them out with who = "{axes[0]}.notna()".',
            lacks,
            lambda seeker: row_name(seekers.row_of(seeker)),
        )
        return homes
    level = seekers.zones
    centres = _taken(read_points(zones, axes), find_zones(zones.identifiers(level.name), level))
    refuse_each(
        f"{zones.name} has no coordinates for a {level.name}",
        "Add them, or leave its persons out with who.",
        np.bincount(seekers.zone_of, lacks, len(level)) * np.isnan(centres).any(axis=1),
        level.__getitem__,
    )
    return np.where(lacks[:, None], centres.take(seekers.zone_of, axis=0), homes)


def _metric(points: Floats, radius: float) -> Metric:
    """A trip that starts and ends at one point counts as half the way to the nearest other destination."""
    known = np.flatnonzero(~np.isnan(points).any(axis=1))
    metric = Metric(plain(points, np.float64), np.zeros(len(points)), radius, NO_SKIM)
    tree = grow(points[known])
    distinct = known[tree.order[tree.first[tree.leaves]]]
    if len(distinct) > 1:
        others = distinct[nearest(grow(points[distinct]), points[distinct], 2)[0][:, 1]]
        metric.within[known] = metric.to(points[distinct], others.astype(np.int32))[tree.leaf_of_rows()] / 2
    return metric


def _from_skim(table: Table, seekers: Seekers, destinations: Destinations) -> Space:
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
    skim[rows, columns] = table.counts("distance", allow_missing=True, role="amount", beside=table.marks.decimals)
    homes, points = (codes.astype(np.float64)[:, None].copy() for codes in (seekers.zone_of, destinations.location_of))
    metric = Metric(points, np.zeros(len(points)), 0.0, skim[:-1, :-1].copy())
    return Space(metric, homes, "", Skim(table.name, zones, locations))
