"""Each person's plan: the day that schedule gave them, or else a day at home. MATSim needs coordinates in a plane."""

from collections import Counter
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Flags, Floats, offsets, sum_by_code
from fastpop.errors import Findings, InputError
from fastpop.interop.exports.matsim.markup import Text, clock, escaped, in_groups, join, plain
from fastpop.methods.schedule.diaries import HOME
from fastpop.methods.schedule.places import home_axes
from fastpop.population.roster import PERSON_ID, Chunk, Roster
from fastpop.tables.columns import joined
from fastpop.tables.geography.coordinates import XY, Ground, Points, are_angles
from fastpop.tables.labels.encoding import find_rows
from fastpop.tables.systems import DEGREES, is_in_degrees, is_on_earth, stated_system, utm_zone
from fastpop.tables.table import fold

Totals: TypeAlias = Counter[tuple[str, str]]  # by what is added up, and the purpose or mode that it is of
OWN_MODES = "car", "pt", "bike", "walk", "ride"  # MATSim's, which it knows only in this letter case
WIDEST = 18  # degrees of longitude. At the edges of such a region, its middle's UTM zone is off by 1%
DECIMALS = 2  # of projected coordinates: a centimetre. A home's degrees have more
ORIGIN = "origin_"  # starts the names of the trips' coordinates of where a day starts


