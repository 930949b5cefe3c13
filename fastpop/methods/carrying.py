"""What the methods share that add columns to a population: loading it, and carrying its own columns through."""

from collections.abc import Mapping

import pyarrow as pa

from fastpop.arrays import Array, Codes
from fastpop.errors import refuse_each
from fastpop.tables.columns import for_output, is_text
from fastpop.tables.inputs import Nested, TableSource
from fastpop.tables.labels.encoding import find_rows
from fastpop.tables.output import gather
from fastpop.tables.table import Table, row_name

Columns = dict[str, pa.Array]


def project_of(source: TableSource | None) -> Nested | None:
    given = source.get("file") if isinstance(source, Mapping) else source
    return given if isinstance(given, Nested) else None


def columns_of(table: Table) -> Columns:
    return {str(header): for_output(table.frame[header]) for header in table.frame.columns}


def take(values: pa.Array, rows: Array | pa.Array) -> pa.Array:
    """Each row is taken about once, so text gains nothing from a dictionary."""
    return values.take(rows) if is_text(values) else gather(values, rows)


def take_or_null(columns: Columns, rows: Codes) -> Columns:
    """A row of -1 has no values."""
    indices = pa.array(rows, mask=rows < 0)
    return {name: take(values, indices) for name, values in columns.items()}


def household_rows(households: Table, persons: Table, household_id: str) -> Codes:
    """Return the row of each person's household; -1 for one who has none, as other methods may leave them."""
    column = persons.column(household_id)
    household_of = find_rows(households.column(household_id), column)
    refuse_each(
        f"{persons.name} has persons whose {household_id} is not in {households.name}",
        "Add the households, or remove the persons.",
        (household_of < 0) & column.notna().to_numpy(),
        lambda row: f"{column.iloc[row]} in {row_name(row)}",
    )
    return household_of
