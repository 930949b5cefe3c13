"""Rows of a table of counts that fall in one cell: parts of one whole, or the same persons again."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from fastpop.arrays import Array
from fastpop.tables.expressions.parsing import as_name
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
    column = as_name(str(header))
    last = labels.take(labels.order()[-1:])
    value = last[0] if table.frame[header].dtype.kind in "biuf" else repr(last[0])
    answers = {
        "only one is meant, such as the last": f"give the table where = {as_toml(f'{column} == {value}')}",
        "they are parts of one whole": f"give it sum_over = {as_toml(list(map(str, doubted)))}",
    }
    if _PLACES.fullmatch(fold(header)):
        answers["zones in several of them share a code"] = "join the two columns with derive"
    what = f"column {header!r} splits a cell into several rows, which are added together"
    table.reading.doubt(f"{what}: it has {named(labels.text[:MOST_BANDS].to_pylist())}", answers)
