"""Which label of a column of sexes is the men's."""

import numpy as np

from fastpop.arrays import Flags
from fastpop.errors import InputError, nearest
from fastpop.tables.labels.band_labels import core
from fastpop.tables.labels.encoding import Labels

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
