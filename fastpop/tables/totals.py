"""Leaves out the rows of a table of counts that are totals, told by their labels or by their figures."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.errors import Findings, InputError, refuse_each
from fastpop.tables.band_labels import read_band
from fastpop.tables.columns import is_text
from fastpop.tables.labels import Labels, find_loosely, recode
from fastpop.tables.sums import adds_up, find_sums
from fastpop.tables.table import Table, fold

_WORDS = (
    "total|totals|totaal|totale|totali|totales|totalt|totaux|insgesamt|gesamt|zusammen|summe|ensemble|sum|subtotal|"
    "i alt|yhteensä|ogółem|razem|celkem|spolu|összesen|ukupno|skupaj|kokku|toplam|jumlah|σύνολο|всего|итого|"
    "総数|合計|总计|合计|합계"
)
_EVERYONE = (
    "all( (ages|persons|people|households|categories|usual residents)\\b.*)?|both( sexes)?|ambos sexos|alle|tous"
)
TOTAL_WORD = re.compile(rf"(grand |sub-?)?({_WORDS})([ :,(].*)?|.* (total|totaal|insgesamt):?|{_EVERYONE}")
PREFIX_LENGTH = 3  # of a zone's code, which tells its level in Britain and elsewhere
MOST_SHOWN = 20


class CountTable(NamedTuple):
    """A table of counts, and what its user knows of it."""

    table: Table
    counts: Sequence[str]
    zone: str | None = None
    categories: Mapping[str, Labels | None] = {}  # label columns, each with the labels that it may have, if known
    beside: Sequence[str] = ()  # coarser zones and margins of error


def is_total_word(label: object) -> bool:
    return bool(TOTAL_WORD.fullmatch(fold(label)))


def without_labels(table: Table, labels: Sequence[str]) -> Table:
    """Leave out the rows that the user calls totals."""
    wanted = Labels.of(list(labels))
    is_total = np.zeros(len(table), bool)
    seen = np.zeros(len(wanted), bool)
    for position, header in enumerate(table.frame.columns if len(wanted) else ()):
        if position == 0 or table.frame[header].dtype.kind not in "biuf":
            codes, own = Labels.encode(table.frame[header])
            found = recode(codes, wanted.find(own))
            is_total |= found >= 0
            seen[found[found >= 0]] = True
    refuse_each(f"{table.name}: totals names a label that it lacks", "Correct it.", ~seen, lambda i: repr(wanted[i]))
    return replace(table.only(~is_total, "less its totals"), totals_stated=True)


def without_totals(tables: Sequence[CountTable], findings: Findings) -> tuple[list[Table], dict[str, list[str]]]:
    """Also return, by zone column, the zones that are totals. One table's finding holds for the others."""
    trimmed = []
    zones: dict[str, list[str]] = {}
    for own in tables:
        table = own.table
        if not table.totals_stated and all(table.find(name) is not None for name in own.counts):
            with suppress(InputError):  # bad counts are reported by whoever uses them
                table = without_total_categories(table, own.counts, own.categories, findings)
                if own.zone and table.find(own.zone) is not None:
                    zones.setdefault(own.zone, []).extend(_total_zones(own._replace(table=table), findings))
        trimmed.append(table)
    return [without_zones(table, zones) for table in trimmed], zones


def counts_without_totals(tables: Iterable[Table], zone: str | None, findings: Findings) -> list[Table]:
    """For long tables whose figures are in ``count``."""
    return without_totals([CountTable(table, ["count"], zone) for table in tables], findings)[0]


def without_zones(table: Table, zones: Mapping[str, list[str]]) -> Table:
    for column, totals in zones.items():
        if totals and table.find(column) is not None and not table.totals_stated:
            codes, labels = Labels.encode(table.column(column))
            table = table.only(recode(codes, Labels.of(totals).find(labels)) < 0, "less its totals")
    return table


