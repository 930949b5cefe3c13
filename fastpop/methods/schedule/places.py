"""Where persons and their activities are: the columns that hold their own places, and one ground for all."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, plain
from fastpop.errors import SHOWN_LABELS, Findings, InputError, nearest, refuse_each
from fastpop.kernels.core.trees import grow
from fastpop.methods.schedule.diaries import ANCHORS, HOME, OTHER, PURPOSES
from fastpop.population.roster import Roster
from fastpop.tables.columns import parse_numbers
from fastpop.tables.geography.coordinates import XY, Ground, Points, are_angles, find_axes, read_points
from fastpop.tables.inputs import LOCATIONS
from fastpop.tables.labels.band_labels import read_band
from fastpop.tables.labels.encoding import Labels, find_loosely
from fastpop.tables.systems import DEGREES
from fastpop.tables.table import Table, fold, row_name

WORDS = {"work": r"work|job|employ", "school": r"school|educ|univers|college"}  # in the name of such a location
ZONE_WORDS = "zone", "zone_id", "taz"
OF_A_RESPONDENT = "source_"  # starts the name of a sample's own address


def home_axes(roster: Roster, stated: Sequence[str] | None, advice: str) -> list[str]:
    unit = list(roster.tables)[-1]
    if stated is not None and len(stated) != len(XY):
        raise InputError(f'The home needs two columns, such as ["x", "y"], not {list(stated)}.')
    axes = list(stated or find_axes(lambda name: roster.has(unit, name)) or XY)
    for axis in axes:
        if not roster.has(unit, axis):
            first, names = next(iter(roster.columns.items()))
            raise InputError(
                f"The {first} have no column {axis!r} for their homes. {nearest(axis, names)} "
                f"{advice}, or give the households some with place."
            )
    return [roster.holder(unit, axis).header(axis) for axis in axes]


class Anchors:
    """A person may have one of several, such as a school or a university. Of a zone and a building, the later is finer.

    ``stated`` has the location that the user named for a purpose, if any.
    """

    def __init__(self, roster: Roster, stated: Mapping[str, str | None]) -> None:
        self.roster = roster
        self.stated = stated
        columns = roster.columns.get("persons", [])
        for purpose, name in stated.items():
            if name is not None and roster.find("persons", name) is None:
                raise InputError(f"{purpose} names {name!r}, which the persons lack. {nearest(name, columns)}")
        prefixes = [name[:-2] for name in columns if fold(name).endswith("_x")] + [
            re.sub(r"(?i)_lo?ng?(itude)?$", "", name) for name in columns
        ]
        latest_first = [
            name for name in dict.fromkeys([*columns[::-1], *prefixes]) if not name.startswith(OF_A_RESPONDENT)
        ]
        self.assigned = roster.notes.get(LOCATIONS, [])
        self.locations = {
            purpose: [name] if (name := stated.get(purpose)) else [c for c in latest_first if re.search(words, fold(c))]
            for purpose, words in WORDS.items()
        }

    def _carried(self, location: str, name: str) -> str | None:
        return self.roster.find("persons", f"{location}_{name}")

    def coordinates(self, purpose: str, axes: Sequence[str]) -> list[list[str]]:
        """Return the pair of columns of each location. Those under the homes' own names go before the usual ones."""
        pairs = []
        for location in self.locations[purpose]:
            named = [f"{location}_{axis}" for axis in axes]
            is_named = all(self.roster.find("persons", name) for name in named)
            if pair := named if is_named else find_axes(lambda name: self.roster.find("persons", name), f"{location}_"):
                pairs.append(pair)
        return pairs

    def given_by_assign(self, purpose: str) -> list[str]:
        locations = (name for name in self.locations[purpose] if self.roster.find("persons", name))
        return [
            name
            for name in locations
            if name in self.assigned or self._carried(name, "distance") or self.stated.get(purpose)
        ]

    def zones(self, purpose: str, home_zone: str | None, findings: Findings) -> list[str]:
        """Return the zone that came with each location, or else the location if it is a zone itself."""
        names = [*filter(None, [home_zone]), *ZONE_WORDS]
        locations = self.locations[purpose]
        found = [self._carried(location, name) for name in names for location in locations]
        found += [location for location in locations if fold(location).endswith(tuple(map(fold, names)))]
        zones = [name for zone in found or [] if zone and (name := self.roster.find("persons", zone))]
        zones = zones or list(filter(None, [self.roster.find("persons", self.stated.get(purpose) or "")]))
        if not zones and (assigned := self.given_by_assign(purpose)):
            findings.warn(
                f"The persons' {assigned[0]} has no zone, so it is not exported",
                f'Give assign carry = ["{names[0]}"], or if it is a zone itself, name it with --{purpose}.',
            )
        return list(dict.fromkeys(zones))


