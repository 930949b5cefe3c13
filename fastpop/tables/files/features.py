"""Tables with a geometry: GeoJSON, GeoPackage, shapefiles and GeoParquet. Shapely is imported only for these."""

import json
import struct
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array
from fastpop.errors import InputError, refuse_each
from fastpop.tables.files.containers import ZIP, choose_part, require_library
from fastpop.tables.files.options import File
from fastpop.tables.output import to_frame
from fastpop.tables.systems import DEGREES, as_projjson, crs_name
from fastpop.tables.table import Geometry, fold

GEOMETRY = "geometry"  # the column of a table, as well-known binary
ROUNDED = 0.001  # of a coordinate, by which a copy of it may differ
GEOPACKAGE = b"SQLite format 3\0"
SHAPEFILE = b"\0\0\x27\x0a"
SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")


class Features(NamedTuple):
    properties: pd.DataFrame
    shapes: Array | None  # of shapely; None for a file that has no geometry
    crs: str | None  # as the file states it
    column: str = GEOMETRY
    described: dict[str, Any] | None = None  # as GeoParquet does

    @property
    def geometry(self) -> Geometry:
        """To GeoParquet, no reference system means longitude and latitude, and a null one is unknown."""
        described = {} if self.crs == DEGREES else {"crs": as_projjson(self.crs)}
        return Geometry(
            self.column, self.crs, described if self.described is None else self.described, self._has_axes()
        )

    def _has_axes(self) -> bool:
        """Columns ``x`` and ``y`` of the file's own may be left over from another system, and then lie elsewhere."""
        import shapely

        own = {fold(name): values for name, values in self.properties.items() if fold(name) in ("x", "y")}
        if len(own) < 2:
            return not own
        x, y = (pd.to_numeric(own[axis], errors="coerce").median() for axis in "xy")
        west, south, east, north = shapely.total_bounds(self.shapes)
        margin = max(east - west, north - south, ROUNDED * abs(east))
        return bool(west - margin <= x <= east + margin and south - margin <= y <= north + margin)

    def as_table(self) -> pd.DataFrame:
        """Add the geometry, and a point on it as ``x`` and ``y`` unless there are such columns."""
        import shapely

        if self.shapes is None:
            return self.properties
        taken = set(map(fold, self.properties.columns))
        added: dict[str, Any] = {}
        if not {"x", "y"} & taken:
            points = shapely.point_on_surface(self.shapes)
            points[shapely.is_empty(points)] = None
            added = {"x": shapely.get_x(points), "y": shapely.get_y(points)}
        if GEOMETRY not in taken:
            added[GEOMETRY] = shapely.to_wkb(self.shapes)
        return self.properties.assign(**added)


class _Feature(msgspec.Struct):
    properties: dict[str, Any] | None = None
    geometry: msgspec.Raw = msgspec.Raw(b"null")


class _Collection(msgspec.Struct):
    features: list[_Feature]
    crs: Any = None  # which only older files state


def read_geojson(text: str | bytes, name: str) -> Features:
    import shapely

    try:
        collection = msgspec.json.decode(text, type=_Collection)
    except (msgspec.MsgspecError, RecursionError) as error:
        raise InputError(f"{name} is not a GeoJSON FeatureCollection ({error}).") from None
    texts = np.array([bytes(feature.geometry) for feature in collection.features], object)
    shapes = shapely.from_geojson(texts, on_invalid="ignore")
    unreadable = shapely.is_missing(shapes) & (texts != b"null")
    advice = "Each ring must be closed, and have numbers for its points."
    refuse_each(f"{name} has a geometry that cannot be read", advice, unreadable, lambda i: f"feature {i + 1}")
    properties = pd.DataFrame([feature.properties or {} for feature in collection.features], dtype=object)
    return Features(
        properties, shapes, _by_the_standard(shapes) if collection.crs is None else crs_name(collection.crs)
    )


def _by_the_standard(shapes: Array) -> str | None:
    """GeoJSON is in degrees (RFC 7946), though some files are projected. Polygons of whole numbers are a plain grid."""
    import shapely

    points = shapely.get_coordinates(shapes)
    is_grid = not (points % 1).any() and bool((shapely.get_dimensions(shapes) == 2).any())
    return None if is_grid or (np.abs(points) > (360, 90)).any() else DEGREES


