"""Points in the plane or on the globe, and which of the two some coordinates mean."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np

from fastpop.arrays import Flags, Floats
from fastpop.errors import Finding, InputError, refuse_each
from fastpop.tables.geography.boundaries import DEGREE_CODES
from fastpop.tables.table import Table, fold, row_name

EARTH_RADIUS = 6371.0088  # the mean, in kilometres
LONGITUDES = "lon", "lng", "long", "longitude"
LATITUDES = "lat", "latitude"
FAR_FROM_ORIGIN = 10_000  # as projected coordinates in metres or feet all but always are
FARTHEST = 1e12  # no map has such coordinates, and their squares are still exact enough


def _is_angle(axis: str) -> bool:
    """Its name says that 52.520 has decimals, and its range is checked."""
    return fold(axis).rpartition("_")[2] in (*LONGITUDES, *LATITUDES)


def find_axes(has: Callable[[str], object]) -> list[str] | None:
    """Return the usual columns of coordinates that a table has."""
    pairs = [("x", "y"), *product(LONGITUDES, LATITUDES)]
    return next((list(pair) for pair in pairs if all(map(has, pair))), None)


def read_points(table: Table, axes: Sequence[str]) -> Floats:
    """Return (rows, 2), with NaN where a value is missing."""
    points = np.column_stack(
        [table.numbers(axis) if _is_angle(axis) else table.amounts(axis, role="coordinate") for axis in axes]
    )
    for axis, values in zip(axes, points.T, strict=True):
        problem = f"{table.name}, column {axis!r}, has values that are too large for coordinates"
        refuse_each(problem, "Correct them.", np.abs(values) > FARTHEST, row_name)
    return points


def on_globe(points: Floats) -> Floats:
    """Return longitudes and latitudes as points in space, in kilometres."""
    longitude, latitude = np.radians(points.T)
    across = EARTH_RADIUS * np.cos(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), EARTH_RADIUS * np.sin(latitude)])


def in_degrees(points: Floats) -> Floats:
    """Undo ``on_globe``."""
    x, y, z = points.T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _fit_degrees(points: Floats) -> Flags:
    return np.asarray((np.abs(points[:, 0]) <= 360) & (np.abs(points[:, 1]) <= 90))


def _shown(point: Floats) -> str:
    return f"({point[0]:.10g}, {point[1]:.10g})"


def are_degrees(axes: Sequence[str], sides: Mapping[str, Floats], crs: str | None) -> bool:
    """They are if their names or their reference system say so. ``sides`` has the points of each table, without NaN."""
    names = [fold(axis).rpartition("_")[2] for axis in axes]
    if names[0] in LATITUDES and names[1] in LONGITUDES:
        raise InputError(f'The longitude comes first: write coordinates = ["{axes[1]}", "{axes[0]}"].')
    fits = {side: _fit_degrees(points) for side, points in sides.items()}
    if (names[0] in LONGITUDES and names[1] in LATITUDES) or (crs or "").rpartition(":")[2] in DEGREE_CODES:
        for side, points in sides.items():
            if not fits[side].all():
                raise InputError(
                    f"{axes[0]} and {axes[1]} are degrees, but {side} have {_shown(points[fits[side].argmin()])}, "
                    "which may be metres, or the wrong way round. Give all coordinates in one reference system."
                )
        return True
    # Whole numbers near the origin may well be a grid of the user's own.
    small = {side: points[fits[side]] for side, points in sides.items()}
    small = {side: points for side, points in small.items() if (points % 1).any()}
    large = {side: points[~fits[side]] for side, points in sides.items() if not fits[side].all()} if small else {}
    if large and all(np.abs(points).max(axis=1).min() > FAR_FROM_ORIGIN for points in large.values()):
        (side, points), (other, others) = next(iter(small.items())), next(iter(large.items()))
        raise InputError(
            f"Degrees seem to be mixed with metres: {side} have {_shown(points[0])}, and {other} have "
            f"{_shown(others[0])}. Give all coordinates in one reference system."
        )
    if small and not large and crs is None:
        everywhere = np.vstack(list(small.values()))
        if 2 * np.ptp(everywhere, axis=0).max() < np.abs(everywhere).max(axis=0).max():  # a patch far from the origin
            what = f"{axes[0]} and {axes[1]} look like degrees, such as {_shown(everywhere[0])}"
            advice = 'If they are, give the project crs = "EPSG:4326". If they lie in a plane, give it crs = "plane".'
            raise InputError(f"In doubt: {what}. {advice}", [Finding("error", what, advice, kind="doubt")])
    return False
