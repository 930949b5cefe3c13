"""Long tables of counts: a row for each zone and category, or for each category of a whole nation."""

import json
import math
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats, Ints
from fastpop.errors import InputError, refuse_each
from fastpop.kernels.core.counting import group_rows
from fastpop.limits import require_within
from fastpop.tables.expressions.parsing import as_name
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.band_labels import read_band, written
from fastpop.tables.labels.bands import MOST_BANDS, Bands, has_ranges, match_labels, note_bands
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.codes import are_sexes
from fastpop.tables.labels.encoding import Labels, recode, repeats
from fastpop.tables.readings import as_toml, named
from fastpop.tables.table import Table, fold, row_name

# Columns whose rows are not parts of one whole: they give the same persons again, or zones that only share a code.
_NO_PARTS = re.compile(r"years?|date|time|periode?n?|time_period|ref_date|jaar|jahr|ann[ée]e|measures?|scenario")
_PLACES = re.compile(r"(state|county|region|district|province|municipality|country)(fp|_?id|_?code|_?name)?")
_YEAR = re.compile(r"(19|20)\d\d(\D.*)?")

NEARLY_WHOLE = 1e-9  # a count this near a whole number is off it only by arithmetic
GOLDEN_STEP = (math.sqrt(5) - 1) / 2  # steps of it round a circle cover it most evenly

MAX_CATEGORIES = 1 << 20  # of a grid, each of which has a name and a place in every zone's fit
USUAL_STEP = 5  # the ends of bands are multiples of it
LEAST_STEPS = 4  # fewer round labels may be so by chance
LOWEST = {"age": 0, "size": 1}  # where a band such as "under 5" starts
# The columns by which any table of persons or households may be divided further than a method needs.
USUAL_PARTS = ("sex", "age", "size", "type", "position", "order", "role", "relationship", "children")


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


# Counts with decimals as whole numbers, without bias: each is rounded up as often as its decimals say.
#
# This is systematic sampling of the decimals, from a ``start`` that is drawn from [0, 1).


def round_in_order(values: Array, start: float) -> Ints:
    """Round so that every run of the values keeps its sum to within one."""
    whole, decimals = _split(values)
    return (whole + np.diff(np.floor(np.cumsum(decimals) + start), prepend=0)).astype(np.int64)


def round_to_totals(values: Array, totals: Ints, start: float) -> Ints:
    """Round (zones, categories) so that each zone adds up to its total, which is its sum rounded without bias."""
    whole, running, least, most = _starts_that_reach(values, totals)
    starts = least + (most - least) * ((start + GOLDEN_STEP * np.arange(len(values))[:, None]) % 1)
    wanted = totals - whole.sum(axis=1)
    taken = np.minimum(np.floor(running + starts), wanted[:, None])
    taken[:, -1] = wanted
    return (whole + np.diff(taken, axis=1, prepend=0)).astype(np.int64)


def mean_at_totals(values: Array, totals: Array) -> Floats:
    """Return the mean of ``round_to_totals`` over all starts."""
    whole, running, least, most = _starts_that_reach(values, totals)
    chances = np.clip((most - 1 + running % 1) / np.maximum(most - least, NEARLY_WHOLE), 0, 1)
    return np.asarray(whole + np.diff(np.floor(running) + chances, axis=1, prepend=0))


