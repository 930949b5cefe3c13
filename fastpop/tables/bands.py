"""Bands of whole numbers: "7", "15-44" (both ends included) and "65+"."""

import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats
from fastpop.errors import InputError
from fastpop.tables.labels import Labels, is_text, recode

_WHOLE = r"(-?\d+)(?:\.0*)?"
_FORMS: list[tuple[re.Pattern[str], Callable[..., tuple[float, float]]]] = [
    (re.compile(_WHOLE), lambda n: (n, n)),
    (re.compile(rf"{_WHOLE} ?- ?{_WHOLE}"), lambda low, high: (low, high)),
    (re.compile(rf"{_WHOLE} ?\+"), lambda low: (low, math.inf)),
]


def read_band(label: object) -> tuple[float, float] | None:
    """Return a band's least and greatest value, or None if the label is not a band."""
    text = str(label).strip()
    for pattern, ends in _FORMS:
        if match := pattern.fullmatch(text):
            low, high = ends(*map(int, match.groups()))
            return (low, high) if low <= high else None
    return None


def band(label: object, where: str) -> tuple[float, float]:
    if ends := read_band(label):
        return ends
    raise InputError(
        f'{where}: cannot read {str(label)!r} as a band. Write "7", "15-44" (both ends included) or "65+".'
    )


class Bands(NamedTuple):
    """Bands in ascending order. A value with decimals belongs with the whole number below it."""

    labels: list[str]
    lows: Floats
    highs: Floats  # infinite for an open band
    ranks: Codes  # the position here of each label as it was given

    @classmethod
    def parse(cls, labels: Iterable[object], where: str) -> "Bands":
        given = [str(label) for label in labels]
        ends = np.array([band(label, where) for label in given], float).reshape(-1, 2)
        order = np.argsort(ends[:, 0], kind="stable")
        bands = cls([given[i] for i in order], ends[order, 0], ends[order, 1], np.argsort(order).astype(np.int32))
        for i in np.flatnonzero(bands.lows[1:] <= bands.highs[:-1])[:1]:
            raise InputError(
                f"{where}: the bands {bands.labels[i]!r} and {bands.labels[i + 1]!r} overlap. "
                'Both ends of a band are included, so write "0-4" and "5-9", not "0-5" and "5-10".'
            )
        return bands

    def locate(self, values: Array) -> Codes:
        """Return each value's band, or -1."""
        found = np.searchsorted(self.lows, values, "right") - 1
        return np.where((found >= 0) & (values < np.append(self.highs, 0)[found] + 1), found, -1).astype(np.int32)


def has_ranges(labels: Labels) -> bool:
    """Tell whether every label is a band, and some hold more than one value."""
    ends = [read_band(label) for label in labels.text.to_pylist()]
    return all(ends) and any(low < high for low, high in filter(None, ends))


def match_labels(labels: Labels, values: Labels, where: str) -> Codes:
    """Return the label that each value falls under, or -1: by band, else by spelling, else by number.

    A value that is itself a band falls under one that holds it.
    """
    lows = highs = numbers = values.numbers
    if has_ranges(labels):
        if has_ranges(values):
            lows, highs = np.array([band(text, where) for text in values.text.to_pylist()], float).T
        if not np.isnan(lows).any():
            bands = Bands.parse(labels.text.to_pylist(), where)
            low, high = bands.locate(lows), bands.locate(np.minimum(highs, 1e300))
            return recode(np.where(low == high, low, -1), np.argsort(bands.ranks))
    found = labels.find(values)
    if not is_text(values.values) or not is_text(labels.values):
        by_number = {number: code for code, number in enumerate(labels.numbers.tolist())}
        found = np.where(found >= 0, found, [by_number.get(number, -1) for number in numbers.tolist()])
    return found.astype(np.int32)
