"""One table to one file, and back: with its geometry, and with text that no spreadsheet runs as a formula."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO, Literal

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from fastpop.errors import Finding, Findings
from fastpop.population.pieces import Piece, open_parquet
from fastpop.tables.columns import TEXT_TYPES, for_output, is_binary, is_compound, is_text, spelt_out, without_gaps
from fastpop.tables.labels.encoding import NUMBER
from fastpop.tables.output import Copies

GEOPARQUET_VERSION = "1.0.0"
Geometries = Mapping[str, Mapping[str, Any]]  # by column: what GeoParquet says of it, beside its encoding

# Text that already starts so gets a further apostrophe, which makes the change reversible.
FORMULA = r"^'*( *[=+\-@]|[\t\r])"
FIRST_SIGNS = "' =+-@\t\r"  # of all that it matches
PROBLEM = "Text that a spreadsheet would run as a formula has an apostrophe put in front of it in the CSV files"

Format = Literal["parquet", "csv"]
Kinds = dict[str, str]  # by column, the name that Arrow has for its type
WIDEST_DELTA = 1 << 26  # the range of a column: fastparquet misreads steps that take more than 28 bits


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


def _has_risky(text: pa.Array | pa.ChunkedArray) -> bool:
    """Few texts start with such a sign, and looking for one costs far less than setting up the patterns."""
    starts = pc.is_in(pc.utf8_slice_codeunits(text, 0, 1), pa.array(list(FIRST_SIGNS), text.type))
    return bool(pc.any(starts).as_py() and pc.any(_risky(text)).as_py())


def _risky(text: pa.Array) -> pa.Array:
    return pc.and_not(
        pc.match_substring_regex(text, FORMULA), pc.match_substring_regex(pc.utf8_ltrim(text, "'"), NUMBER)
    )


def _change(table: pa.Table, change: Callable[[pa.Array], pa.Array]) -> tuple[pa.Table, list[str]]:
    """Change the risky headers and cells, and name the columns that had any."""
    headers = pa.array(table.column_names, pa.string())
    changed = []
    for i, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
        values = [chunk.dictionary for chunk in column.chunks] if pa.types.is_dictionary(column.type) else [column]
        if any(is_text(value) and _has_risky(value) for value in values):
            text = column.cast(pa.string())
            table = table.set_column(i, name, pc.if_else(_risky(text), change(text), text))
            changed.append(name)
    if not _has_risky(headers):
        return table, changed
    renamed = table.rename_columns(pc.if_else(_risky(headers), change(headers), headers).to_pylist())
    return renamed, [*pc.filter(headers, _risky(headers)).to_pylist(), *changed]


def neutralise(table: pa.Table, findings: Findings) -> pa.Table:
    table, changed = _change(table, lambda text: pc.binary_join_element_wise("'", text, ""))
    advice = "Parquet output and Population.read leave it as it was."
    findings.extend(Finding("warning", f"{PROBLEM}, in column {name!r}", advice) for name in changed)
    return table


def restore(table: pa.Table) -> pa.Table:
    return _change(table, lambda text: pc.replace_substring_regex(text, "^'", "", max_replacements=1))[0]


def as_arrow(table: pa.Table | pd.DataFrame | Copies | Piece) -> pa.Table:
    if isinstance(table, Copies | Piece):
        return table.table()
    if isinstance(table, pa.Table):
        return table
    columns = {str(name): for_output(table[name]) for name in table}
    with suppress(pa.ArrowException, TypeError, ValueError, OverflowError):
        schema = pa.Schema.from_pandas(table, preserve_index=False)  # whose metadata restores pandas' own types
        if schema.types == [column.type for column in columns.values()]:
            return pa.table(columns, metadata=schema.metadata)
    return pa.table(columns)


def flattened(table: pa.Table) -> pa.Table:
    """Write out as text the columns that CSV has no form for."""
    for i, column in enumerate(table.columns):
        if _needs_spelling(column.type):
            table = table.set_column(i, table.column_names[i], spelt_out(column.to_pandas()))
    return table


def _needs_spelling(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return is_compound(kind) or is_binary(kind) or pa.types.is_duration(kind) or pa.types.is_float16(kind)


def kinds_of(schema: pa.Schema) -> Kinds:
    """Return the types that CSV does not record. Any other is plain from the values."""
    kinds = {}
    for field in schema:
        kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
        if _needs_spelling(kind) or kind in TEXT_TYPES:
            kinds[field.name] = "string"
        elif pa.types.is_integer(kind):
            kinds[field.name] = "uint64" if kind == pa.uint64() else "int64"
        elif pa.types.is_floating(kind) or pa.types.is_boolean(kind):
            kinds[field.name] = "double" if pa.types.is_floating(kind) else "bool"
    return kinds


def read_csv(path: Path, kinds: Kinds, lines: tuple[int, int] | None, names: list[str] | None) -> pa.Table:
    """Read the bytes from one of the ``lines`` to the other, or all, and at least these columns.

    A repeated name gets ".1", as pandas reads it. A header may have an apostrophe before its name.
    """
    with path.open("rb") as stream:
        header = read_header(stream)
        stream.seek(lines[0] if lines else len(header))
        content = header + stream.read(lines[1] - lines[0] if lines else -1)
    parse = pyarrow.csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False)
    spelt = pyarrow.csv.read_csv(pa.py_buffer(header), parse_options=parse).column_names
    spelt = [f"{name}.1" if name in spelt[:i] else name for i, name in enumerate(spelt)]
    convert = pyarrow.csv.ConvertOptions(
        column_types={f"'{name}": kind for name, kind in kinds.items()} | dict(kinds),
        include_columns=[name for name in spelt if names is None or name in names or name[1:] in names],
        null_values=[""],
        strings_can_be_null=True,
        quoted_strings_can_be_null=False,
    )
    named = pyarrow.csv.ReadOptions(column_names=spelt, skip_rows_after_names=1)
    return pyarrow.csv.read_csv(pa.py_buffer(content), named, parse, convert)


def read_header(stream: BinaryIO) -> bytes:
    header = stream.readline()
    while header.count(b'"') % 2 and (more := stream.readline()):  # a line break within a column's name
        header += more
    return header


def write_parquet(table: pa.Table, path: Path | pa.NativeFile, *, one_group: bool = False) -> None:
    # Delta encoding packs whole numbers about as well as a dictionary does, without a hash look-up for each.
    whole = [name for name in table.column_names if _is_narrow(table[name])]
    # Without statistics, fastparquet expects gaps in whole numbers and reads them as floats.
    pyarrow.parquet.write_table(
        table,
        path,
        use_dictionary=[name for name in table.column_names if name not in whole],
        column_encoding=dict.fromkeys(whole, "DELTA_BINARY_PACKED"),
        write_statistics=[
            field.name for field in table.schema if pa.types.is_integer(field.type) and not table[field.name].null_count
        ],
        row_group_size=max(len(table), 1) if one_group else None,
        write_batch_size=16384,
        data_page_version="1.0",  # fastparquet misreads steps in pages of the later version
    )


def _is_narrow(column: pa.ChunkedArray) -> bool:
    if not pa.types.is_integer(column.type):
        return False
    if column.type == pa.int64() and column.num_chunks == 1 and column.null_count < len(column):
        # numpy is quicker, but also sees what lies under the gaps, so can only say yes
        numbers = without_gaps(column.chunk(0)).to_numpy()
        if int(numbers.max()) - int(numbers.min()) < WIDEST_DELTA:
            return True
    ends = pc.min_max(column).as_py()
    return ends["min"] is not None and ends["max"] - ends["min"] < WIDEST_DELTA


def read_parquet_part(path: Path) -> pa.Table:
    """Unlike ``read_table``, this takes no column from a folder's name."""
    with open_parquet(path) as file:
        return file.read()