class Plans:
    def __init__(self, roster: Roster, home: Sequence[str] | None, stated: str | None) -> None:
        of_trips = [
            name.removeprefix(ORIGIN)
            for piece in (roster.trips or ())[:1]
            for name in piece.column_names
            if name.startswith(ORIGIN)
        ]
        self.axes = home_axes(roster, home or of_trips or None, "Name the coordinates with --home X Y")
        if of_trips and self.axes != of_trips:
            raise InputError(f"The days were made from the homes at {' and '.join(of_trips)}. Remove --home.")
        self.located = next(unit for unit in roster.tables if all(roster.find(unit, axis) for axis in self.axes))
        stated = stated_system(stated)
        is_noted = bool(of_trips) or tuple(map(fold, self.axes)) == XY
        self.source = DEGREES if are_angles(self.axes) else (roster.crs if is_noted else None) or stated
        self.crs = next((crs for crs in (stated, self.source) if is_on_earth(crs) and not is_in_degrees(crs)), None)
        if self.crs is None and (self.source is None or is_in_degrees(self.source)):
            corners = np.vstack(
                [_corners(self._read(piece.select(self.axes))) for piece in roster.tables[self.located].pieces]
            )
            self.crs = self._projection(corners)

    def _projection(self, corners: Floats) -> str | None:
        if self.source is None:
            try:
                Ground.of([Points(corners, None, "the homes")] * bool((corners != corners.round(DECIMALS)).any()))
            except InputError:
                raise InputError(
                    "The homes' coordinates look like degrees. If they are, give --crs EPSG:4326, and they are "
                    "projected. If they lie in a plane, give --crs plane."
                ) from None
            return None
        if len(corners) and np.ptp(corners[:, 0]) > WIDEST:
            raise InputError(
                "The homes lie too far apart for one UTM zone. Name a projection with --crs, such as EPSG:5070."
            )
        return utm_zone(*_corners(corners).mean(axis=0)) if len(corners) else None

    def _read(self, table: pa.Table, prefix: str = "") -> Floats:
        xy = np.empty((len(table), len(XY)))
        for position, axis in enumerate(self.axes):
            try:
                xy[:, position] = (
                    plain(table[prefix + axis]).cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
                )
            except pa.ArrowException as error:
                raise InputError(f"The column {axis!r} must hold coordinates ({error}).") from None
        return xy

    def _projected(self, xy: Floats) -> Floats:
        return (
            xy
            if self.source == self.crs
            else Points(xy, self.source, "").to(self.crs).round(DECIMALS)
            if self.crs
            else xy
        )

    def _homes(self, chunk: Chunk) -> Floats:
        if not len(chunk.persons) or (self.located == "households" and not len(chunk.households)):
            return np.full((len(chunk.persons), len(XY)), np.nan)
        if self.located == "persons":
            return self._projected(self._read(chunk.persons))
        return self._projected(self._read(chunk.households))[chunk.household_of]

    def of(self, chunk: Chunk, findings: Findings) -> tuple[Text, Flags, Totals]:
        """Also mark the persons who have a home, without which there is no plan."""
        homes = self._homes(chunk)
        has_home = np.asarray(np.isfinite(homes).all(axis=1))
        totals = Counter({("homeless", ""): int(np.count_nonzero(~has_home))})
        days = _activities(pa.repeat(HOME, len(homes)), homes, np.full(len(homes), np.nan), findings)
        if trips := [table for table in chunk.trips if len(table)]:
            days = pc.coalesce(self._days(pa.concat_tables(trips), chunk, homes, totals, findings), days)
        return join('\t\t<plan selected="yes">\n', days, "\t\t</plan>\n"), has_home, totals

    def _days(self, trips: pa.Table, chunk: Chunk, homes: Floats, totals: Totals, findings: Findings) -> pa.Array:
        """A trip gives its leg and the activity after it, and a day's first also the activity before."""
        sizes = sum_by_code(find_rows(chunk.person_ids.to_pandas(), trips[PERSON_ID].to_pandas()), len(homes))
        firsts = offsets(sizes)[:-1][sizes > 0]
        starts, ends = (np.asarray(trips[name].cast(pa.float64()).to_numpy(), np.float64) for name in ("start", "end"))
        leaves = np.roll(starts, -1)
        leaves[firsts - 1] = np.nan
        xy, mornings = self._projected(self._read(trips)), self._projected(self._read(trips.take(firsts), ORIGIN))
        mornings = np.where(np.isnan(mornings), homes[sizes > 0], mornings)
        modes, purposes = plain(trips["mode"]).cast(pa.string()), plain(trips["purpose"]).cast(pa.string())
        modes = pc.if_else(pc.is_in(pc.utf8_lower(modes), pa.array(OWN_MODES)), pc.utf8_lower(modes), modes)
        origins = plain(trips["origin"].take(firsts)).cast(pa.string())

        came_from = np.roll(xy, 1, axis=0)
        came_from[firsts] = mornings
        _add_up(totals, "speeds", modes, np.hypot(*(xy - came_from).T), ends - starts)
        _add_up(totals, "stays", purposes, leaves - np.fmax(starts, ends), np.ones(len(trips)))
        _add_up(totals, "stays", origins, *np.full((2, len(origins)), np.nan))

        times = clock("dep_time", starts), clock("trav_time", ends - starts)
        legs = join('\t\t\t<leg mode="', escaped(modes, "mode", findings), '"', *times, "/>\n")
        rest = in_groups(join(legs, _activities(purposes, xy, leaves, findings)), sizes[sizes > 0].astype(np.int64))
        days = join(_activities(origins, mornings, starts[firsts], findings), rest)
        return days.take(pa.array(np.cumsum(sizes > 0) - 1, mask=sizes == 0))


def _corners(xy: Floats) -> Floats:
    xy = xy[np.isfinite(xy).all(axis=1)]
    return np.array([xy.min(axis=0), xy.max(axis=0)]) if len(xy) else xy


def _activities(purposes: pa.Array, xy: Floats, ends: Floats, findings: Findings) -> Text:
    x, y = (escaped(pa.array(values), "coordinate", findings) for values in xy.T)
    kinds = escaped(purposes, "purpose", findings)
    return join('\t\t\t<activity type="', kinds, '" x="', x, '" y="', y, '"', clock("end_time", ends), "/>\n")


def _add_up(totals: Totals, name: str, labels: pa.Array, amounts: Array, bases: Array) -> None:
    """Add to the two sides of a ratio for each label, where both are known."""
    coded = pc.dictionary_encode(joined(labels))
    is_known = np.isfinite(amounts) & (bases > 0)
    for side, values in {name: amounts, f"{name} per": bases}.items():
        sums = np.bincount(np.asarray(coded.indices), np.where(is_known, values, 0))
        totals.update(
            {(side, label): total for label, total in zip(coded.dictionary.to_pylist(), sums.tolist(), strict=True)}
        )
