"""Matches the labels of the further tables with those that generate knows."""

from collections.abc import Collection

import numpy as np

from fastpop.arrays import Array
from fastpop.errors import InputError, nearest
from fastpop.tables.counting.counts import CountGrid
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.labels.sexes import mark_men


def known_names(counts: CountGrid, column: str, names: Collection[str]) -> list[str]:
    """Return which of the names each label of a column is, whatever its case, spaces and hyphens."""
    labels = counts.labels[column].text.to_pylist()
    found = ["_".join(label.casefold().replace("-", " ").split()) for label in labels]
    for label, name in zip(labels, found, strict=True):
        if name not in names or found.count(name) > 1:
            raise InputError(f"{counts.name} has the {column} {label!r}. {nearest(name, names)}")
    return found


def match_sexes(counts: CountGrid, sexes: Labels) -> Array:
    """Return the table's label for each of the pyramid's sexes, or -1. "F" and "female" are the same."""
    stated = counts.labels["sex"]
    found = counts.code("sex", sexes)
    if np.count_nonzero(found >= 0) == min(len(stated), len(sexes)) and len(stated) <= 2:
        return found
    men = mark_men(stated, None)
    if len(stated) != 2 or len(sexes) != 2 or men.sum() != 1:
        raise InputError(
            f"{counts.name} has the sexes {stated.text.to_pylist()}, and the pyramid has {sexes.text.to_pylist()}. "
            "Spell them alike."
        )
    return np.argsort(men)
