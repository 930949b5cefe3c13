"""Bands of whole numbers: "7", "15-44" (both ends included) and "65+", and the usual ways of wording them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, first_of
from fastpop.errors import InputError
from fastpop.tables.band_labels import band, read_band, read_bands, read_interval, relabel_hint
from fastpop.tables.columns import is_text
from fastpop.tables.labels import Labels, find_loosely, recode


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


class Bands(NamedTuple):
    """Bands in ascending order. A value with decimals belongs with the whole number below it."""

    labels: list[str]
    lows: Floats
    highs: Floats  # infinite for an open band
    ranks: Codes  # the position here of each label as it was given

    @classmethod
    def parse(cls, labels: Iterable[object], where: str) -> "Bands":
        given = [str(label) for label in labels]
        ends = read_bands(given, where)
        order = np.argsort(ends[:, 0], kind="stable")
        bands = cls([given[i] for i in order], ends[order, 0], ends[order, 1], np.argsort(order).astype(np.int32))
        if (i := first_of(np.flatnonzero(bands.lows[1:] <= bands.highs[:-1]))) is not None:
            raise InputError(
                f"{where}: the bands {bands.labels[i]!r} and {bands.labels[i + 1]!r} overlap. "
                f"Both ends of a band are included. {relabel_hint(given)}".rstrip()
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
    found = find_loosely(labels, values)
    if (is_text(values.values) or np.isnan(numbers).all()) and (found >= 0).all():
        return found
    if are_intervals(labels) and (are_intervals(values) or not np.isnan(numbers).any()):
        return _locate_in_intervals(labels, values, where)
    if has_ranges(labels) or (np.isnan(labels.numbers).all() and all(map(read_band, labels.text.to_pylist()))):
        if has_ranges(values):
            lows, highs = read_bands(values.text.to_pylist(), where).T
        if not np.isnan(lows).any():
            bands = Bands.parse(labels.text.to_pylist(), where)
            low = bands.locate(np.where(lows == -np.inf, 0, lows))
            high = bands.locate(np.minimum(highs, 1e300))
            return recode(np.where(low == high, low, -1), np.argsort(bands.ranks))
    if len(values) and not np.isnan(numbers).any() and _are_meant_as_bands(labels):
        read_bands(labels.text.to_pylist(), where)  # which names those that cannot be read
    if not is_text(values.values) or not is_text(labels.values):
        by_number = {number: code for code, number in enumerate(labels.numbers.tolist())}
        found = np.where(found >= 0, found, [by_number.get(number, -1) for number in numbers.tolist()])
    return found.astype(np.int32)


def _are_meant_as_bands(labels: Labels) -> bool:
    """Tell whether some label holds a range, or two numbers."""
    texts = [text for text, number in zip(labels.text.to_pylist(), labels.numbers, strict=True) if np.isnan(number)]
    return any(read_band(text) or re.search(r"\d\D+\d", text) for text in texts)


def straddling(labels: Labels, values: Labels, found: Codes) -> dict[int, list[str]]:
    """Return, for each band among the values that falls under no label, the bands that it reaches into."""
    if not (has_ranges(labels) and has_ranges(values)):
        return {}
    bands = {text: band(text, "") for text in labels.text.to_pylist()}
    reached = {}
    for code in np.flatnonzero(found < 0).tolist():
        low, high = band(values[code], "")
        reached[code] = [text for text, ends in bands.items() if ends[0] <= high and low <= ends[1]]
    return {code: texts for code, texts in reached.items() if texts}
