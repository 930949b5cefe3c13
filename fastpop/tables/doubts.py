"""Doubts on figures that can be read, but may not mean what they seem to."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from fastpop.arrays import Array, Codes, Floats
from fastpop.tables.labels.band_labels import read_band
from fastpop.tables.labels.bands import MOST_BANDS
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.labels.sexes import are_sexes
from fastpop.tables.readings import as_toml, named
from fastpop.tables.table import Table, fold

# Columns whose rows are not parts of one whole: they give the same persons again, or zones that only share a code.
_NO_PARTS = re.compile(r"years?|date|time|periode?n?|time_period|ref_date|jaar|jahr|ann[ée]e|measures?|scenario")
_PLACES = re.compile(r"(state|county|region|district|province|municipality|country)(fp|_?id|_?code|_?name)?")
_YEAR = re.compile(r"(19|20)\d\d(\D.*)?")
# Surveys write these for "not known" and "does not apply".
_NEGATIVE_CODE = re.compile(r"-([1-9]|9+[0-8]|([6-9])\2+|([2-5])\3{5,})")
_POSITIVE_CODE = re.compile(r"9{2,}[6-9]?|9[78]|8{3,}|7{3,}")
CODE_GAP = 2.5  # a code is at least this many times the largest true value. A top code, such as age 99, is not
OLDEST_AGE = 120  # a number up to this is a code only beside far smaller ones, as in a household's size
SMALL_CODE_GAP = 8.0


def splitting_columns(table: Table, cell_of: Array, used: Sequence[str], parts: Collection[str]) -> bool:
    """Record what tells apart the rows that fall in one cell, and doubt that they add up unless that is plain.

    ``used`` columns have a part already. ``parts`` are known to divide the population, as those of the sample do.
    Return False if the table simply gives a count twice.
    """
    cell_of, examples = number_alike([cell_of], len(table))
    if len(examples) == len(table):
        return True
    columns = {header: Labels.encode(table.frame[header]) for header in table.others(used)}
    is_zonal = any(map(table.find, used[:1]))
    is_plain = {header: _are_parts(table, header, labels, parts, is_zonal) for header, (_, labels) in columns.items()}
    doubted = []
    for header in sorted(columns, key=lambda header: (not is_plain[header], len(columns[header][1]))):
        finer, finer_examples = number_alike([cell_of, columns[header][0] + 1], len(table))
        if len(finer_examples) > len(examples):
            table.reading.added.append(str(header))
            doubted += [] if is_plain[header] else [header]
            cell_of, examples = finer, finer_examples
    for header in doubted:
        _doubt_split(table, header, columns[header][1], doubted)
    is_merged = any(fold(name) in map(fold, used) for name in table.reading.merged)
    if len(examples) == len(table) or table.stated.adds_repeats or is_merged:
        return True
    if columns:  # the table may be cut from a larger one, whose other columns told these rows apart
        answers = {"that is meant": "give the table sum_over = []", "not": "keep one row for each cell"}
        table.reading.doubt("some rows are alike in all but their counts, and are added together", answers)
    return bool(columns)


def _are_parts(table: Table, header: str, labels: Labels, parts: Collection[str], is_zonal: bool) -> bool:
    name = fold(header)
    if name in table.stated.summed:
        return True
    texts = labels.text.to_pylist() if len(labels) <= MOST_BANDS else ["an identifier"]
    if _NO_PARTS.fullmatch(name) or all(map(_YEAR.fullmatch, texts)) or (is_zonal and _PLACES.fullmatch(name)):
        return False
    if len(texts) <= 3 and are_sexes(name, labels):
        return len(texts) <= 2 or name in map(fold, parts)
    bands = sorted(filter(None, map(read_band, texts)))
    follow = len(bands) == len(texts) and all(high < low for (_, high), (low, _) in zip(bands, bands[1:], strict=False))
    return name in map(fold, parts) or (follow and bool(np.isnan(labels.numbers).any()))


def _doubt_split(table: Table, header: str, labels: Labels, doubted: Sequence[str]) -> None:
    column = header if str(header).isidentifier() else f"`{header}`"
    last = labels.take(labels.order()[-1:])
    value = last[0] if table.frame[header].dtype.kind in "biuf" else repr(last[0])
    answers = {
        "only one is meant": f"give the table where = {as_toml(f'{column} == {value}')}, or the like",
        "they are parts of one whole": f"give it sum_over = {as_toml(list(map(str, doubted)))}",
    }
    if _PLACES.fullmatch(fold(header)):
        answers["zones in several of them share a code"] = "join the two columns with derive"
    what = f"column {header!r} splits a cell into several rows, which are added together"
    table.reading.doubt(f"{what}: it has {named(labels.text[:MOST_BANDS].to_pylist())}", answers)


def doubt_marks(table: Table, columns: Sequence[str]) -> None:
    """Doubt counts such as 1.250, unless another of these columns shows that they have decimals."""
    headers = [table.find(name) for name in columns]
    unsure = [header for header in headers if header in table.unsure_marks]
    sure = (table.frame[header] for header in headers if header is not None and header not in unsure)
    if unsure and not any(column.dtype.kind == "f" and (column % 1 > 0).any() for column in sure):
        example = table.unsure_marks[str(unsure[0])]
        mark, other = (".", ",") if "." in example else (",", ".")
        table.reading.doubt(
            f"column {unsure[0]!r} has {example}, which is read with decimals, but three digits follow every {mark!r}",
            {"it marks thousands": f'give the table decimal = "{other}"', "not": f'give it decimal = "{mark}"'},
        )


def doubt_codes(table: Table, name: str, is_counted: Array) -> bool:
    """Doubt values such as -9 and 999 that lie far from a column's others, if the marked rows have any.

    Return whether the column has such values at all.
    """
    header = table.header(name)
    if table.stated.missing is None or fold(header) in table.stated.missing:
        return False
    column = table.narrow(header).values
    if column.dtype.kind not in "iuf" or not (_is_code(column.min()) or _is_code(column.max())):
        return False
    values = table.numbers(header)
    codes = _codes_among(np.unique(values[~np.isnan(values)]))
    if np.isin(values[is_counted], codes).any():
        texts = [f"{code:.0f}" for code in codes]
        others = (table.column(other) for other in table.others([header]))
        is_shared = any(other.dtype.kind in "iuf" and other.isin(codes).any() for other in others)
        marks = as_toml({header: texts} if is_shared else texts)
        table.reading.doubt(
            f"column {header!r} has {', '.join(texts)}, which an open band counts as a value, but may be a code",
            {
                "it stands for no value": f"give the table missing = {marks}",
                "it is a true value": f"give it missing = {as_toml({header: []})}",
            },
        )
    return bool(codes)


def _is_code(value: float) -> bool:
    if not isinstance(value, int | float | np.number) or not np.isfinite(value) or value % 1:
        return False
    return bool((_NEGATIVE_CODE if value < 0 else _POSITIVE_CODE).fullmatch(f"{value:.0f}"))


def _codes_among(values: Floats) -> list[float]:
    """``values`` are distinct, and ascend. A column that has other negative values, such as losses, may have -9 too."""
    negative = values[values < 0].tolist()
    is_run = len(negative) > 2 and negative == list(range(-len(negative), 0))  # a difference, not codes
    low = negative if all(map(_is_code, negative)) and not is_run else []
    end = len(values)
    while end > 1 and values[end - 1] > 0 and _is_code(values[end - 1]):
        end -= 1
    for first in range(end, len(values)):
        gap = SMALL_CODE_GAP if values[first] <= OLDEST_AGE else CODE_GAP
        if values[first] >= gap * max(values[first - 1], 1):
            return low + values[first:].tolist()
    return low if len(low) < len(values) else []


def doubt_codes_in_bands(table: Table, name: str, labels: Labels, band_of: Codes) -> None:
    """``band_of`` is each row's band among ``labels``, or -1."""
    if len(labels) <= MOST_BANDS:
        is_open = np.array([np.isinf(read_band(text) or 0).any() for text in labels.text.to_pylist()], bool)
        doubt_codes(table, name, np.append(is_open, False)[band_of])
