"""Zones' polygons. Shapely is imported only when there are any."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np

from fastpop.arrays import Array, Codes, Flags, expand_runs, offsets
from fastpop.errors import Findings, InputError, nearest
from fastpop.tables.arguments import build
from fastpop.tables.files.containers import file_checksum
from fastpop.tables.files.features import Features, companions, from_geodataframe, read_geojson
from fastpop.tables.files.options import File, listed
from fastpop.tables.files.reading import read_source
from fastpop.tables.geography.zones import Level, find_zones
from fastpop.tables.labels.encoding import Labels, recode
from fastpop.tables.readings import Reading
from fastpop.tables.systems import DEGREES, is_in_degrees, is_on_earth, transformed_shapes
from fastpop.tables.table import Table

POLYGON = 3  # shapely's number for the type
FORMATS = "a GeoPackage, a shapefile or GeoParquet"


@dataclass(frozen=True)
class _Options:
    file: object
    rename: Mapping[str, str] = field(default_factory=dict)
    layer: str | None = None
    member: str | None = None


class Polygons(NamedTuple):
    """In order of zone. A zone may have several, or none."""

    shapes: Array
    zone: Codes

    def lie_outside(self, x: Array, y: Array, zone_of: Codes) -> Flags:
        """Tell which points are in no polygon of their zone. One without coordinates, or polygons, is not judged."""
        import shapely

        counts = np.bincount(self.zone, minlength=zone_of.max(initial=0) + 1)
        pairs = np.repeat(np.arange(len(zone_of)), counts[zone_of])
        shapes = self.shapes[expand_runs(offsets(counts)[zone_of], counts[zone_of])]
        shapely.prepare(self.shapes)
        hits = np.bincount(pairs, shapely.intersects_xy(shapes, x[pairs], y[pairs]), len(zone_of))
        return (hits == 0) & (counts[zone_of] > 0) & np.isfinite(x + y)


@dataclass(frozen=True)
class Boundaries:
    properties: Table  # a row for each feature
    shapes: Array  # valid polygons
    feature_of: Array  # (shapes)
    crs: str | None  # as the file states it
    checksum: str
    paths: list[Path]

    @property
    def in_degrees(self) -> bool:
        return is_in_degrees(self.crs)

    def to(self, crs: str | None) -> "Boundaries":
        """Bring them into a reference system, if both are known."""
        if not (self.crs and crs and is_on_earth(self.crs) and is_on_earth(crs)):
            return self
        return replace(self, shapes=transformed_shapes(self.shapes, self.crs, crs), crs=crs)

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
    """``source`` is a file's name, GeoJSON as a dict or what offers one, or either as ``file`` beside other keys."""
    options = _Options(source)
    if isinstance(source, Mapping) and "file" in source:
        options = build(_Options, dict(source), "boundaries")
    given = getattr(options.file, "__geo_interface__", options.file)
    if isinstance(given, Mapping):
        content = _as_json(given)
        name, paths, checksum = "the boundaries", [], hashlib.sha256(content).hexdigest()
        features = read_geojson(content, name)
        if framed := from_geodataframe(options.file):
            features = features._replace(crs=framed.crs)
    elif isinstance(given, str | os.PathLike | list) and len(listed(given)) == 1:
        file = File.describe({"file": given, "layer": options.layer, "member": options.member}, "boundaries")
        features = _read_features(file)
        name, paths = file.name, [path.absolute() for path in (*file.paths, *companions(*file.paths))]
        checksum = "".join(map(file_checksum, paths))
    else:
        raise InputError(
            f"boundaries must be the name of one GeoJSON file or of {FORMATS}; GeoJSON as a dict; or a GeoDataFrame."
        )
    properties = Table(features.properties, name)
    renamed = {properties.header(old): new for old, new in options.rename.items()}
    frame = properties.frame.drop(columns=[new for new in renamed.values() if new not in renamed], errors="ignore")
    if renamed or options.layer or len(paths) > 1:
        checksum = hashlib.sha256(f"{checksum}{renamed}{options.layer}".encode(errors="replace")).hexdigest()
    shapes, feature_of = _polygons(features, name)
    table = Table(frame.rename(columns=renamed), name)
    return Boundaries(table, shapes, feature_of, _system(shapes, features.crs), checksum, paths)


def _read_features(file: File) -> Features:
    if not os.path.exists(file.paths[0]):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        raise InputError(f"Cannot read the boundaries {file.paths[0]}: there is no such file.")
    features = read_source(file, lambda _: True, Reading(file.name), Findings())
    if not isinstance(features, Features) or features.shapes is None:
        raise InputError(f"{file.name} has no geometry: it is not a GeoJSON FeatureCollection, {FORMATS}.")
    return features


def _as_json(collection: Mapping[str, Any]) -> bytes:
    try:
        return msgspec.json.encode(
            collection, enc_hook=lambda value: value.tolist() if hasattr(value, "tolist") else str(value)
        )
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"The boundaries are not GeoJSON ({error}).") from None


def _polygons(features: Features, name: str) -> tuple[Array, Array]:
    """Return valid polygons, and the feature of each."""
    import shapely

    assert features.shapes is not None
    shapes = features.shapes.copy()
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid])
    feature_of = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > POLYGON).any():  # collections, perhaps within each other
        shapes, within = shapely.get_parts(shapes, return_index=True)
        feature_of = feature_of[within]
    has_area = shapely.area(shapes) > 0
    if not has_area.any():
        raise InputError(f"{name} has no polygons. Give the zones' outlines, not their centres.")
    return shapely.force_2d(shapes[has_area]), feature_of[has_area]


def _system(shapes: Array, crs: str | None) -> str | None:
    """A file that states no system, or degrees, may well be projected. Whole numbers alone are a plain grid."""
    import shapely

    points = shapely.get_coordinates(shapes)
    if (np.abs(points).max(axis=0) > (360, 90)).any():
        return None if is_in_degrees(crs) else crs
    return crs or (DEGREES if (points % 1).any() else None)