# Where persons and their activities are, on one ground.


AGE_NAMES = r"agep?|p?age_?(band|group|class|years?)?\d*"
COMMUTE_MODES = "JWTRNS", "JWTR"  # of the PUMS, in which
WORKS_AT_HOME = 11
LOOKED_AT = 5000  # rows, which show where the homes lie


class Whereabouts(NamedTuple):
    """Of some persons."""

    xy: Floats  # (3, persons, 2) the home, the workplace and the school, as the homes are written. NaN for none
    points: Floats  # (3, persons, 3) on the ground
    ages: Floats
    works_at_home: Flags


def in_three_axes(points: Floats) -> Floats:
    return points if points.shape[1] == 3 else np.column_stack([points, np.zeros(len(points))])


def least_ages(labels: Labels) -> Floats:
    """Return each label's number, or the lower end of its band; NaN for any other, and last for no label."""
    bands = [read_band(text) for text in labels.text.to_pylist()]
    ends = np.array([max(band[0], 0) if band else np.nan for band in bands], np.float64)
    return np.append(np.where(np.isnan(labels.numbers), ends, labels.numbers), np.nan)


class Residence:
    """Reads the persons' own places and ages."""

    def __init__(
        self, roster: Roster, axes: list[str], anchors: Anchors, stated: str | None, places: Table | None
    ) -> None:
        self.roster = roster
        self.axes = axes
        self.bare = (roster.crs if tuple(map(fold, axes)) == XY else None) or stated  # the system of such columns
        self.pairs = {anchor: anchors.coordinates(purpose, axes) for anchor, purpose in ANCHORS.items()}
        self.locations = {anchor: anchors.given_by_assign(purpose) for anchor, purpose in ANCHORS.items()}
        self.age = next((name for name in roster.columns["persons"] if re.fullmatch(AGE_NAMES, fold(name))), None)
        self.commute_mode = next(filter(None, (roster.find("persons", name) for name in COMMUTE_MODES)), None)
        table = roster.tables["persons"]
        self.some_homes = read_points(
            roster.view("persons", axes, np.arange(len(table)) % (len(table) // LOOKED_AT + 1) == 0), axes, self.bare
        )
        self.some_homes = self.some_homes._replace(name=table.name)
        self.place_points = None
        if places is not None:
            its_axes = axes if all(map(places.find, axes)) else find_axes(places.find) or axes
            self.place_points = read_points(places, its_axes, stated or (None if are_angles(axes) else self.bare))
        self.ground = Ground.of([self.some_homes, *filter(None, [self.place_points])])
        self.crs = DEGREES if are_angles(axes) else self.ground.crs

    def of(self, rows: slice) -> Whereabouts:
        names = [*self.axes, *(name for pairs in self.pairs.values() for pair in pairs for name in pair)]
        view = self.roster.view("persons", [*names, *filter(None, [self.age, self.commute_mode])], rows)
        xy = np.full((len(ANCHORS) + 1, len(view), 2), np.nan)
        xy[0] = self._read(view, self.axes)
        for anchor, pairs in self.pairs.items():
            for pair in reversed(pairs):
                found = self._read(view, pair)
                np.copyto(xy[anchor], found, where=np.isfinite(found[:, :1] + found[:, 1:]))
        points = in_three_axes(self.ground.place(Points(xy.reshape(-1, 2), self.crs, "")))
        ages = np.full(len(view), np.nan)
        if self.age is not None:
            codes, labels = Labels.encode(view.column(self.age))
            ages = least_ages(labels)[codes]
        modes = np.zeros(len(view)) if self.commute_mode is None else parse_numbers(view.column(self.commute_mode))
        return Whereabouts(xy, points.reshape(len(xy), -1, 3), ages, modes == WORKS_AT_HOME)

    def _read(self, view: Table, axes: Sequence[str]) -> Floats:
        is_xy = fold(axes[0]).rpartition("_")[2] == XY[0]
        crs = DEGREES if are_angles(axes) else (self.roster.crs if is_xy else None) or self.bare or self.crs
        return Points(np.column_stack([view.numbers(axis) for axis in axes]), crs, view.name).to(self.crs)


class Places:
    """A purpose that need not have a kind of its own, and has none, may be at any place."""

    def __init__(self, table: Table | None, purposes: Labels, residence: Residence) -> None:
        self.purposes = purposes
        self.kind_of = np.zeros(len(purposes), np.int32)
        xy, points, weights, groups = np.empty((0, 2)), np.empty((0, 3)), np.empty(0), np.empty(0, np.int32)
        if table is not None and residence.place_points is not None and len(table):
            xy = residence.place_points.to(residence.crs)
            refuse_each(f"{table.name} has no coordinates in", "Fill them in.", np.isnan(xy).any(axis=1), row_name)
            weights = table.capacities("weight", shares=True) if table.find("weight") else np.ones(len(table))
            rows, groups = self._kinds(table, weights)
            xy, weights = xy[rows], weights[rows]
            points = in_three_axes(residence.ground.place(Points(xy, residence.crs, table.name)))
        self.tree = grow(points, 1, groups, int(groups.max(initial=0)) + 1)
        self.xy = xy[self.tree.order]
        mean_weights = np.bincount(groups, weights) / np.maximum(np.bincount(groups), 1) if len(groups) else np.ones(1)
        self.running = plain(np.append(0, np.cumsum((weights / mean_weights[groups])[self.tree.order])), np.float64)

    def _kinds(self, table: Table, weights: Floats) -> tuple[Codes, Codes]:
        """Return the rows that can be visited, with their kinds. If need be, they stand once more as the last kind."""
        kind_of, kinds = table.labels("kind")
        found = find_loosely(kinds, self.purposes)
        found[np.append(np.bincount(kind_of, weights), 0)[found] == 0] = -1
        needs_kind = [fold(purpose) not in (*PURPOSES, OTHER) for purpose in self.purposes.text.to_pylist()]
        refuse_each(
            f"The diaries have a purpose that is no kind in {table.name}",
            f"It has {', '.join(kinds.text[:SHOWN_LABELS].to_pylist())}. "
            f"Add such places{' with a weight above 0' * (not weights.all())}, or relabel the purpose.",
            (found < 0) & np.array(needs_kind, bool),
            self.purposes.__getitem__,
        )
        rows = np.flatnonzero(weights > 0).astype(np.int32)
        self.kind_of = np.where(found < 0, len(kinds), found).astype(np.int32)
        is_home = np.array([purpose == HOME for purpose in self.purposes.text.to_pylist()], bool)
        anywhere = rows if ((found < 0) & ~is_home).any() else rows[:1]
        return np.append(rows, anywhere), np.append(kind_of[rows], np.full(len(anywhere), len(kinds), np.int32))

    def require_any(self, purposes: Codes) -> None:
        if len(purposes) and not len(self.xy):
            raise InputError(
                f"There is nowhere for the purpose {self.purposes[purposes[0]]!r} to happen. "
                "Give a table of places, with kind and the coordinates."
            )
