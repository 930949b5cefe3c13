"""Points with their reference system, and the ground on which the distances between them are true.

A population's ``x`` and ``y`` are in one system, which its run notes. Columns called ``lon`` and ``lat`` are degrees.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Flags, Floats
from fastpop.errors import Finding, InputError, refuse_each
from fastpop.tables.readings import as_toml
from fastpop.tables.systems import DEGREES, PLANE, is_in_degrees, is_on_earth, shown, transformed, unit_of
from fastpop.tables.table import Table, fold, row_name

XY = "x", "y"
BUILDING_ID = "building_id"  # the usual column of a household's building
LONGITUDES = "lon", "lng", "long", "longitude"
LATITUDES = "lat", "latitude"
USUAL_AXES = [XY, *product(LONGITUDES, LATITUDES)]
# What stands for the first axis within a column's name, with what stands in its place for the second.
AXIS_WORDS = {
    "longitude|long|lon|lng": LATITUDES,
    "easting": ["northing"],
    r"(?<![^_ .])x$|(?<![a-z])x(?=[_ .]?(ko|co|pos|utm|home|work))|(?<=coord)x|(?<=utm)x": ["y"],
}
MERGE_SUFFIX = re.compile(r"(?!(home|hh|household|building|parcel|grid|coord|utm|pos|point)_).*_[xy]")
WHOLE_ADDRESSES = BUILDING_ID, "geometry", "geom", "the_geom", "wkt"
EARTH_RADIUS = 6371.0088  # the mean, in kilometres
FAR_FROM_ORIGIN = 10_000  # as projected coordinates in metres or feet all but always are
FARTHEST = 1e12  # no map has such coordinates, and their squares are still exact enough
TRUE_TO_SCALE = 0.003  # a map that is off by no more is as good as a sphere. UTM is within 0.001
LOOKED_AT = 1000  # points, which show a table's extent
OPEN_SEA = 4  # degrees around (0, 0), within which there is no land
STRAY_RATIO = 5  # points that lie so many times further from others than those are wide do not belong with them
FEWEST_OTHERS = 3  # points, without which a table shows no extent
NEARBY, OVERSEAS = 300, 1000  # kilometres between two tables
# Slips in writing degrees, each with what undoes it.
SLIPS = {
    "longitude and latitude change places": np.array([[0, 1], [1, 0]]),
    "the longitude changes its sign": np.diag([-1, 1]),
    "the latitude changes its sign": np.diag([1, -1]),
}
FAR_APART = 100_000  # units of a map. Two tables that lie so far apart, and further than they are wide, are suspect


class Points(NamedTuple):
    xy: Floats  # (rows, 2) NaN where a value is missing
    crs: str | None  # None if nothing says what it is
    name: str  # of their table, for messages

    @property
    def some(self) -> Floats:
        """An even selection of those that are known."""
        some = self.xy[:: len(self.xy) // LOOKED_AT + 1]
        some = some if np.isfinite(some).all(axis=1).any() else self.xy
        return some[np.isfinite(some).all(axis=1)]

    def to(self, crs: str | None) -> Floats:
        """Points without a system are taken to be in it already."""
        if crs is None or self.crs is None or not (is_on_earth(crs) and is_on_earth(self.crs)):
            return self.xy
        return transformed(self.xy, self.crs, crs)


def _last_word(axis: str) -> str:
    return fold(axis).rpartition("_")[2]


def are_angles(axes: Sequence[str]) -> bool:
    """By their names."""
    if _last_word(axes[0]) in LATITUDES and _last_word(axes[1]) in LONGITUDES:
        raise InputError(f'The longitude comes first: name them as ["{axes[1]}", "{axes[0]}"].')
    return _last_word(axes[0]) in LONGITUDES and _last_word(axes[1]) in LATITUDES


def find_axes(has: Callable[[str], object], prefix: str = "") -> list[str] | None:
    """Return the usual columns of coordinates that a table has."""
    pairs = ([f"{prefix}{axis}" for axis in pair] for pair in USUAL_AXES)
    return next((pair for pair in pairs if all(map(has, pair))), None)


def coordinate_columns(headers: Iterable[str]) -> list[str]:
    """Return all that are one of a pair, such as ``home_lon`` and ``home_lat``, or ``xcoord`` and ``ycoord``."""
    spelt = {fold(re.sub("(?<=[a-z])(?=[XY]$)", "_", str(header))): header for header in headers}
    found = []
    for name, (east, norths) in product(spelt, AXIS_WORDS.items()):
        for word, north in product(re.finditer(east, name), norths):
            if (other := name[: word.start()] + north + name[word.end() :]) in spelt:
                found += [spelt[name], spelt[other]]
    return list(dict.fromkeys(found))


def _numeric_coordinates(table: Table) -> list[str]:
    return [name for name in coordinate_columns(table.headers) if table.narrow(name).values.dtype.kind in "iuf"]


def home_coordinates(table: Table) -> list[str]:
    """Return the columns of coordinates, less those such as ``income_x`` that a merge in pandas may have named."""
    return [name for name in _numeric_coordinates(table) if not MERGE_SUFFIX.fullmatch(fold(name))]


def address_columns(table: Table) -> list[str]:
    """Return the columns that tell where a survey's respondent lives or goes: coordinates, geometry and buildings."""
    found = _numeric_coordinates(table)
    named = [name for name in table.headers if fold(name) in WHOLE_ADDRESSES]
    return list(map(str, dict.fromkeys([*found, *named, *([table.geometry.column] if table.geometry else [])])))


