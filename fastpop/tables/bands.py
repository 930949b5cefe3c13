"""Bands of whole numbers: "7", "15-44" (both ends included) and "65+", and the usual ways of wording them."""

import math
import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, first_of
from fastpop.errors import InputError
from fastpop.tables.columns import is_text
from fastpop.tables.labels import Labels, recode

_WHOLE = r"(-?\d+)(?:\.0*)?"
_WORDS = re.compile(r"\b(aged?|ages|years?|yrs?|old|persons?|people)\b")
_FORMS: list[tuple[re.Pattern[str], Callable[..., tuple[float, float]]]] = [
    (re.compile(_WHOLE), lambda n: (n, n)),
    (re.compile(rf"{_WHOLE} ?(?:-|\u2013|to|through|\.\.) ?{_WHOLE}"), lambda low, high: (low, high)),
    (re.compile(r"(\d+)_(\d+)"), lambda low, high: (low, high)),
    (re.compile(rf"{_WHOLE}[ _]?(?:\+|plus|(?:and|or|&)[ _](?:over|more|older|above|up))"), lambda n: (n, math.inf)),
    (re.compile(rf"(?:>=|≥) ?{_WHOLE}"), lambda low: (low, math.inf)),
    (re.compile(rf"(?:under|below|less than|younger than|<)[ _]?{_WHOLE}"), lambda end: (-math.inf, end - 1)),
    (re.compile(rf"(?:<=|≤) ?{_WHOLE}"), lambda high: (-math.inf, high)),
    (re.compile(rf"{_WHOLE} (?:and|or) (?:under|less|fewer|younger|below)"), lambda high: (-math.inf, high)),
]
RELABEL = 'A file\'s labels can be restated: {{ file = "...", relabel = {{ "{}" = "0-4" }} }}.'

_END = r"([+-]?(?:inf|[\d.]+(?:e[+-]?\d+)?))"
_INTERVAL = re.compile(rf"([\[(]){_END}, ?{_END}([\])])")  # as pandas.cut writes it


def read_interval(label: object) -> tuple[float, float] | None:
    """Return the least value of an interval such as "(0, 40]", and the least beyond it."""
    match = _INTERVAL.fullmatch(str(label))
    if match is None:
        return None
    try:
        low = float(match[2])
        high = float(match[3])
    except ValueError:
        return None
    if match[1] == "(" and math.isfinite(low):
        low = math.nextafter(low, math.inf)
    return low, math.nextafter(high, math.inf) if match[4] == "]" else high


def are_intervals(labels: Labels) -> bool:
    return len(labels) > 0 and all(map(read_interval, labels.text.to_pylist()))


def _locate_in_intervals(labels: Labels, values: Labels, where: str) -> Codes:
    """Unlike a band, an interval holds decimals as its brackets say."""
    lows, ends = np.array([read_interval(text) for text in labels.text.to_pylist()]).T
    order = np.argsort(lows)
    if (lows[order[1:]] < ends[order[:-1]]).any():
        raise InputError(f"{where}: the intervals overlap. Give each value one.")
    least = most = values.numbers
    if are_intervals(values):
        least, beyond = np.array([read_interval(text) for text in values.text.to_pylist()]).T
        most = np.nextafter(beyond, -np.inf)
    found = recode(np.searchsorted(lows[order], least, "right") - 1, order)
    return np.where(most < ends[found], found, -1).astype(np.int32)


def read_band(label: object) -> tuple[float, float] | None:
    """Return a band's least and greatest value, or None if the label is not plainly a band."""
    if interval := read_interval(label):
        first, beyond = np.ceil(interval).tolist()
        return (first, beyond - 1) if first < beyond else None
    text = " ".join(_WORDS.sub("", str(label).lower()).split())
    for pattern, ends in _FORMS:
        if match := pattern.fullmatch(text):
            low, high = ends(*map(int, match.groups()))
            return (low, high) if low <= high else None
    return None


def band(label: object, where: str) -> tuple[float, float]:
    if ends := read_band(label):
        return ends
    raise InputError(
        f'{where}: cannot read {str(label)!r} as a band. Write "7", "15-44" (both ends included) or "65+". '
        + RELABEL.format(label)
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
        if (i := first_of(np.flatnonzero(bands.lows[1:] <= bands.highs[:-1]))) is not None:
            raise InputError(
                f"{where}: the bands {bands.labels[i]!r} and {bands.labels[i + 1]!r} overlap. "
                'Both ends of a band are included, so write "0-4" and "5-9", not "0-5" and "5-10".'
            )
        return bands

    def at_least(self, lowest: float) -> "Bands":
        """Let a band such as "under 5" start here."""
        return self._replace(lows=np.where(self.lows == -np.inf, np.minimum(lowest, self.highs), self.lows))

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
    found = labels.find(values)
    if (is_text(values.values) or np.isnan(numbers).all()) and (found >= 0).all():
        return found
    if are_intervals(labels) and (are_intervals(values) or not np.isnan(numbers).any()):
        return _locate_in_intervals(labels, values, where)
    if has_ranges(labels) or (np.isnan(labels.numbers).all() and all(map(read_band, labels.text.to_pylist()))):
        if has_ranges(values):
            lows, highs = np.array([band(text, where) for text in values.text.to_pylist()], float).T
        if not np.isnan(lows).any():
            bands = Bands.parse(labels.text.to_pylist(), where)
            low = bands.locate(np.where(lows == -np.inf, 0, lows))
            high = bands.locate(np.minimum(highs, 1e300))
            return recode(np.where(low == high, low, -1), np.argsort(bands.ranks))
    if not is_text(values.values) or not is_text(labels.values):
        by_number = {number: code for code, number in enumerate(labels.numbers.tolist())}
        found = np.where(found >= 0, found, [by_number.get(number, -1) for number in numbers.tolist()])
    return found.astype(np.int32)
