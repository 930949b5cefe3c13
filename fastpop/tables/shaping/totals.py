"""Leaves out the rows of a table of counts that are totals. That takes two signs; one raises a doubt."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Flags, Floats
from fastpop.errors import InputError, refuse_each
from fastpop.tables.labels.band_labels import read_band
from fastpop.tables.labels.bands import MOST_BANDS, find_by_spelling
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, find_loosely, recode
from fastpop.tables.readings import as_toml, named, totals_key
from fastpop.tables.shaping import nesting
from fastpop.tables.shaping.sums import (
    COARSER,
    SPANS,
    STRAY,
    SUM,
    SUM_AGAIN,
    UNLISTED,
    WORDED,
    Agreement,
    Figures,
    rounding,
    spans,
    strays,
    worded,
)
from fastpop.tables.table import Table

AS_TOTALS = "that are totals"
MOST_SUSPECTS = 200  # that are compared one by one; more are a level of zones, and are compared as one
MOST_CODES = 120  # a column of whole numbers with more distinct ones in its first rows holds figures, not labels
FIRST_ROWS = 1000
MANY_SUMS = 6  # so many different sums that all come out are beyond chance, however small each is


class CountTable(NamedTuple):
    """A table of counts, and what its user knows of it."""

    table: Table
    counts: Sequence[str]
    zone: str | None = None
    categories: Mapping[str, Labels | None] = {}  # label columns, each with the labels that the sample has, if known
    beside: Sequence[str] = ()  # coarser zones and margins of error


class LabelColumn:
    """One column of labels, and the signs that each label shows of being a total."""

    def __init__(self, table: Table, header: str, counts: Floats, others: Sequence[str]) -> None:
        """``others`` are the table's other columns of labels."""
        self.table = table
        self.header = header
        self.others = others
        self.codes, self.labels = Labels.encode(table.frame[header])
        self.figures = Figures(self.codes, len(self.labels), counts)
        self.signs: dict[str, Flags] = {}
        self.is_stated = self.none()  # the user has said that it is a zone or a category
        self.is_plain_word = self.none()  # it can hardly mean anything but a total
        self.is_doubtful = self.none()  # its one sign is worth a doubt

    def none(self) -> Flags:
        return np.zeros(len(self.labels), bool)

    def mark(self, sign: str, labels: Array | int) -> None:
        self.signs.setdefault(sign, self.none())[labels] = True

    @property
    def weight(self) -> Codes:
        """How many signs each label shows."""
        return np.asarray(sum(self.signs.values(), np.zeros(len(self.labels), np.int32)))

    @cached_property
    def _cell_of(self) -> Codes:
        """Number the rows by the other columns, but for those that only name this one's labels again."""
        columns = [Labels.encode(self.table.frame[header])[0] + 1 for header in self.others]
        distinct = [
            codes for codes in columns if len(number_alike([codes, self.codes + 1], len(codes))[1]) > len(self.labels)
        ]
        return number_alike(distinct, len(self.codes))[0]

    def test_words(self, also_worded: Flags | None = None) -> None:
        is_worded, self.is_plain_word = worded(self.labels)
        self.is_plain_word |= False if also_worded is None else also_worded
        self.mark(WORDED, is_worded | self.is_plain_word)
        sizes = self.figures.sizes
        self.is_doubtful |= self.is_plain_word | (
            is_worded & (2 * sizes >= sizes[~self.is_plain_word].sum()) & (sizes > 0)
        )

    def test_sums(self) -> None:
        """Hold each label that shows a sign against the rest, then look for sums among those."""
        figures = self.figures
        unsuspected = self.weight == 0
        for code in np.flatnonzero((self.weight > 0) & ~self.signs.get(SUM, self.none()))[:MOST_SUSPECTS].tolist():
            rest = self._may_be_parts() & (np.arange(len(unsuspected)) != code)
            if self._is_sum_of(code, unsuspected) or ((rest != unsuspected).any() and self._is_sum_of(code, rest)):
                self.mark(SUM, code)
        if (
            np.count_nonzero(self.weight == 1) > MOST_SUSPECTS
            and figures.compare(self.weight == 1, unsuspected).comes_out
        ):
            self.mark(SUM, self.weight == 1)

        rest = self._may_be_parts()
        is_sum, telling = nesting.by_order(figures, rest)
        self.mark(SUM, is_sum)
        self.is_doubtful |= is_sum
        if telling + (self.weight > 1)[self.signs.get(COARSER, self.none())].any() > 1:
            self.mark(SUM_AGAIN, is_sum)
        elif rest.sum() > 2:
            self._test_each_cell(int(np.where(rest, figures.sizes, -1).argmax()), rest)

    def _may_be_parts(self) -> Flags:
        """Mark the labels that show no sign, or only a weak one, as a town called Alle does."""
        is_weak = self.signs.get(STRAY, self.none()) | (self.signs[WORDED] & ~self.is_plain_word)
        return np.asarray((self.weight == 0) | ((self.weight == 1) & is_weak))

    def _is_sum_of(self, code: int, rest: Flags) -> bool:
        """A plain word such as "Total" needs only a sum that comes out. A weaker sign needs one of several parts."""
        run = self.figures.run_beside(code, rest)
        whole = self.figures.compare([code], rest)
        if self.is_plain_word[code]:
            return whole.comes_out or run.is_exact or run.is_telling or bool(self._agreeing_cells(code, rest))
        is_exact = whole.is_exact and whole.parts > 1
        is_telling = whole.is_telling or run.is_telling
        return is_exact or is_telling or (rest.sum() > 1 and len(self._agreeing_cells(code, rest)) > 1)

    def _agreeing_cells(self, code: int, parts: Flags) -> list[Agreement]:
        return self.figures.cells_that_agree(code, parts, self._cell_of)

    def _test_each_cell(self, largest: int, rest: Flags) -> None:
        parts = rest & (np.arange(len(rest)) != largest)
        if self.figures.compare([largest], parts).parts > 1:
            cells = self._agreeing_cells(largest, parts)
            if sum(cell.is_telling for cell in cells) > 1 or sum(cell.is_exact for cell in cells) >= MANY_SUMS:
                self.mark(SUM, largest)
                self.mark(SUM_AGAIN, largest)

    def totals(self) -> Flags:
        is_total = (self.weight > 1) & ~self.is_stated
        return self.none() if is_total.all() else is_total

    def doubts(self) -> Flags:
        """What the user stated wins, but two signs against it are still worth a word."""
        return np.asarray(~self.totals() & np.where(self.is_stated, self.weight > 1, self.is_doubtful))

    def describe(self, marked: Flags) -> tuple[list[str], str]:
        """Return the marked labels, and a sentence on them and their signs."""
        labels = self.labels.text.filter(marked).to_pylist()
        reasons = [sign for sign, shown in self.signs.items() if (shown & marked).any()]
        return labels, f"{named(labels)} in column {self.header!r} ({'; '.join(reasons)})"

    def record_guess(self) -> None:
        if (is_total := self.totals()).any():
            self.table.reading.guess_totals(*self.describe(is_total))

    def record_doubt(self, marked: Flags) -> None:
        if marked.any():
            labels, described = self.describe(marked)
            reading = self.table.reading
            answers = {
                "so": f"give the table {totals_key([*reading.totals, *labels])}",
                "not": f"give it {totals_key(reading.totals)}",
            }
            reading.doubt(f"this is counted, but may be a total: {described}", answers)


