"""Zones' polygons, from GeoJSON. Shapely is imported only when there are any."""

import gzip
import hashlib
import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes
from fastpop.errors import InputError, nearest, refuse_each
from fastpop.limits import MAX_UNPACKED_BYTES, MAX_UNPACKING_RATIO
from fastpop.tables.conforming import as_path
from fastpop.tables.files.options import listed
from fastpop.tables.geography import Level, find_zones
from fastpop.tables.keys import build, decode_settings
from fastpop.tables.labels import Labels, recode
from fastpop.tables.table import Table

GZIP_START = b"\x1f\x8b"
POLYGON = 3  # shapely's number for the type
DEGREE_CODES = "CRS84", "4326", "4269", "4258", "4283", "7844"  # WGS 84, NAD83, ETRS89, GDA94 and GDA2020
LONGITUDE_LATITUDE = "EPSG:4326"


class _Feature(msgspec.Struct):
    properties: dict[str, Any] | None = None
    geometry: msgspec.Raw = msgspec.Raw(b"null")


class _Collection(msgspec.Struct):
    features: list[_Feature]
    crs: Any = None  # which only older files state


@dataclass(frozen=True)
class _Options:
    file: object
    rename: Mapping[str, str] = field(default_factory=dict)


class Polygons(NamedTuple):
    """In order of zone. A zone may have several, or none."""

    shapes: Array
    zone: Codes


@dataclass(frozen=True)
class Boundaries:
    properties: Table  # a row for each feature
    shapes: Array  # valid polygons
    feature_of: Array  # (shapes)
    in_degrees: bool
    checksum: str
    paths: list[Path]

    @property
    def name(self) -> str:
        return self.properties.name

    @property
    def columns(self) -> list[str]:
        return list(self.properties.frame.columns)

    def choose(self, levels: Sequence[Level]) -> Level:
        """Return the finest level that a property is named after."""
        named = [level for level in levels if level.column is not None]
        if not named:
            return levels[-1]
        for level in reversed(named):
            if self.properties.find(str(level.column)) is not None:
                return level
        matches = {(name, level): (self._zones(name, level) >= 0).sum() for level in named for name in self.columns}
        advice = nearest(named[-1].name, self.columns)
        if any(matches.values()):
            name, level = max(matches, key=matches.__getitem__)
            rename = f'rename = {{ "{name}" = "{level.name}" }}'
            advice = f'If {name} is meant, write boundaries = {{ file = "...", {rename} }}.'
        wanted = " or ".join(repr(level.name) for level in named)
        raise InputError(f"The features of {self.name} have no property {wanted}. {advice}")

    def _zones(self, column: str, zones: Level) -> Codes:
        codes, labels = Labels.encode(self.properties.column(column))
        return recode(codes, find_zones(zones, labels))

    def of(self, zones: Level) -> Polygons:
        """Features of other zones are left out. Without a zone column, all make up the one zone."""
        zone = np.zeros(len(self.shapes), np.int32)
        if zones.column is not None:
            zone = self._zones(zones.column, zones)[self.feature_of]
        if (zone < 0).all():
            raise InputError(
                f"No {zones.name} of {self.name} (such as {self.properties.column(zones.name).iloc[0]}) is in "
                f"{zones.source} (which has {zones[0]}). Spell them alike."
            )
        order = np.argsort(zone, kind="stable")[np.count_nonzero(zone < 0) :]
        return Polygons(self.shapes[order], zone[order])


def read_boundaries(source: Any) -> Boundaries:
    """``source`` is a file's name, GeoJSON as a dict or what offers one, or either as ``file`` beside ``rename``."""
    options = _Options(source)
    if isinstance(source, Mapping) and "file" in source:
        options = build(_Options, dict(source), "boundaries")
    given = getattr(options.file, "__geo_interface__", options.file)
    if isinstance(given, Mapping):
        boundaries = _parse(_as_json(given), "the boundaries", [])
    elif isinstance(given, str | os.PathLike | list) and len(listed(given)) == 1:
        path = as_path(listed(given)[0], "boundaries")
        boundaries = _parse(_content(path), path.name, [path.absolute()])
    else:
        raise InputError("boundaries must be the name of one GeoJSON file, GeoJSON as a dict, or a GeoDataFrame.")
    properties = boundaries.properties
    renamed = {properties.header(old): new for old, new in options.rename.items()}
    frame = properties.frame.drop(columns=[name for name in renamed.values() if name not in renamed], errors="ignore")
    checksum = hashlib.sha256(f"{boundaries.checksum}{renamed}".encode(errors="replace")).hexdigest()
    return replace(
        boundaries,
        properties=Table(frame.rename(columns=renamed), properties.name),
        checksum=checksum if renamed else boundaries.checksum,
    )


def _as_json(collection: Mapping[str, Any]) -> bytes:
    try:
        return msgspec.json.encode(
            collection, enc_hook=lambda own: own.tolist() if hasattr(own, "tolist") else str(own)
        )
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"The boundaries are not GeoJSON ({error}).") from None


def _content(path: Path) -> bytes:
    try:
        content = path.read_bytes()
        if not content.startswith(GZIP_START):
            return content
        most = max(MAX_UNPACKED_BYTES, MAX_UNPACKING_RATIO * len(content))
        with gzip.open(path) as stream:
            content = stream.read(most + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read the boundaries {path}: {getattr(error, 'strerror', None) or error}.") from None
    if len(content) > most:
        raise InputError(f"{path} unpacks to more than {most:,} bytes. Unpack it first.")
    return content


def _parse(content: bytes, name: str, paths: list[Path]) -> Boundaries:
    import shapely

    try:
        collection = msgspec.json.decode(decode_settings(content), type=_Collection)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(
            f"{name} is not a GeoJSON FeatureCollection ({error}). Other formats, such as a shapefile, "
            "can be converted: ogr2ogr -f GeoJSON zones.geojson zones.shp"
        ) from None
    texts = np.array([bytes(feature.geometry) for feature in collection.features], object)
    shapes = shapely.from_geojson(texts, on_invalid="ignore")
    unreadable = shapely.is_missing(shapes) & (texts != b"null")
    advice = "Each ring must be closed, and have numbers for its points."
    refuse_each(f"{name} has a geometry that cannot be read", advice, unreadable, lambda i: f"feature {i + 1}")
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    feature_of = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > POLYGON).any():  # collections, perhaps within each other
        shapes, within = shapely.get_parts(shapes, return_index=True)
        feature_of = feature_of[within]
    has_area = shapely.area(shapes) > 0
    if not has_area.any():
        raise InputError(f"{name} has no polygons. Give the zones' outlines, not their centres.")
    return Boundaries(
        properties=Table(
            pd.DataFrame([feature.properties or {} for feature in collection.features], dtype=object), name
        ),
        shapes=shapely.force_2d(shapes[has_area]),
        feature_of=feature_of[has_area],
        in_degrees=_are_degrees(shapely.get_coordinates(shapes), collection.crs),
        checksum=hashlib.sha256(content).hexdigest(),
        paths=paths,
    )


def _are_degrees(points: Array, crs: object) -> bool:
    """Files that state nothing are often projected all the same. Whole numbers alone are a plain grid."""
    if (np.abs(points).max(axis=0) > (360, 90)).any():
        return False
    if crs is not None:
        return any(code in str(crs) for code in DEGREE_CODES)
    return bool((points % 1).any())
