"""What the codes of surveys mean: those for "not known" and "does not apply", such as -9, and those of the sexes."""

import re

import numpy as np

from fastpop.arrays import Flags, Floats
from fastpop.errors import InputError, nearest
from fastpop.tables.labels.band_labels import core
from fastpop.tables.labels.encoding import Labels

_NEGATIVE_CODE = re.compile(r"-([1-9]|9+[0-8]|([6-9])\2+|([2-5])\3{5,})")
_POSITIVE_CODE = re.compile(r"9{2,}[6-9]?|9[78]|8{3,}|7{3,}")
CODE_GAP = 2.5  # a code is at least this many times the largest true value. A top code, such as age 99, is not
OLDEST_AGE = 120  # a number up to this is a code only beside far smaller ones, as in a household's size
SMALL_CODE_GAP = 8.0
EXTREMES = 12  # of a column's distinct values at either end, which show all its codes


def is_code(value: float) -> bool:
    if not isinstance(value, int | float | np.number) or not np.isfinite(value) or value % 1:
        return False
    return bool((_NEGATIVE_CODE if value < 0 else _POSITIVE_CODE).fullmatch(f"{value:.0f}"))


def extremes(values: Floats) -> Floats:
    """Return the few values from which ``codes_among`` finds what it would in them all."""
    distinct = np.unique(values[~np.isnan(values)])
    return np.union1d(distinct[:EXTREMES], distinct[-EXTREMES:])


def _continues_steps(distinct: Floats) -> bool:
    """Whether many values go in steps, as minutes do in fives, and the lowest is just the step below 0."""
    return len(distinct) > EXTREMES and distinct[0] < -1 and distinct[1] == 0 and not (distinct % distinct[0]).any()


def codes_among(values: Floats) -> list[float]:
    """A column that has other negative values, such as losses, may have -9 too."""
    values = extremes(values)
    negative = values[values < 0].tolist()
    is_run = len(negative) > 2 and negative == list(range(-len(negative), 0))  # a difference, not codes
    low = negative if all(map(is_code, negative)) and not is_run and not _continues_steps(values) else []
    end = len(values)
    while end > 1 and values[end - 1] > 0 and is_code(values[end - 1]):
        end -= 1
    for first in range(end, len(values)):
        gap = SMALL_CODE_GAP if values[first] <= OLDEST_AGE else CODE_GAP
        if values[first] >= gap * max(values[first - 1], 1):
            return low + values[first:].tolist()
    return low if len(low) < len(values) else []


# Which label of a column of sexes is the men's.


MEN = frozenset("m male males man men h homme hommes mannen männlich hombre hombres masculin".split())
WOMEN = frozenset({"f", "female", "females", "woman", "women", "w"})
HEADERS = frozenset({"sex", "gender", "sexe", "sexo", "geslacht", "geschlecht", "sexp", "c_sex"})


def words_of(labels: Labels) -> list[str]:
    """Return labels as they are looked up. Statistics Canada writes "Men+" and "Women+"."""
    return [core(text).casefold().removesuffix("+") for text in labels.text.to_pylist()]


def are_sexes(header: str, labels: Labels) -> bool:
    """Tell by its name, or by a word for men beside one for women, whether a column of a few labels holds sexes."""
    words = set(words_of(labels))
    return header.casefold() in HEADERS or bool(words & MEN and words & WOMEN)


def mark_men(labels: Labels, male: str | int | None) -> Flags:
    """``male`` is the label as the user names it. Without it, none is marked if none is a known word."""
    texts = words_of(labels)
    if male is not None:
        return np.asarray(labels.find(Labels.of([male]))[0] == np.arange(len(texts)))
    women = np.array([text in WOMEN for text in texts], bool)
    return ~women if women.any() else np.array([text in MEN for text in texts], bool)


def women_first(labels: Labels, male: str | int | None, source: str) -> Labels:
    texts = labels.text.to_pylist()
    if len(texts) > 2:
        raise InputError(f"{source} has the sexes {texts}, and fastpop knows two. Remove totals, or drop the column.")
    men = mark_men(labels, male)
    if len(texts) == 2 and men.sum() != 1:
        raise InputError(f"Set male to the label that {source} uses for men. {nearest(male or '', texts)}")
    return labels.take(np.argsort(men, kind="stable"))


def code_of_women(labels: Labels, male: str | int | None, source: str) -> int:
    """Return -1 if the labels do not tell, and their number if they are all the men's."""
    texts = labels.text.to_pylist()
    men = mark_men(labels, male)
    if male is not None and not men.any():
        raise InputError(f"male is {male!r}, which is no sex in {source}. {nearest(male, texts)}")
    women = [code for code, text in enumerate(words_of(labels)) if text in WOMEN and not men[code]]
    if not women and men.any():
        women = np.flatnonzero(~men).tolist() or [len(texts)]
    return women[0] if len(women) == 1 else -1
