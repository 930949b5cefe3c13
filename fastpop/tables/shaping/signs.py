"""The signs that a label of a table of counts is a total, and neither a zone nor a category.

Each function marks the labels that show a sign. ``totals`` weighs the signs.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Flags
from fastpop.tables.columns import is_text
from fastpop.tables.labels.band_labels import core, read_band
from fastpop.tables.labels.bands import MOST_BANDS
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.labels.sexes import MEN, WOMEN, are_sexes, words_of
from fastpop.tables.shaping.sums import Figures
from fastpop.tables.table import fold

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
