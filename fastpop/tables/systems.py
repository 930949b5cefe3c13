"""Coordinate reference systems. One is known by its name, such as "EPSG:25832". pyproj is imported only when needed."""

import json
import re
from functools import lru_cache
from typing import Any

import numpy as np

from fastpop.arrays import Array, Floats
from fastpop.errors import InputError

DEGREES = "EPSG:4326"  # longitude and latitude
PLANE = "plane"  # what a user calls coordinates that have no system
UNIT_NAMES = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}
SHOWN_NAME = 60  # characters of a system that has no code
KEPT_SYSTEMS = 32  # a run has two or three


def crs_name(stated: object) -> str:
    """Write a reference system as "EPSG:25832" if it has such a code, and else as it is stated."""
    if isinstance(stated, dict) and isinstance(stated.get("id"), dict):  # PROJJSON
        stated = f"{stated['id'].get('authority')}:{stated['id'].get('code')}"
    text = stated if isinstance(stated, str) else json.dumps(stated)
    if "[" in text and not text.startswith("{"):  # well-known text, which names the codes of its parts too
        return text
    if "CRS84" in text:
        return DEGREES
    code = re.search(r'^(\d+)$|EPSG(?::[\d.]*:|:|/\d+/|", "properties": {"code": )(\d+)', text, re.IGNORECASE)
    return f"EPSG:{code[1] or code[2]}" if code else text


def stated_system(crs: str | None) -> str | None:
    """Check a user's key."""
    if crs is None or str(crs).casefold() == PLANE:
        return crs and PLANE
    _described(name := crs_name(str(crs)))
    return name


@lru_cache(KEPT_SYSTEMS)
def _described(crs: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f'{crs[:SHOWN_NAME]!r} is no reference system that PROJ knows. Give a code, such as "EPSG:32610".'
        ) from None


def is_on_earth(crs: str | None) -> bool:
    """A site's own grid has a name, but no place on the globe."""
    if crs is None or crs == PLANE:
        return False
    return crs == DEGREES or bool(_described(crs).is_geographic or _described(crs).is_projected)


def is_in_degrees(crs: str | None) -> bool:
    return crs == DEGREES or (crs is not None and is_on_earth(crs) and bool(_described(crs).is_geographic))


def unit_of(crs: str) -> tuple[str, float]:
    """Return the unit in which distances are given, and its metres."""
    if is_in_degrees(crs):
        return "km", 1000.0
    axis = _described(crs).axis_info[0]
    return UNIT_NAMES.get(axis.unit_name, axis.unit_name), float(axis.unit_conversion_factor)


def shown(crs: str) -> str:
    return crs if len(crs) <= SHOWN_NAME else str(_described(crs).name)


def as_projjson(crs: str | None) -> dict[str, Any] | None:
    return dict(_described(crs).to_json_dict()) if crs and is_on_earth(crs) else None


def transformed(points: Floats, source: str, target: str) -> Floats:
    """Points are (rows, 2), with the easting or longitude first, whatever order the system's definition has."""
    if source == target:
        return points
    import pyproj

    transformer = pyproj.Transformer.from_crs(_described(source), _described(target), always_xy=True)
    moved = np.column_stack(transformer.transform(*np.array(points.T)))
    is_given = np.asarray(np.isfinite(points).all(axis=1))
    if (is_lost := is_given & ~np.isfinite(moved).all(axis=1)).any():
        x, y = points[is_lost.argmax()]
        raise InputError(
            f"The point ({x:.10g}, {y:.10g}) cannot be brought from {shown(source)} into {shown(target)}. "
            "Check that it is in that reference system."
        )
    return np.where(is_given[:, None], moved, np.nan)


def transformed_shapes(shapes: Array, source: str, target: str) -> Array:
    import shapely

    return np.asarray(shapely.transform(shapes, lambda points: transformed(points, source, target)))


def utm_zone(longitude: float, latitude: float) -> str:
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) % 360 // 6)}"