def read_points(table: Table, axes: Sequence[str], otherwise: str | None = None) -> Points:
    """The system is that which the names or the table's file state, or ``otherwise``."""
    is_named = are_angles(axes)
    # The name of an angle says that 52.520 has decimals.
    xy = np.column_stack([table.numbers(axis) if is_named else table.amounts(axis, role="coordinate") for axis in axes])
    for axis, values in zip(axes, xy.T, strict=True):
        problem = f"{table.name}, column {axis!r}, has values that are too large for coordinates"
        refuse_each(problem, "Correct them.", np.abs(values) > FARTHEST, row_name)
    crs = DEGREES if is_named else (system_of_file(table) if tuple(map(fold, axes)) == XY else None) or otherwise
    if is_in_degrees(crs) and (is_off := np.isfinite(xy).all(axis=1) & ~_fit_degrees(xy)).any():
        raise InputError(
            f"{axes[0]} and {axes[1]} are degrees, but {table.name} has {_shown(xy[is_off.argmax()])}, which may be "
            'metres, or the wrong way round. If so, state their reference system, as in crs = "EPSG:32610".'
        )
    points = Points(xy, crs, table.name)
    _refuse_origin(points, axes)
    return points


def _refuse_origin(points: Points, axes: Sequence[str]) -> None:
    """A geocoder writes (0, 0) for an address that it has not found."""
    is_origin = (points.xy[:, 0] == 0) & (points.xy[:, 1] == 0)
    others = points._replace(xy=points.xy[~is_origin]).some if is_origin.any() else points.xy[:0]
    if len(others) < FEWEST_OTHERS:
        return
    nearest = np.abs(others).max(axis=1).min()
    if is_in_degrees(points.crs):
        is_stray = nearest > OPEN_SEA and (others % 1).any()
    else:
        is_stray = nearest > max(FAR_APART, STRAY_RATIO * np.ptp(others, axis=0).max())
    if is_stray:
        marks = as_toml({axis: ["0"] for axis in axes})
        advice = f"Give those their coordinates, or if they have none give the table missing = {marks}."
        refuse_each(f"{points.name} has points at (0, 0), far from all its others", advice, is_origin, row_name)


def system_of_file(table: Table) -> str | None:
    """Return that of a table's ``x`` and ``y``, if its file states it."""
    return table.geometry.crs if table.geometry and table.geometry.has_axes else None


