"""The signs that a label of a table of counts is a total: its words, and rows that are the sums of others."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Flags, Floats
from fastpop.tables.columns import is_text
from fastpop.tables.labels.band_labels import core, read_band
from fastpop.tables.labels.bands import MOST_BANDS
from fastpop.tables.labels.codes import MEN, WOMEN, are_sexes, words_of
from fastpop.tables.labels.encoding import EXACT_FLOATS, Labels
from fastpop.tables.table import fold

# A sum of size n comes out by chance about once in n times, or more often if the figures are round. Odds of less than
# this against chance are no sign of anything.
TELLING_ODDS = 50.0
ROUNDING_UNITS = (10, 5, 3, 1, 0.1, 0.01, 0.001)  # that offices round to, or at random: 5 in Canada, 3 in New Zealand
MOST_ROUNDING = 0.05  # of a total: what rounding may explain, however many cells there are
ARITHMETIC = 1e-9  # the rounding error of a sum, as a share of it
UNIT_TOLERANCE = 1e-6  # by which a multiple of a rounding unit may be off

WORDED = "it is worded as a total"
SUM = "it is the sum of other rows"
SUM_AGAIN = "that holds again and again"
SPANS = "its label spans theirs"
STRAY = "it is none of the categories"
COARSER = "its code or its kind is of a coarser level"
UNLISTED = "the other tables do not list it"

_WORDS = (
    "total|totals|totaal|totale|totali|totales|totalt|totaux|insgesamt|gesamt|zusammen|summe|ensemble|subtotal|"
    "i alt|yhteensä|ogółem|razem|celkem|spolu|összesen|ukupno|skupaj|kokku|toplam|jumlah|σύνολο|всего|итого|"
    "総数|合計|总计|合计|합계"
)
_PLAIN_TOTAL = rf"([^:]*: )?((grand |sub-?)?({_WORDS})([ :;,(].*)?|.*[ _](total|totaal|insgesamt)(:|;.*)?)|tot"
# These are also names of places and of categories.
_EVERYONE = (
    r"([^:]*: )?(all( (ages|persons|people|households|categories|usual residents)\b.*)?|both( sexes)?|ambos sexos|"
    r"alle|tous|sum|persons|people)(; measures.*)?"
)


class Agreement(NamedTuple):
    """How a total compares with its parts."""

    comes_out: bool = False  # within the table's rounding
    is_exact: bool = False
    odds: float = 0.0  # against chance
    parts: int = 0  # that are not 0

    @property
    def is_telling(self) -> bool:
        return self.parts > 1 and self.odds >= TELLING_ODDS


class Figures:
    """A table's counts, added up by the labels of one of its columns.

    Attributes
    ----------
    sums : (labels, count columns)
    cells, gaps : (labels) how many rows each label has, and whether any lacks a value.
    """

    def __init__(self, codes: Codes, labels: int, counts: Floats) -> None:
        """``counts`` are (count columns, rows). Rows whose code is -1 are in no sum."""
        self._bins = codes + 1
        self._counts = counts
        is_gap = np.isnan(counts)
        self.gaps = np.zeros(labels, bool)
        if is_gap.any():
            self._counts = np.where(is_gap, 0, counts)
            self.gaps = np.bincount(self._bins, is_gap.any(axis=0), labels + 1)[1:] > 0
        self.sums: Floats = np.column_stack([np.bincount(self._bins, row, labels + 1)[1:] for row in self._counts])
        self.cells = np.bincount(self._bins, minlength=labels + 1)[1:]
        self.sizes = self.sums.sum(axis=1)

    def compare(self, totals: Array | list[int], parts: Array | list[int]) -> Agreement:
        """Hold the sum of some labels against that of others. Parts with suppressed cells may fall a little short."""
        total = self.sums[totals].sum(axis=0)
        summed = self.sums[parts].sum(axis=0)
        sizes = self.sizes[parts]
        if not sizes.any() or (np.abs(total - summed) > MOST_ROUNDING * total + 2 * ROUNDING_UNITS[0]).any():
            return Agreement()
        is_exact = bool(np.allclose(total, summed, rtol=ARITHMETIC, atol=0))
        cells = self.cells[totals].sum() + self.cells[parts].sum()
        leeway = rounding(total, rounding_unit(self.sums[parts]), cells)
        shortfall = np.maximum(leeway, MOST_ROUNDING * total * self.gaps[parts].any())
        if not is_exact and ((summed - total > leeway) | (total - summed > shortfall)).any():
            return Agreement()
        grain = max(common_divisor(sizes), 0 if is_exact else 2 * leeway.sum())
        return Agreement(True, is_exact, float(sizes.sum() / grain), int(np.count_nonzero(sizes)))

    def cells_that_agree(self, total: int, parts: Flags, cell_of: Codes) -> list[Agreement]:
        """Compare a label with others in each cell of the remaining columns that has both.

        Return nothing unless all agree. Cells with one total are one piece of evidence.
        """
        in_total = self._bins == total + 1
        in_parts = np.append(False, parts)[self._bins]
        rows = [np.bincount(cell_of, side) for side in (in_total, in_parts)]
        has_both = (rows[0] > 0) & (rows[1] > 0)
        totals, sums = (
            np.array([np.bincount(cell_of, row * side)[has_both] for row in self._counts])
            for side in (in_total, in_parts)
        )
        unit = rounding_unit(self._counts[:, in_parts])
        if (np.abs(totals - sums) > rounding(totals, unit, (rows[0] + rows[1])[has_both])).any():
            return []
        is_exact = bool(np.allclose(totals, sums, rtol=ARITHMETIC, atol=0))
        grain = common_divisor(self._counts[:, in_parts]) if is_exact or unit > 1 else np.inf
        count = int(np.count_nonzero(self.sizes[parts]))
        return [Agreement(True, is_exact, size / grain, count) for size in np.unique(totals[totals > 0]).tolist()]

    def run_beside(self, label: int, usable: Flags) -> Agreement:
        """Hold a label against the ``usable`` ones that follow it, or else come before it, as far as it reaches."""
        found = Agreement()
        for beside in (np.arange(label + 1, len(usable)), np.arange(label - 1, -1, -1)):
            beside = beside[usable[beside]]
            if len(beside) and not found.comes_out:
                end = np.abs(np.cumsum(self.sizes[beside]) - self.sizes[label]).argmin()
                found = self.compare([label], beside[: end + 1])
        return found


def rounding(totals: Array, unit: float, cells: Array | int) -> Floats:
    """Return how far totals may be off their parts, if each of so many cells is off by up to half a unit."""
    is_rounded = (unit > 1) & (totals % max(unit, 1) == 0)
    most = np.maximum(MOST_ROUNDING * totals, 2 * unit * is_rounded)
    return np.asarray(np.minimum(unit * (np.asarray(cells) + 2) / 2, most) + ARITHMETIC * totals)


def rounding_unit(values: Array, share: float = 1) -> float:
    """Return the largest unit of which that share of the values are multiples."""
    for unit in ROUNDING_UNITS:
        if np.count_nonzero(np.abs(values / unit - np.rint(values / unit)) <= UNIT_TOLERANCE) >= share * values.size:
            return unit
    return 0.0


def common_divisor(values: Floats) -> int:
    return max(int(np.gcd.reduce(np.rint(values.clip(0, EXACT_FLOATS)).astype(np.int64), axis=None)), 1)


# The signs that a label of a table of counts is a total, and neither a zone nor a category.
#
# Each function marks the labels that show a sign. ``totals`` weighs the signs.


def is_total_word(label: object) -> bool:
    return bool(re.fullmatch(f"{_PLAIN_TOTAL}|{_EVERYONE}", fold(label)))


def worded(labels: Labels) -> tuple[Flags, Flags]:
    """Mark the labels that may mean a total, and among them those that can hardly mean anything else."""
    marks = np.zeros((2, len(labels)), bool)
    if is_text(labels.values):
        text = pc.utf8_lower(labels.text)
        marks[0] = _matches(text, f"^({_PLAIN_TOTAL}|{_EVERYONE})$")
        marks[1, marks[0]] = _matches(text.filter(marks[0]), f"^({_PLAIN_TOTAL})$")
    return marks[0], marks[1]


def _matches(text: pa.Array, pattern: str) -> Flags:
    return np.asarray(pc.match_substring_regex(text, pattern).to_numpy(zero_copy_only=False))


def spans(labels: Labels) -> dict[int, Array]:
    """Return the labels that hold several others, each with the finest of those.

    A band holds those within it, and "Couple" holds "Couple: no children".
    """
    if len(labels) > MOST_BANDS or not is_text(labels.values):
        return {}
    texts = labels.text.to_pylist()
    ends = np.array([read_band(text) or (np.nan, np.nan) for text in texts])
    highs = ends[:, 1]
    lows: Array = np.where(ends[:, 0] == -np.inf, np.minimum(highs, 0), ends[:, 0])
    holds = (lows[:, None] <= lows) & (highs <= highs[:, None]) & (highs[:, None] - lows[:, None] > 0)
    holds &= (lows[:, None] != lows) | (highs[:, None] != highs)
    code_of = {text.partition(";")[0]: code for code, text in enumerate(texts)}
    for code, text in enumerate(texts):
        for mark in re.finditer(":|!!", text):
            if (parent := code_of.get(text[: mark.start()], code)) != code:
                holds[parent, code] = True
    is_finest = ~holds.any(axis=1)
    parts = {code: np.flatnonzero(holds[code] & is_finest) for code in np.flatnonzero(~is_finest).tolist()}
    return {code: finest for code, finest in parts.items() if len(finest) > 1}


def strays(header: str, labels: Labels, figures: Figures) -> Flags:
    """Mark the third of three sexes, or the few labels that are no bands among bands."""
    if len(labels) > MOST_BANDS:
        return np.zeros(len(labels), bool)
    if len(labels) == 3 and are_sexes(header, labels):
        is_other = ~np.isin(words_of(labels), list(MEN | WOMEN))
        return is_other if is_other.sum() == 1 else np.arange(3) == figures.sizes.argmax()
    is_band = np.array([read_band(core(text)) is not None for text in labels.text.to_pylist()])
    return ~is_band & (2 * is_band.sum() > len(labels))