def from_geodataframe(frame: Any) -> Features | None:
    """Return None for a plain DataFrame."""
    column = getattr(type(frame), "active_geometry_name", None) and frame.active_geometry_name
    if column is None:
        return None
    crs = None if frame.crs is None else crs_name(frame.crs.to_string())
    return Features(pd.DataFrame(frame.drop(columns=column)), np.asarray(frame[column].array, object), crs)


def from_geoparquet(table: pa.Table, name: str) -> Features | None:
    """Return None for plain Parquet."""
    if b"geo" not in (table.schema.metadata or {}):
        return None
    import shapely

    try:
        described = json.loads(table.schema.metadata[b"geo"])
        column = described["primary_column"]
        stated = described["columns"][column].get("crs", "OGC:CRS84")
        if column not in table.column_names:
            return None
        shapes = shapely.from_wkb(table[column].to_numpy())
    except (ValueError, KeyError, TypeError, AttributeError, shapely.errors.ShapelyError) as error:
        raise InputError(f"Cannot read the geometry of {name} ({error}). Save it with the encoding WKB.") from None
    kept = {key: value for key, value in described["columns"][column].items() if key in ("crs", "edges", "epoch")}
    table = table.replace_schema_metadata()
    properties = table.drop_columns([column]) if column == GEOMETRY else table
    return Features(to_frame(properties), shapes, stated and crs_name(stated), column, kept)


def gis_format(path: Path, start: bytes) -> str | None:
    if start.startswith(GEOPACKAGE):
        return "a GeoPackage"
    is_zipped = start.startswith(ZIP) and zipfile.is_zipfile(path) and bool(_zipped_shapefiles(path))
    is_table = path.suffix.lower() == ".dbf" and start[:1] in b"\x03\x04\x30\x83\x8b\xf5"
    return "a shapefile" if start.startswith(SHAPEFILE) or is_zipped or is_table else None


def _is_cut_short(path: Path) -> bool:
    """The header of each part of a shapefile says how long it is."""
    with path.open("rb") as stream:
        header = stream.read(28).ljust(28)
    if path.suffix.lower() == ".dbf":
        records, start, length = struct.unpack_from("<IHH", header, 4)
        return bool(path.stat().st_size < start + records * length)
    return header.startswith(SHAPEFILE) and path.stat().st_size < 2 * int.from_bytes(header[24:])


def _zipped_shapefiles(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return [name for name in archive.namelist() if name.lower().endswith(".shp") and "__MACOSX" not in name]


def companions(path: Path) -> list[Path]:
    """Return the other files that make up a shapefile."""
    others = (path.with_suffix(suffix) for suffix in SHAPEFILE_PARTS if path.suffix.lower() in SHAPEFILE_PARTS)
    return [other for other in others if other != path and other.is_file()]


def read_gis(path: Path, file: File, kind: str) -> Features:
    import shapely

    pyogrio = require_library("pyogrio", "gis", file.name, kind)
    source = str(path.absolute())
    if zipfile.is_zipfile(path):
        members = _zipped_shapefiles(path)
        member = file.member if isinstance(file.member, str) else None
        source = f"/vsizip/{{{source}}}/{choose_part(file, 'member', member, members, members)}"
    try:
        layers = pyogrio.list_layers(source).tolist()
        names = [name for name, _ in layers]
        layer = choose_part(file, "layer", file.layer, names, [name for name, shape in layers if shape] or names)
        identifier = pyogrio.read_info(source, layer=layer)["fid_column"]
        has_own_ids = fold(identifier) not in ("", "fid", "ogc_fid")
        described, table = pyogrio.read_arrow(source, layer=layer, encoding=file.encoding, return_fids=has_own_ids)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, RuntimeError) as error:
        raise InputError(f"Cannot read {file.name}, which is {kind}: {error}") from None
    if any(map(_is_cut_short, [path, *companions(path)])):
        raise InputError(f"{file.name}, or a file that goes with it, is cut short. Copy or download them all again.")
    column = described["geometry_name"] or "wkb_geometry"
    if column not in table.column_names:
        return Features(to_frame(table), None, None)
    shapes = shapely.from_wkb(table[column].to_numpy(), on_invalid="fix")
    return Features(to_frame(table.drop_columns([column])), shapes, described["crs"] and crs_name(described["crs"]))