def without_total_categories(
    table: Table, counts: Sequence[str], known: Mapping[str, Labels | None], findings: Findings
) -> Table:
    """A label is a total by its wording. By its figures, it is one only if it cannot be a category."""
    known = {table.find(name) or name: labels for name, labels in known.items()}
    for header in table.others(counts):
        if table.frame[header].dtype.kind in "biuf":
            continue
        codes, labels = Labels.encode(table.frame[header])
        if len(labels) < 2:
            continue
        allowed = known.get(header)
        is_total = pc.match_substring_regex(pc.utf8_lower(labels.text), f"^({TOTAL_WORD.pattern})$")
        is_total = is_total.to_numpy(zero_copy_only=False).copy()
        if allowed is not None:
            is_total &= find_loosely(allowed, labels) < 0
        if not is_total.any() and len(labels) > 2:
            values = np.nan_to_num(np.column_stack([table.numbers(name) for name in counts])).sum(axis=1)
            sums = np.bincount(codes + 1, values, len(labels) + 1)[1:]
            largest = int(sums.argmax())
            if abs(2 * sums[largest] - sums.sum()) <= math.sqrt(len(table)) and sums[largest] > 0:
                is_total[largest] = _is_no_category(str(header), labels, largest, allowed)
        if is_total.any() and not is_total.all():
            _warn(table, labels.take(np.flatnonzero(is_total)), findings)
            table = table.only(~np.append(is_total, False)[codes], "less its totals")
    return table


def _is_no_category(header: str, labels: Labels, code: int, allowed: Labels | None) -> bool:
    bands = [read_band(text) for text in labels.text.to_pylist()]
    if bands[code] is not None:
        others = [own for i, own in enumerate(bands) if i != code]
        return all(own and bands[code][0] <= max(own[0], 0) and own[1] <= bands[code][1] for own in others)  # type: ignore[index]
    if bands.count(None) == 1:
        return True
    if allowed is not None:
        return np.flatnonzero(find_loosely(allowed, labels) < 0).tolist() == [code]
    return fold(header) == "sex" and len(labels) == 3


def _total_zones(own: CountTable, findings: Findings) -> list[str]:
    table = own.table
    codes, zones = table.labels(str(own.zone))
    values = np.column_stack(
        [np.bincount(codes, np.nan_to_num(table.numbers(name)), len(zones)) for name in own.counts]
    )
    firsts = np.empty(len(zones), np.int64)
    firsts[codes] = np.arange(len(table))
    groupings = [Labels.encode(part.to_pandas())[0] for part in _parts_of_codes(zones)]
    for header in table.others([str(own.zone), *own.counts, *own.categories, *own.beside]):
        if table.frame[header].dtype.kind != "f" and len(table) == len(zones):
            groupings.append(Labels.encode(table.frame[header])[0][firsts])
    sums = find_sums(values.astype(float), groupings)
    if sums is None:
        return []
    totals = zones.take(np.flatnonzero(sums.rows))
    _warn(table, totals, findings, is_left_out=sums.is_sure)
    return totals.text.to_pylist() if sums.is_sure else []


def _parts_of_codes(zones: Labels) -> list[pa.Array]:
    if not is_text(zones.values):
        return [pc.utf8_length(zones.text)]
    return [pc.utf8_length(zones.text), pc.utf8_slice_codeunits(zones.text, 0, PREFIX_LENGTH)]


def without_row_of_sums(table: Table, findings: Findings) -> Table:
    """For a table of which nothing is known: a first or last row that adds up most of its columns of numbers."""
    frame = table.frame
    numeric = [header for header in frame.columns if frame[header].dtype.kind in "iuf"]
    if table.totals_stated or len(frame) < 4 or len(numeric) in (0, frame.shape[1]):
        return table
    for row in (0, len(frame) - 1):
        others = np.arange(len(frame)) != row
        columns = (np.nan_to_num(table.numbers(header)) for header in numeric)
        summed = [own for own in columns if own[row] > 0 and adds_up(own[row : row + 1], own[others, None])]
        sums = find_sums(np.column_stack(summed)) if 2 * len(summed) >= len(numeric) else None
        if sums and sums.is_sure and (sums.rows == ~others).all():
            header = next(own for own in frame.columns if own not in numeric)
            _warn(table, Labels.of([str(frame[header].iloc[row])]), findings)
            return table.only(others, "less its totals")
    return table


def _warn(table: Table, totals: Labels, findings: Findings, *, is_left_out: bool = True) -> None:
    name = table.name.removesuffix(" (less its totals)")
    stated = f"totals = {json.dumps(totals.text.to_pylist(), ensure_ascii=False)}"
    advice = f"To settle it, give the table {stated}, or totals = [] if it has none."
    if len(totals) > MOST_SHOWN:
        advice = "To settle it, keep the other rows with where, or give the table totals = [] if it has none."
    problem = f"{name} has a total, the sum of other rows, which is left out"
    if not is_left_out:
        problem = f"{name} has a row that equals the sum of other rows, and is counted although it may be their total"
    findings.warn_each(problem, advice, np.ones(len(totals)), lambda code: repr(totals[code]))