def with_axes_in(table: Table, crs: str | None, otherwise: str | None) -> Table:
    """Bring a table's ``x`` and ``y`` into a system. Where its file states none, they are in ``otherwise``."""
    own = system_of_file(table) or otherwise
    if not all(map(table.find, XY)) or own == crs or not (is_on_earth(own) and is_on_earth(crs)):
        return table
    moved = read_points(table, XY, otherwise).to(crs)
    for axis, values in zip(XY, moved.T, strict=True):
        table = table.with_column(table.header(axis), pd.Series(values, table.index))
    return table


def _fit_degrees(points: Floats) -> Flags:
    return np.asarray((np.abs(points[:, 0]) <= 360) & (np.abs(points[:, 1]) <= 90))


def _shown(point: Floats) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"


def on_globe(degrees: Floats, radius: float = EARTH_RADIUS) -> Floats:
    """Return longitudes and latitudes as points in space."""
    longitude, latitude = np.radians(degrees.T)
    across = radius * np.cos(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), radius * np.sin(latitude)])


def in_degrees(points: Floats) -> Floats:
    """Undo ``on_globe``."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


class Ground(NamedTuple):
    """Where distances are measured: in the plane of a map that is true to scale, or else on the globe."""

    crs: str | None  # of the homes
    radius: float = 0.0  # of the globe, in the unit; 0 for a plane
    unit: str = ""  # where it is known
    metres: float | None = None  # in the unit

    @classmethod
    def of(cls, sides: Sequence[Points]) -> "Ground":
        """The homes come first. A table that states no system must look as if it were in that of the others."""
        sides = [side for side in sides if len(side.some)]
        crs = next((side.crs for side in sides if side.crs), None)
        if crs is None or not is_on_earth(crs):
            _require_plane(sides)
            for side in sides[1:] if crs is None else ():
                _require_near(sides[0], side, sides[0].some, side.some, FAR_APART, '. Or give crs = "plane"')
            return cls(crs)
        for side in (side for side in sides if side.crs is None):
            _require_alike(side, next(side for side in sides if side.crs), crs)
        for side in sides[1:]:
            _require_one_region(sides[0], side, crs)
        unit, metres = unit_of(crs)
        radius = EARTH_RADIUS * 1000 / metres
        is_flat = not is_in_degrees(crs) and _is_true_to_scale(np.vstack([_some_in(side, crs) for side in sides]), crs)
        return cls(crs, 0.0 if is_flat else radius, unit, metres)

    def place(self, points: Points) -> Floats:
        """Return (rows, 2) in a plane, and (rows, 3) on the globe."""
        if not self.radius:
            return points.to(self.crs)
        located = points if is_on_earth(points.crs) else points._replace(crs=self.crs)
        return on_globe(located.xy if is_in_degrees(located.crs) else located.to(DEGREES), self.radius)


def _some_in(points: Points, crs: str) -> Floats:
    return points._replace(xy=points.some).to(crs)


def _is_true_to_scale(points: Floats, crs: str) -> bool:
    """Measure a step of a hundred units along each axis, from each point."""
    import pyproj

    step = 100.0
    start = transformed(points, crs, DEGREES)
    for axis in np.eye(2):
        metres = pyproj.Geod(ellps="WGS84").inv(*start.T, *transformed(points + step * axis, crs, DEGREES).T)[2]
        if np.abs(np.asarray(metres) / (step * unit_of(crs)[1]) - 1).max() > TRUE_TO_SCALE:
            return False
    return True


def _doubt(what: str, advice: str) -> InputError:
    return InputError(f"In doubt: {what}. {advice}", [Finding("error", what, advice, kind="doubt")])


def _require_alike(bare: Points, stated: Points, crs: str) -> None:
    ours, theirs = bare.some, _some_in(stated, crs)
    gap, width = _gap_and_width(ours, theirs)
    is_unlike = not _fit_degrees(ours).all() if is_in_degrees(crs) else gap > max(FAR_APART, width)
    if is_unlike:
        raise _doubt(
            f"{stated.name} is in {shown(crs)}, with points such as {_shown(theirs[0])}, but {bare.name} states no "
            f"reference system, and has {_shown(ours[0])}",
            'Give the project the system of the latter, as in crs = "EPSG:32610", or "EPSG:4326" for degrees.',
        )


def _require_one_region(homes: Points, others: Points, crs: str) -> None:
    """Where two tables lie far apart, undoing one slip in their degrees may bring them together, and so name it."""
    stated = (side if is_on_earth(side.crs) else side._replace(crs=crs) for side in (homes, others))
    ours, theirs = (_some_in(side, DEGREES) for side in stated)
    middle, their_middle = np.median(ours, axis=0), np.median(theirs, axis=0)

    def kilometres_to(point: Floats) -> float:
        return float(np.linalg.norm(np.diff(on_globe(np.array([middle, point])), axis=0)))

    if kilometres_to(their_middle) > OVERSEAS and min(len(ours), len(theirs)) >= FEWEST_OTHERS:
        slips = [slip for slip, undoing in SLIPS.items() if kilometres_to(their_middle @ undoing) < NEARBY]
        if slips:
            raise InputError(
                f"{homes.name} lies around {_shown(middle.round(2))} in degrees, and {others.name} around "
                f"{_shown(their_middle.round(2))}. They would lie together if {slips[0]} in one of them. "
                "Correct that one, as with rename or derive."
            )
    _require_near(homes, others, on_globe(ours), on_globe(theirs), NEARBY)


def _require_near(homes: Points, others: Points, ours: Floats, theirs: Floats, least: float, more: str = "") -> None:
    """Stop where two tables lie at ``least`` so far apart, and many times further than either is wide."""
    gap, width = _gap_and_width(ours, theirs)
    if gap > max(least, STRAY_RATIO * width) and min(len(ours), len(theirs)) >= FEWEST_OTHERS:
        raise _doubt(
            f"{homes.name}, with points such as {_shown(homes.some[0])}, lies far from all of {others.name}, with "
            f"{_shown(others.some[0])}",
            f"Check the order of the axes, the units and crs. If they do lie so far apart, give distances{more}.",
        )


def _gap_and_width(ours: Floats, theirs: Floats) -> tuple[float, float]:
    """Return the gap between the boxes around two sets of points, and the longest side of either."""
    gap = np.maximum(ours.min(axis=0) - theirs.max(axis=0), theirs.min(axis=0) - ours.max(axis=0)).max()
    return gap, max(np.ptp(ours, axis=0).max(), np.ptp(theirs, axis=0).max())


def _require_plane(sides: Sequence[Points]) -> None:
    """Whole numbers near the origin may well be a grid of the user's own."""
    small = {side.name: side.xy[_fit_degrees(side.xy)] for side in sides}
    small = {name: points for name, points in small.items() if (points % 1).any()}
    large = {side.name: side.some[~_fit_degrees(side.some)] for side in sides if not _fit_degrees(side.some).all()}
    if small and large and all(np.abs(points).max(axis=1).min() > FAR_FROM_ORIGIN for points in large.values()):
        (name, points), (other, others) = next(iter(small.items())), next(iter(large.items()))
        raise InputError(
            f"Degrees seem to be mixed with metres: {name} has {_shown(points[0])}, and {other} has "
            f"{_shown(others[0])}. Call the degrees lon and lat, and give the others' reference system as crs."
        )
    if small and not large and all(side.crs != PLANE for side in sides):
        everywhere = np.vstack(list(small.values()))
        if 2 * np.ptp(everywhere, axis=0).max() < np.abs(everywhere).max(axis=0).max():  # a patch far from the origin
            raise _doubt(
                f"the coordinates look like degrees, such as {_shown(everywhere[0])}",
                'If they are, give the project crs = "EPSG:4326". If they lie in a plane, give it crs = "plane".',
            )