def _starts_that_reach(values: Array, totals: Array) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the whole parts, the running sums of the decimals, and the range of starts that lead to each total."""
    whole, decimals = _split(values)
    running = np.cumsum(decimals, axis=1)
    lacking = totals[:, None] - whole.sum(axis=1, keepdims=True) - running[:, -1:]
    return whole, running, np.clip(lacking, 0, 1), np.clip(lacking + 1, 0, 1)


def _split(values: Array) -> tuple[Floats, Floats]:
    whole = np.floor(values + NEARLY_WHOLE)
    return whole, np.where(values - whole > NEARLY_WHOLE, values - whole, 0)


class Use(NamedTuple):
    """What a method knows of a table of counts, beside its columns of labels."""

    beside: Sequence[str] = ()  # columns that do not tell rows apart, such as margins of error and coarser zones
    parts: Collection[str] = USUAL_PARTS  # columns that are known to divide the population
    as_shares: bool = False


class Counts:
    """Counts by the labels in ``columns``, summed over any other column. A zone with no row for a category has 0.

    Attributes
    ----------
    labels : those of each column.
    codes : (categories, columns) each category's labels. The categories are the combinations that the table lists.
    zonal : whether the table has the zones. If not, it holds for each.
    totals, gaps : by zone, the sum of its counts, and how many are missing.
    """

    def __init__(
        self, table: Table, zones: Level, columns: Sequence[str], count: str = "count", use: Use | None = None
    ) -> None:
        use = use or Use()
        beside = use.beside
        if not len(table):
            raise InputError(f"{table.name} has no rows.")
        self.name = table.name
        self.table = table.without(table.headers)  # for its reading, and what the user has stated
        self.columns = list(columns)
        self.zonal = zones.column is None or zones.in_table(table)
        coded = {name: self._encode(table, name) for name in columns}
        self.labels = {name: labels for name, (_, labels) in coded.items()}
        self.shape = tuple(map(len, self.labels.values()))
        category = self._categorise([codes for codes, _ in coded.values()], len(table))
        self.size = len(self.codes)
        self.categories = category_names(list(self.labels.values()), self.codes)

        zone = zones.locate(table) if self.zonal else np.zeros(len(table), np.int32)
        if table.find(count) is None and len(wide := table.others([*columns, zones.name, *beside])) > 1:
            rows = json.dumps([name for name in (zones.name, *columns) if table.find(name)], ensure_ascii=False)
            raise InputError(
                f"{table.name} has no column {count!r}. If {wide[0]!r}, {wide[1]!r} and so on are counts, "
                f'give the table melt = {{ rows = {rows}, columns = "sex" }}, or whatever their header stands for.'
            )
        values = table.counts(count, allow_missing=True, shares=use.as_shares)
        cell_of = zone * np.int64(self.size) + category
        if not splitting_columns(table, cell_of, [zones.name, *columns, count, *beside], use.parts):
            refuse_each(
                f"{table.name} gives a count twice",
                "Keep one row for each zone and category, or if they are to be added, give the table sum_over = [].",
                repeats(cell_of),
                lambda i: (
                    f"{zones.describe(zone[i]) + ', ' if zones.in_table(table) else ''}"
                    f"{self.categories[category[i]]}, in {row_name(i)}"
                ),
            )
        table.reading.total = float(np.nansum(values))
        for name, labels in self.labels.items():
            note_bands(table.reading, name, labels)
        self._order, self._starts = group_rows(zone, len(zones) if self.zonal else 1)
        self._category = category[self._order].astype(np.int32)
        self._values = values[self._order]
        self.has_decimals = bool((values % 1 > 0).any())
        self.totals = np.bincount(zone, np.nan_to_num(values), len(self._starts) - 1)
        self.gaps = np.bincount(zone, np.isnan(values), len(self._starts) - 1)

    def _encode(self, table: Table, name: str) -> tuple[Codes, Labels]:
        return table.labels(name, sort=True)

    def _categorise(self, columns: list[Codes], rows: int) -> Array:
        """Set ``codes``, and return each row's category."""
        category, examples = number_alike(columns, rows)
        self.codes: Array = np.column_stack([codes[examples] for codes in columns])
        return category

    def by_zone(self, run: slice, values: Floats | None = None) -> Floats:
        """Return (zones, categories): the counts, or the sums of other ``values`` by row. NaN where one is missing."""
        starts = self._starts[run.start : run.stop + 1] if self.zonal else self._starts
        zones = len(starts) - 1
        rows = slice(starts[0], starts[-1])
        cells = np.repeat(np.arange(zones) * self.size, np.diff(starts)) + self._category[rows]
        chosen = self._values[rows] if values is None else values[self._order[rows]]
        sums = np.bincount(cells, chosen, zones * self.size).astype(float).reshape(zones, -1)
        return sums if self.zonal else np.broadcast_to(sums, (run.stop - run.start, self.size))


