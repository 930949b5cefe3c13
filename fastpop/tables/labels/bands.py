"""Bands of whole numbers: "7", "15-44" (both ends included) and "65+", and the usual ways of wording them."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats, first_of, plain
from fastpop.errors import InputError
from fastpop.kernels.core.counting import add_bands, add_codes
from fastpop.tables.columns import is_text
from fastpop.tables.labels.band_labels import (
    band,
    core,
    is_terse,
    read_band,
    read_bands,
    read_intervals,
    relabel_hint,
    written,
)
from fastpop.tables.labels.encoding import Labels, find_loosely, recode
from fastpop.tables.readings import Reading, as_toml, named

RUN = 1 << 16  # rows whose bin numbers stay in the cache from one column to the next

TRUTHS = {"true": 1, "false": 0, "1": 1, "0": 0}
MOST_BANDS = 2000  # a column with more labels holds names or identifiers


class Axis(NamedTuple):
    values: Array  # codes, or the values to be put in bands
    count: int  # type: ignore[assignment]
    lows: Floats | None = None
    ends: Floats | None = None  # not included


def band_axis(column: pd.Series, lows: Floats, ends: Floats) -> Axis:
    native = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
    values = column.to_numpy() if native else column.to_numpy(np.float64, na_value=np.nan)
    return Axis(values, len(lows), plain(lows, np.float64), plain(ends, np.float64))


def _frozen(values: Array) -> Array:
    """Read-only, as pandas hands columns out, so that none is copied; and in one of two types, to compile little."""
    view = np.ascontiguousarray(values, np.int64 if values.dtype == np.int64 else np.float64).view()
    view.flags.writeable = False
    return view


def bin_runs(axes: Sequence[Axis], rows: int) -> Iterator[tuple[slice, Codes]]:
    """Yield runs of rows with their bins, the last axis changing fastest; -1 is in no bin."""
    for first in range(0, rows, RUN):
        run = slice(first, min(first + RUN, rows))
        bins = np.zeros(run.stop - first, np.int32)
        for axis in axes:
            if axis.lows is None or axis.ends is None:
                add_codes(plain(axis.values[run], np.int32), axis.count, bins)
            else:
                add_bands(_frozen(axis.values[run]), axis.lows, axis.ends, bins)
        yield run, bins


def bin_rows(axes: Sequence[Axis], rows: int) -> Codes:
    bins = np.empty(rows, np.int32)
    for run, codes in bin_runs(axes, rows):
        bins[run] = codes
    return bins


def _locate_in_intervals(labels: Labels, intervals: Floats, least: Floats, most: Floats, where: str) -> Codes:
    """Return the interval that holds each range of values. Unlike a band, an interval may end on any decimal."""
    lows, ends = intervals.T
    order = np.argsort(lows)
    if (lows[order[1:]] < ends[order[:-1]]).any():
        highs = np.append(lows[order[1:]], ends[order[-1]])
        restated = {labels[code]: f"[{lows[code]:g}, {high:g})" for code, high in zip(order, highs, strict=True)}
        raise InputError(
            f"{where}: the intervals overlap. If these are meant, give the table relabel = {as_toml(restated)}."
        )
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
                f"Both ends of a band are included. {relabel_hint(given)}"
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
    texts = labels.text.to_pylist()
    return all(map(read_band, texts)) and any(low < high for low, high in filter(None, map(read_band, texts)))


def are_ranges(labels: Labels) -> bool:
    """As ``has_ranges``, but also for bands of decimals, and for numbers in words: all that match a number."""
    texts = labels.text.to_pylist()
    in_words = np.isnan(labels.numbers).all() and all(map(read_band, texts))
    return has_ranges(labels) or bool(in_words) or read_intervals(texts) is not None


def note_bands(reading: Reading, column: str, labels: Labels) -> None:
    """Put the ends of a column's bands on record, if it has any."""
    texts = labels.text.to_pylist() if len(labels) <= MOST_BANDS else []
    if (intervals := read_intervals(texts)) is not None:
        held = [f"from {low:g} to under {beyond:g}" for low, beyond in intervals]
        reading.bands[column] = dict(zip(texts, held, strict=True))
    elif texts and are_ranges(labels):
        ends = dict(zip(texts, map(tuple, read_bands(texts, column)), strict=True))
        reading.bands[column] = {text: written(*ends[text]) for text in texts}
        guessed = {text: written(*ends[text]) for text in texts if is_terse(text) or ends[text] != read_band(text)}
        if guessed:
            what = f"in column {column!r}, {named(list(guessed))} is read as {named(list(guessed.values()))}"
            reading.guess(what, f"relabel = {as_toml(guessed)}", "other ends there")


def find_by_spelling(labels: Labels, values: Labels) -> Codes:
    """Match text in any letter case, with or without the name of its variable, and 1 and 0 with true and false."""
    found = find_loosely(labels, values)
    if (found >= 0).all() or len(labels) > MOST_BANDS:
        return found
    texts = labels.text.to_pylist()
    if len(values) <= len(TRUTHS) and len(labels) <= 2:
        truths, wanted = ([TRUTHS.get(text.lower()) for text in side.text.to_pylist()] for side in (labels, values))
        if None not in truths and len(set(truths)) == len(truths):
            return np.array([truths.index(truth) if truth in truths else -1 for truth in wanted], np.int32)
    cores = list(map(core, texts))
    if cores != texts and len(set(cores)) == len(cores):
        return np.where(found >= 0, found, find_loosely(Labels.of(cores), values))
    return found


def match_labels(labels: Labels, values: Labels, where: str) -> Codes:
    """Return the label that each value falls under, or -1: by band, else by spelling, else by number.

    A value that is itself a band falls under one that holds it.
    """
    lows = highs = numbers = values.numbers
    found = find_by_spelling(labels, values)
    if (is_text(values.values) or np.isnan(numbers).all()) and (found >= 0).all():
        return found
    if (intervals := read_intervals(labels.text.to_pylist())) is not None:
        if not np.isnan(numbers).any():
            return _locate_in_intervals(labels, intervals, numbers, numbers, where)
        if (inner := read_intervals(values.text.to_pylist())) is not None:
            return _locate_in_intervals(labels, intervals, inner[:, 0], np.nextafter(inner[:, 1], -np.inf), where)
    if are_ranges(labels) and all(map(read_band, labels.text.to_pylist())):
        if np.isnan(numbers).any() and all(map(read_band, values.text.to_pylist())):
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
