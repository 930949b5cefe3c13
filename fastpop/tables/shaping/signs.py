"""The signs that a label of a table of counts is a total, and neither a zone nor a category.

Each function marks the labels that show a sign. ``totals`` weighs the signs.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Flags
from fastpop.tables.columns import is_text
from fastpop.tables.labels.band_labels import core, read_band
from fastpop.tables.labels.bands import MOST_BANDS
from fastpop.tables.labels.encoding import Labels, positions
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
MOST_LEVELS = 8  # of zones in one table
PREFIX_LENGTH = 3  # of a zone's code, which tells its level in Britain and elsewhere
CODE_LENGTH = 4  # shorter identifiers, such as V1, are alike by chance
MANY_ALIKE = 5  # unless there are this many
MORE_ZONES = 1.5  # the finest level has at least this many times the zones of any other
NEARLY_ALL = 0.9
# A zone holds about as many as those within it if it is within this share of them, or this count for rounding.
NEAR_SHARE = 0.25
NEAR_COUNT = 25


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


class CoarserZones(NamedTuple):
    """Zones that may hold the others, with their two signs."""

    zones: Flags
    is_coarser: bool  # by their codes or their kind
    comes_out: bool


def levels(zones: Labels, kinds: Sequence[Codes], figures: Figures) -> Iterator[CoarserZones]:
    """Yield each group of zones that holds as many as a much larger group does.

    Groups are told by a column of ``kinds``, by the length of the codes, or by their first letters.
    """
    for groups, is_by_length in _groupings(zones, kinds):
        sizes = np.bincount(groups + 1)[1:]
        if not 2 <= len(sizes) <= MOST_LEVELS or groups.min() < 0 or MORE_ZONES * np.sort(sizes)[-2] > sizes.max():
            continue
        finest = groups == sizes.argmax()
        are_codes = pc.min(pc.utf8_length(zones.text.filter(finest))).as_py() >= CODE_LENGTH
        for level in (groups == group for group in np.unique(groups[~finest])):
            found = figures.compare(level, finest)
            is_plain = (
                are_codes or any(groups is kind for kind in kinds) or level.sum() > 1 or finest.sum() >= MANY_ALIKE
            )
            if found.comes_out and found.parts > 1 and (found.is_telling or are_codes):
                yield CoarserZones(level, found.is_telling and bool(is_plain), True)
            elif is_by_length and are_codes and figures.sizes[level].sum() > NEARLY_ALL * figures.sizes[finest].sum():
                yield CoarserZones(level, True, False)


def _groupings(zones: Labels, kinds: Sequence[Codes]) -> Iterator[tuple[Array, bool]]:
    """Yield ways to group the zones, and whether each is by the length of their codes."""
    yield from ((kind, False) for kind in kinds)
    lengths = pc.utf8_length(zones.text).to_numpy()
    are_digits = pc.all(pc.ascii_is_decimal(zones.text)).as_py()
    is_name = np.zeros(len(zones), bool) if are_digits else ~_matches(zones.text, r"\d") & (lengths > 1)
    lengths = np.where(is_name, 0, lengths)  # names have no form, however long they are
    if lengths.min() < lengths.max():
        yield np.unique(lengths, return_inverse=True)[1], 2 * is_name.sum() < len(zones)
    if not are_digits:
        prefixes = pc.if_else(is_name, "", pc.utf8_slice_codeunits(zones.text, 0, PREFIX_LENGTH))
        yield positions(pc.dictionary_encode(prefixes).indices), False


def parents(zones: Labels, figures: Figures) -> Iterator[CoarserZones]:
    """Yield, level by level, the zones whose digits begin those of finer zones, and that hold about as many.

    GM0518 holds WK051801, and 49035 holds 49035100100. The table need not have the finer zones of every one.
    """
    lengths = pc.utf8_length(zones.text).to_numpy()
    if lengths.min() == lengths.max():
        return
    digits = pc.replace_substring_regex(zones.text, r"^\D+", "")
    lengths = pc.utf8_length(digits).to_numpy()
    finest = np.flatnonzero(lengths == lengths.max())
    for length in np.unique(lengths[(lengths > 0) & (lengths < lengths.max())])[:MOST_LEVELS].tolist():
        coarse = np.flatnonzero(lengths == length)
        starts = pc.utf8_slice_codeunits(digits.take(finest), 0, length)
        parent_of = positions(pc.index_in(starts, digits.take(coarse)))
        children = finest[parent_of >= 0]
        held = np.unique(parent_of[parent_of >= 0])
        are_serial_numbers = lengths.max() < CODE_LENGTH and len(held) < len(coarse)  # 1 does not hold 10 and 11
        if len(children) <= len(held) or 2 * len(children) < len(finest) or are_serial_numbers:
            continue
        sums = np.bincount(parent_of[parent_of >= 0], figures.sizes[children], len(coarse))[held]
        comes_out = figures.compare(coarse[held], children).comes_out
        are_near = np.isclose(sums, figures.sizes[coarse[held]], rtol=NEAR_SHARE, atol=NEAR_COUNT * comes_out)
        if are_near.mean() >= NEARLY_ALL:
            yield CoarserZones(np.isin(np.arange(len(zones)), coarse[held]), True, comes_out)


def sums_by_position(figures: Figures, usable: Flags) -> tuple[Flags, int]:
    """Mark a grand total anywhere, and totals above or below their parts. Also return how many sums are telling."""
    is_sum = np.zeros(len(usable), bool)
    labels = np.flatnonzero(usable)
    if len(labels) < 3:
        return is_sum, 0
    largest = labels[[figures.sizes[labels].argmax()]]
    rest = labels[labels != largest]
    if figures.compare(largest, rest).is_telling:
        is_sum[largest] = True
        return is_sum, 1
    for within in (labels, labels[::-1], rest, rest[::-1]):
        heads, telling = figures.heads_of_runs(within)
        if telling and (len(within) == len(labels) or figures.compare(largest, heads).is_exact):
            is_sum[heads] = True
            is_sum[largest] |= len(within) < len(labels)
            return is_sum, telling
    return is_sum, 0