def without_labels(table: Table, labels: Sequence[str], counts: Sequence[str] = ("count",)) -> Table:
    """Leave out the rows that the user calls totals.

    A label is looked for among the text and in the first column, and failing that in the other columns of codes.
    """
    wanted = Labels.of(list(labels))
    is_total = np.zeros(len(table), bool)
    seen = np.zeros(len(wanted), bool)
    headers = table.headers if len(wanted) else []
    of_text = [header for i, header in enumerate(headers) if i == 0 or table.column(header).dtype.kind not in "biuf"]
    of_codes = [header for header in table.others([*counts, *of_text]) if header in headers[:-1]]
    for header in (*of_text, *of_codes):
        codes, present = Labels.encode(table.column(header))
        found = recode(codes, wanted.find(present))
        if header in of_codes:
            found[np.append(seen, True)[found]] = -1
        is_total |= found >= 0
        seen[found[found >= 0]] = True
    refuse_each(f"{table.name}: totals names a label that it lacks", "Correct it.", ~seen, lambda i: repr(wanted[i]))
    table.reading.totals += labels
    return replace(table.only(~is_total, AS_TOTALS), stated=table.stated._replace(totals=True))


def without_totals(
    tables: Sequence[CountTable], listed: Mapping[str, Labels] | None = None
) -> tuple[list[Table], dict[str, list[str]]]:
    """Also return, by zone column, the zones that are totals. One table's finding holds for the others.

    ``listed`` has the zones of each level of the geography.
    """
    trimmed = []
    zone_columns: list[tuple[str, LabelColumn]] = []
    for counted in tables:
        table = counted.table
        if not table.stated.totals and len(table) > 1 and all(table.find(name) is not None for name in counted.counts):
            with suppress(InputError):  # bad counts are reported by whoever uses them
                table = without_total_categories(counted)
                if counted.zone and table.find(counted.zone) is not None:
                    zone_columns.append((counted.zone, _examine_zones(counted._replace(table=table))))
        trimmed.append(table)

    zones: dict[str, list[str]] = {}
    for table, _, zone, *_ in tables:
        if zone and table.stated.totals:
            zones.setdefault(zone, []).extend(table.reading.totals)
    for level, column in zone_columns:
        peers = [other.labels for name, other in zone_columns if name == level and other is not column]
        _hold_against(column, (listed or {}).get(level), peers)
        column.record_guess()
        zones.setdefault(level, []).extend(column.labels.text.filter(column.totals()).to_pylist())
    for level, column in zone_columns:
        if (is_doubtful := column.doubts()).any():
            column.record_doubt(is_doubtful & (Labels.of(zones[level]).find(column.labels) < 0))
    return [without_zones(table, zones) for table in trimmed], zones