class CountGrid(Counts):
    """Counts in which every combination of labels is a category, so that they have an axis for each column.

    ``banded`` columns must hold bands. Any other is read as bands if it looks like them.
    """

    def __init__(
        self, table: Table, zones: Level, columns: Sequence[str], banded: Sequence[str] = (), *, complete: bool = False
    ) -> None:
        self._banded = banded
        self._last_coded: dict[str, tuple[Labels, Codes]] = {}  # area after area asks for the same
        self.bands: dict[str, Bands] = {}
        table = _without_empty_classes(table, [name for name in columns if name in banded])
        super().__init__(table, zones, columns, use=Use(as_shares=not complete))
        if complete and self.gaps.any():
            table.counts("count")  # which names the rows

    def _encode(self, table: Table, name: str) -> tuple[Codes, Labels]:
        codes, labels = super()._encode(table, name)
        if name not in self._banded and not has_ranges(labels):
            return codes, labels
        if name.endswith("age"):
            doubt_lower_ends(table, name, labels)
        bands = Bands.parse(labels.text.to_pylist(), f"{table.name}, column {name!r}")
        self.bands[name] = bands.at_least(LOWEST.get(name, -np.inf))
        return recode(codes, bands.ranks), labels.take(np.argsort(bands.ranks))

    def _categorise(self, columns: list[Codes], rows: int) -> Array:
        size = math.prod(self.shape)
        require_within(f"The number of categories in {self.name}", size, MAX_CATEGORIES)
        self.codes = np.indices(self.shape).reshape(len(columns), size).T
        return np.broadcast_to(self.cells(columns), rows)

    def dense(self, run: slice) -> Floats:
        """Return the counts (zones, *shape) of a run of zones."""
        return self.by_zone(run).reshape(-1, *self.shape)

    def overall(self) -> Array:
        return np.bincount(self._category, np.nan_to_num(self._values), self.size).reshape(self.shape)

    def code(self, name: str, values: Labels | Array) -> Codes:
        """Return the label of a column that each value falls under, or -1. A band falls under one that holds it."""
        values = values if isinstance(values, Labels) else Labels.encode(pd.Series(values))[1]
        known, found = self._last_coded.get(name, (None, None))
        if known is not values or found is None:
            found = match_labels(self.labels[name], values, f"{self.name}, column {name!r}")
            self._last_coded[name] = values, found
        return found

    def cells(self, codes: Sequence[Array]) -> Array:
        """Return the category of each row, from its label in each column; -1 if any is -1."""
        cell = np.zeros((), np.int64)
        known = np.ones((), bool)
        for code, count in zip(codes, self.shape, strict=True):
            cell = cell * count + code
            known = known & (code >= 0)
        return np.where(known, cell, -1)


def doubt_lower_ends(table: Table, name: str, labels: Labels) -> None:
    """Doubt labels such as 0, 1, 5, 10 and 15, where the values between them occur too."""
    lows = np.sort(labels.numbers)
    is_stated = all(fold(text) in table.stated.relabelled for text in labels.text.to_pylist())
    if len(lows) >= LEAST_STEPS and not is_stated and ((lows % USUAL_STEP == 0) | (lows == 1)).all():
        texts = labels.text.take(np.argsort(labels.numbers)).to_pylist()
        bands = dict(zip(texts, map(written, lows, [*(lows[1:] - 1), np.inf]), strict=True))
        answers = {
            "each is the lower end of a band": f"give the table relabel = {as_toml({name: bands})}",
            "they are single values": f"give it relabel = {as_toml({name: dict(zip(texts, texts, strict=True))})}",
        }
        table.reading.doubt(f"column {name!r} has only {named(texts)}, with gaps between", answers)


def _without_empty_classes(table: Table, banded: Sequence[str]) -> Table:
    """Leave out labels such as "0 people" and "Does not apply" if all their counts are 0, which changes no figure."""
    for name in banded if table.find("count") else ():
        codes, labels = table.labels(name)
        bands = [read_band(text) for text in labels.text.to_pylist()]
        is_impossible = np.array([band is None or band[1] < LOWEST.get(name, -np.inf) for band in bands], bool)
        if is_impossible.any() and not is_impossible.all():
            is_empty = np.bincount(codes, table.figures("count") != 0, len(labels)) == 0
            table = table.only(~(is_impossible & is_empty)[codes], "of classes that cannot occur, and count 0")
    return table


def category_names(labels: Sequence[Labels], codes: Array) -> list[str]:
    """Name categories from their ``codes`` (categories, columns) among each column's labels."""
    texts = [label.text.to_pylist() for label in labels]
    return [", ".join(text[code] for text, code in zip(texts, row, strict=True)) for row in codes.tolist()]


def tabulate(zone: Array, cells: Array, zones: int, size: int) -> Array:
    """Count rows by zone and category, leaving out category -1."""
    return np.bincount(zone * np.int64(size + 1) + cells + 1, minlength=zones * (size + 1)).reshape(zones, -1)[:, 1:]


def scaled(counts: Array, totals: Array) -> Floats:
    """Scale each zone's counts to its total."""
    flat = counts.reshape(len(counts), -1)
    sums = np.nansum(flat, axis=1)
    return np.asarray(flat * (totals / np.where(sums > 0, sums, 1))[:, None]).reshape(counts.shape)
