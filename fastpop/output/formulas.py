"""Keeps a spreadsheet from running text in a CSV file as a formula, by an apostrophe in front of it."""

from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from fastpop.errors import Finding, Findings
from fastpop.tables.columns import is_text
from fastpop.tables.labels.encoding import NUMBER

# Text that already starts so gets a further apostrophe, which makes the change reversible.
FORMULA = r"^'*( *[=+\-@]|[\t\r])"
FIRST_SIGNS = "' =+-@\t\r"  # of all that it matches
PROBLEM = "Text that a spreadsheet would run as a formula has an apostrophe put in front of it in the CSV files"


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