def counts_without_totals(tables: Iterable[Table], zone: str | None) -> list[Table]:
    """For long tables whose figures are in ``count``."""
    return without_totals([CountTable(table, ["count"], zone) for table in tables])[0]


def without_zones(table: Table, zones: Mapping[str, list[str]]) -> Table:
    for column, totals in zones.items():
        if totals and table.find(column) is not None and not table.stated.totals:
            codes, labels = Labels.encode(table.column(column))
            table = table.only(recode(codes, Labels.of(totals).find(labels)) < 0, AS_TOTALS)
    return table


def _counts(counted: CountTable) -> Floats:
    counts = np.array([counted.table.figures(name) for name in counted.counts])
    if (counts < 0).any() or (counts > np.finfo(np.float32).max).any():
        raise InputError("Such figures have no totals to look for.")
    return counts


def _label_columns(counted: CountTable) -> list[str]:
    """Return the columns beside the zone that tell a long table's rows apart. A wide table has none."""
    table = counted.table
    if len(counted.counts) > 1 and counted.zone:
        return []
    used = {table.find(name) for name in counted.categories}

    def holds_labels(header: str) -> bool:
        column = table.frame[header]
        if column.dtype.kind in "biu":
            return header in used or column[:FIRST_ROWS].nunique() <= min(MOST_CODES, len(column) // 2 + 2)
        return column.dtype.kind != "f"

    if counted.zone and table.find(counted.zone) and not used and _is_unique(table.column(counted.zone)):
        return []
    return list(filter(holds_labels, table.others([*counted.counts, *counted.beside, *filter(None, [counted.zone])])))


def _is_unique(column: pd.Series) -> bool:
    return len(Labels.encode(column[:FIRST_ROWS])[1]) == min(len(column), FIRST_ROWS) and len(
        Labels.encode(column)[1]
    ) == len(column)


def without_total_categories(counted: CountTable, *, doubts: bool = True) -> Table:
    table = counted.table
    known = {table.find(name): labels for name, labels in counted.categories.items()}
    headers = _label_columns(counted)
    zone = [table.header(counted.zone)] if counted.zone and table.find(counted.zone) else []
    counts = _counts(counted) if headers else np.empty(0)
    for header in headers:
        column = LabelColumn(table, header, counts, [*zone, *(other for other in headers if other != header)])
        if len(column.labels) < 2 or (zone and _describes_zones(column, zone[0])):
            continue
        _examine_categories(column, known.get(header))
        column.record_guess()
        if doubts:
            column.record_doubt(column.doubts() & ~column.is_stated)
        if (is_total := column.totals()).any():
            is_kept = ~np.append(is_total, False)[column.codes]
            table, counts = table.only(is_kept, AS_TOTALS), counts[:, is_kept]
    return table


def _describes_zones(column: LabelColumn, zone: str) -> bool:
    """Tell whether a column has one label for each zone, such as its name or its kind."""
    codes, labels = Labels.encode(column.table.frame[zone])
    label_of = np.zeros(len(labels) + 1, np.int32)
    label_of[codes] = column.codes
    return np.array_equal(label_of[codes], column.codes)


def _examine_categories(column: LabelColumn, sampled: Labels | None) -> None:
    labels = column.labels
    figures = column.figures
    column.test_words()
    is_stray = strays(column.header, labels, figures)
    if sampled is not None:
        found = find_by_spelling(labels, sampled)
        column.is_stated = np.isin(np.arange(len(labels)), found) | (find_loosely(sampled, labels) >= 0)
        if np.isnan(sampled.numbers).all() and (found >= 0).all():  # or else a label may be a value, misspelt
            is_stray |= ~column.is_stated
    spanned = spans(labels)
    is_stray[list(spanned)] = False
    column.mark(STRAY, is_stray)
    for code, parts in spanned.items():
        column.mark(SPANS, code)
        column.is_stated[code] &= not column.is_stated[parts].all()  # a number that is also a band's name
        if figures.compare([code], parts).comes_out:
            column.mark(SUM, code)
    column.test_sums()
    if len(labels) <= MOST_BANDS:  # that one of several bands is as large as the rest is nothing to doubt
        column.is_doubtful &= [read_band(text) is None for text in labels.text.to_pylist()]


def _examine_zones(counted: CountTable) -> LabelColumn:
    table = counted.table
    zone = table.header(str(counted.zone))
    column = LabelColumn(table, zone, _counts(counted), _label_columns(counted))
    if len(column.labels) < 2:
        return column
    a_row = np.zeros(len(column.labels) + 1, np.int64)
    a_row[column.codes] = np.arange(len(table))
    kinds = []
    has_worded_name = column.none()
    for header in table.others([zone, *counted.counts, *counted.categories]):
        cells = table.frame[header]
        is_code = cells.dtype.kind in "iu" and cells[:FIRST_ROWS].nunique() <= nesting.MOST_LEVELS
        if is_code or cells.dtype.kind not in "biuf":
            codes, labels = Labels.encode(cells)
            by_zone = codes[a_row[:-1]]
            if np.array_equal(np.append(by_zone, -1)[column.codes], codes) and len(labels) > 1:
                kinds += [] if header in map(table.find, counted.beside) else [by_zone]
                has_worded_name |= np.append(worded(labels)[1], False)[by_zone]
    column.test_words(has_worded_name)
    levels = list(nesting.by_codes(column.labels, column.figures))
    is_leaf = ~np.any([column.none(), *(level.zones for level in levels)], axis=0)
    for level in (*levels, *nesting.by_kinds(column.labels, kinds, column.figures, is_leaf)):
        column.mark(COARSER, level.zones & level.is_coarser)
        column.mark(SUM, level.zones & level.comes_out)
        column.is_doubtful |= level.zones
    column.test_sums()
    return column


def _hold_against(column: LabelColumn, listed: Labels | None, peers: Sequence[Labels]) -> None:
    """A zone that the geography lists is a zone. That it lacks one is a second sign, as is that other tables do."""
    suspects = np.flatnonzero(column.weight > 0)
    lists = peers if listed is None else [listed]
    if len(suspects) and lists:
        is_listed = np.array([find_by_spelling(zones, column.labels.take(suspects)) >= 0 for zones in lists])
        column.is_stated[suspects] = is_listed.all(axis=0) & (listed is not None)
        column.mark(UNLISTED, suspects[~is_listed.all(axis=0) & column.is_doubtful[suspects]])


def without_row_of_sums(table: Table) -> Table:
    """For a table of which nothing is known: a first or last row that most of its columns of numbers add up to."""
    frame = table.frame
    numeric = [header for header in frame.columns if frame[header].dtype.kind in "iuf"]
    names = table.others(numeric)
    if table.stated.totals or len(frame) < 3 or not numeric or not names:
        return table
    sums = frame[numeric].sum().to_numpy(float)
    for row in (0, len(frame) - 1):
        ends = frame[numeric].iloc[row].to_numpy(float, na_value=np.nan)
        is_near = (ends > 0) & (np.abs(sums - 2 * ends) <= rounding(np.abs(ends), 1, len(frame)))
        summed = [header for header, near in zip(numeric, is_near, strict=True) if near]
        zone = next((header for header in names if _is_unique(frame[header])), None) if summed else None
        if zone is not None and 2 * len(summed) >= len(numeric):
            with suppress(InputError):
                column = _examine_zones(CountTable(table, summed, zone))
                column.is_stated = np.arange(len(column.labels)) != column.codes[row]
                column.record_guess()
                return table.only(~np.append(column.totals(), False)[column.codes], AS_TOTALS)
    return table


def doubt_last_record(table: Table) -> None:
    """A list of records loses no row to a guess. One that ends in a row headed "Total" is worth a doubt, though."""
    if len(table) > 2 and len(table.headers) > 1 and not table.stated.totals:
        first = table.headers[0]
        label = table.last_value(first)
        is_worded = isinstance(label, str) and worded(Labels.of([label]))[1][0]
        if is_worded and (table.column(first) == label).sum() == 1:
            answers = {"it is a total": f"give the table totals = {as_toml([label])}", "not": "give it totals = []"}
            table.reading.doubt(f"the last row is used as a record, but is headed {label!r}", answers)
