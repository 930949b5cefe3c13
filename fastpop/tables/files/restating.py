"""``rename``, ``relabel`` and ``missing``: what the user says that a table's headers and cells stand for."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.tables.columns import is_text
from fastpop.tables.files.options import Shaping, Wanted, listed
from fastpop.tables.labels.encoding import Labels, recode
from fastpop.tables.readings import Reading, as_toml, named
from fastpop.tables.table import Table, fold, require_distinct_headers, require_header

Relabelling = dict[str, str]


def plan_relabelling(
    options: Shaping, values: Mapping[str, pa.Array], wanted: Wanted, reading: Reading
) -> dict[str, Relabelling]:
    """Return the new labels of each column, given the distinct ``values`` of each as text.

    An entry that names no column is for every column that has its label. Codes such as 1 and 2 are the exception: if
    they are all that one column has, they are its codes, and a zone or a count of 1 is not meant.
    """
    everywhere = {old: new for old, new in options.relabel.items() if isinstance(new, str)}
    plan = {}
    covered = []
    for name, present in values.items() if everywhere else ():
        is_listed = pc.is_in(present.drop_null(), pa.array(list(everywhere), present.type))
        if olds := present.drop_null().filter(is_listed).to_pylist():
            plan[name] = {old: everywhere[old] for old in olds}
            covered += [name] if pc.all(is_listed).as_py() else []
    spared = set(map(fold, [*wanted.keys, "count"]))
    if meant := [name for name in covered if fold(name) not in spared]:
        _confine(plan, meant, [name for name in plan if fold(name) in spared], covered, reading)
    for name, labels in options.relabel.items():
        if not isinstance(labels, str) and not _is_made_by_melt(name, options):
            header = require_header(name, values, reading.table, "relabel")
            plan[header] = plan.get(header, {}) | labels
    return plan


def _confine(
    plan: dict[str, Relabelling], meant: list[str], spared: list[str], covered: list[str], reading: Reading
) -> None:
    """Keep the codes of the ``meant`` columns out of the ``spared`` ones, and doubt them in any others."""
    codes = {old for name in meant for old, new in plan[name].items() if _is_code(old) and new and not _is_code(new)}
    confirming = f"relabel = {as_toml({name: plan[name] for name in meant})}"
    for name in [name for name in plan if name not in meant and codes & set(plan[name])]:
        both = f"relabel = {as_toml({column: plan[column] for column in (*meant, name)})}"
        answers = {f"it is for {named(meant)} alone": f"give the table {confirming}", "not": f"give it {both}"}
        if name not in spared:
            reading.doubt(f"relabel also changes a part of column {name!r}", answers)
            continue
        plan[name] = {old: new for old, new in plan[name].items() if old not in codes}
        what = f"relabel is taken to be for column {named(meant)}, and leaves the same codes in column {name!r}"
        if name in covered:
            reading.doubt(what, answers)
        else:
            reading.guess(what, confirming, both)


def _is_code(text: str) -> bool:
    return text.lstrip("-").isdecimal()


def _is_made_by_melt(name: str, options: Shaping) -> bool:
    made = [*listed(options.melt.rows), *listed(options.melt.columns)] if options.melt else []
    return fold(name) in map(fold, made)


def relabelled(values: pa.Array, labels: Relabelling, column: str, reading: Reading) -> pa.Array:
    """Relabel a column's distinct values. An empty label is no value."""
    if not labels:
        return values
    old, new = (pa.array(list(side), values.type) for side in (labels, labels.values()))
    encoded = pc.dictionary_encode(values)
    found = Labels(old).find(Labels(encoded.dictionary))  # in which 1 is the code 01 too
    changed = pc.coalesce(new.take(pa.array(found, mask=found < 0)).take(encoded.indices), values)
    changed = pc.if_else(pc.equal(changed, ""), None, changed)
    if pc.count_distinct(changed).as_py() < pc.count_distinct(values.filter(changed.is_valid())).as_py():
        reading.merged.append(column)
    return changed


def relabelled_column(column: pd.Series, labels: Relabelling, reading: Reading) -> pd.Series:
    codes, present = Labels.encode(column)
    changed = relabelled(present.text, labels, str(column.name), reading)
    if changed.equals(present.text):
        return column
    numbers = Labels(changed.drop_null()).numbers
    if column.dtype.kind in "iuf" and not np.isnan(numbers).any():
        return _as_numbers(np.append(Labels(changed).numbers, np.nan)[codes], column)
    return changed.take(pa.array(codes, mask=codes < 0)).to_pandas().set_axis(column.index)


def _as_numbers(values: np.ndarray, like: pd.Series) -> pd.Series:
    column = pd.Series(values, like.index)
    return column.astype("Int64" if column.hasnans else "int64") if (column.dropna() % 1 == 0).all() else column


def restated(table: Table, options: Shaping, wanted: Wanted) -> Table:
    """Apply all three keys to a table that has its own types. Its numbers are relabelled only if all of them are."""
    if options.rename:
        new_names = {table.header(old): new for old, new in options.rename.items()}
        headers = [new_names.get(header, header) for header in table.headers]
        require_distinct_headers(headers, table.name)
        table = table.with_headers(headers)
    if options.relabel:
        values = {name: _labels_of(table.column(name), options) for name in table.headers}
        for name, labels in plan_relabelling(options, values, wanted, table.reading).items():
            table = table.with_column(name, relabelled_column(table.column(name), labels, table.reading))
    return without_marks(table, options, wanted)


def _labels_of(column: pd.Series, options: Shaping) -> pa.Array:
    is_numeric = pd.api.types.is_numeric_dtype(column)
    if is_numeric and column.nunique() > len(options.relabel):
        return pa.array([], pa.string())
    text = Labels.encode(column)[1].text
    return text[:0] if is_numeric and not set(text.to_pylist()) <= set(options.relabel) else text


def without_marks(table: Table, options: Shaping, wanted: Wanted) -> Table:
    """Empty the cells that ``missing`` lists. Unless it names a column, it is for those that otherwise hold numbers."""
    if isinstance(options.missing, dict):
        headers = [require_header(column, table.headers, table.name, "missing") for column in options.missing]
    else:
        headers = table.others(wanted.text) if options.missing else []
    for header in headers:
        column = table.narrow(header).values
        marks = Labels.of(options.marks_of(header) or [])
        if column.dtype.kind in "iuf":
            is_mark = np.isin(column.to_numpy(np.float64, na_value=np.nan), marks.numbers)
        else:
            codes, labels = Labels.encode(column)
            found = marks.find(labels)
            is_for_it = isinstance(options.missing, dict) or not np.isnan(labels.numbers[found < 0]).any()
            is_mark = (recode(codes, found) >= 0) & (is_for_it and is_text(labels.values))
        if is_mark.any():
            column = column.astype("Int64") if column.dtype.kind in "iu" else column
            table = table.with_column(header, column.mask(is_mark))
    return table
