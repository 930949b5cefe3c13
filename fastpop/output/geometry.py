"""Columns of geometry, held as well-known binary: GeoParquet's metadata for them, and their form as text."""

import json
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from fastpop.tables.columns import is_binary

GEOPARQUET_VERSION = "1.0.0"
Geometries = Mapping[str, Mapping[str, Any]]  # by column: what GeoParquet says of it, beside its encoding


def _columns_of(table: pa.Table, geometries: Geometries) -> dict[str, pa.ChunkedArray]:
    """Return the table's columns of geometry, without any dictionary."""
    columns = {}
    for name in (name for name in table.column_names if name in geometries):
        kind = table[name].type
        if is_binary(kind.value_type if pa.types.is_dictionary(kind) else kind):
            columns[name] = table[name].cast(pa.binary())
    return columns


def _replaced(table: pa.Table, columns: Mapping[str, Any]) -> pa.Table:
    for name, column in columns.items():
        table = table.set_column(table.column_names.index(name), name, column)
    return table


def as_geoparquet(table: pa.Table, geometries: Geometries) -> pa.Table:
    if not (columns := _columns_of(table, geometries)):
        return table
    described = {name: {"encoding": "WKB", "geometry_types": [], **geometries[name]} for name in columns}
    geo = {"version": GEOPARQUET_VERSION, "primary_column": next(iter(columns)), "columns": described}
    return _replaced(table, columns).replace_schema_metadata({"geo": json.dumps(geo)})


def as_well_known_text(table: pa.Table, geometries: Geometries) -> pa.Table:
    if not (columns := _columns_of(table, geometries)):
        return table
    import shapely

    def spelt(column: pa.ChunkedArray) -> pa.Array:
        encoded = column.combine_chunks().dictionary_encode()
        shapes = shapely.from_wkb(encoded.dictionary.to_numpy(zero_copy_only=False))
        return pa.array(shapely.to_wkt(shapes, rounding_precision=-1), pa.string()).take(encoded.indices)

    return _replaced(table, {name: spelt(column) for name, column in columns.items()})
