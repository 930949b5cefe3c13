"""The sample's rows as classes, and what one copy of a class adds to each category of every control."""

import hashlib
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, offsets, plain
from fastpop.kernels.integerize.state import add_up
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.sample import ByRow, Excerpt

# A sum whose amounts are mostly outside this range is measured in units of a typical amount. Otherwise a miss of one
# dollar would cost as much as one of a household.
USUAL_AMOUNTS = 0.25, 8.0


class Incidence:
    """Kept control by control, since a subsample has few of all the classes.

    Classes are sorted, so that systematic rounding keeps the sums of the leading categories.

    Attributes
    ----------
    units : (categories) the amount that counts as one. Powers of two, so that dividing by them loses nothing.
    table_of : (categories) the number of each one's control.
    whole : (categories) all amounts are whole numbers.
    typical_amounts : the mean number of categories that a class counts towards.
    column_of : (categories) numbers them so that those which every class counts alike are equal.
    """

    def __init__(self, counted: Sequence[Counted], examples: Ints) -> None:
        """``examples`` has a sample row of each class."""
        pattern_of = [control.pattern_of[examples] for control in counted]
        self._pattern_of: Sequence[ByRow] = pattern_of
        self._patterns = [control.patterns for control in counted]
        self.table_of = np.repeat(np.arange(len(counted)), [patterns.shape[1] for patterns in self._patterns])
        self.units = np.concatenate([np.empty(0), *map(_units, counted)])
        self.whole = np.concatenate(
            [np.empty(0, bool), *((pattern == np.floor(pattern)).all(axis=0) for pattern in self._patterns)]
        )
        self.typical_amounts = sum(
            np.count_nonzero(patterns, axis=1)[of_class].mean()
            for patterns, of_class in zip(self._patterns, pattern_of, strict=True)
        )
        numbers: dict[bytes, int] = {}
        columns = (
            column[of_class]
            for patterns, of_class in zip(self._patterns, pattern_of, strict=True)
            for column in np.ascontiguousarray(patterns.T)
        )
        self.column_of = np.array([numbers.setdefault(_digest(column), len(numbers)) for column in columns], np.int32)

    def for_classes(self, classes: Codes) -> list[ByRow]:
        """Return what ``with_classes`` needs for these classes, which ascend."""
        return [Excerpt(pattern_of, classes) for pattern_of in self._pattern_of]

    def with_classes(self, pattern_of: Sequence[ByRow]) -> "Incidence":
        incidence = copy(self)
        incidence._pattern_of = pattern_of
        return incidence

    def amounts(self, classes: Codes) -> Floats:
        """Return (classes, categories), in units."""
        parts = (
            patterns.take(pattern_of.take(classes), axis=0)
            for patterns, pattern_of in zip(self._patterns, self._pattern_of, strict=True)
        )
        amounts = np.hstack([np.empty((len(classes), 0)), *parts])
        return amounts if (self.units == 1).all() else amounts / self.units

    def summed(self, classes: Codes, weights: Floats) -> Floats:
        """Return what rows of these classes, with these weights, add to each category."""
        return self._by_category(classes, weights, lambda patterns: patterns) / self.units

    def counted(self, classes: Codes) -> Floats:
        """Return how many rows of these classes count towards each category."""
        return self._by_category(classes, None, lambda patterns: patterns != 0)

    def _by_category(self, classes: Codes, weights: Floats | None, form: Callable[[Floats], Array]) -> Floats:
        sums = [np.empty(0)]
        for patterns, pattern_of in zip(self._patterns, self._pattern_of, strict=True):
            by_pattern = np.bincount(pattern_of.take(classes), weights)
            used = np.flatnonzero(by_pattern)
            sums.append(np.einsum("p,pk->k", by_pattern[used].astype(np.float64), form(patterns[used])))
        return np.concatenate(sums)

    def counts_towards(self, classes: Codes, category: int) -> Flags:
        starts = offsets([patterns.shape[1] for patterns in self._patterns])
        control = int(np.searchsorted(starts, category, "right")) - 1
        counts = self._patterns[control][:, category - starts[control]] != 0
        return np.asarray(counts[self._pattern_of[control].take(classes)])


def _digest(column: Floats) -> bytes:
    return hashlib.sha256(column.data).digest()


def _units(counted: Counted) -> Floats:
    patterns = counted.patterns
    if not counted.targets.sums:
        return np.ones(patterns.shape[1])
    positive = np.count_nonzero(patterns, axis=0)
    typical = np.where(positive, (np.abs(patterns) / np.maximum(positive, 1)).sum(axis=0), 1.0)
    usual = (USUAL_AMOUNTS[0] <= typical) & (typical <= USUAL_AMOUNTS[1])
    return np.where(usual, 1.0, np.ldexp(0.5, np.frexp(typical)[1]))


class Amounts:
    """The incidence of some classes, and its forms for the kernels."""

    def __init__(self, dense: Floats, column_of: Codes) -> None:
        self.dense = dense
        self.column_of = column_of

    def __len__(self) -> int:
        return len(self.dense)

    def from_category(self, first: int) -> "Amounts":
        return Amounts(
            self.dense[:, first:], np.unique(self.column_of[first:], return_inverse=True)[1].astype(np.int32)
        )

    @cached_property
    def by_category(self) -> tuple[Ints, Codes, Floats]:
        return _sparse(self.dense)

    @cached_property
    def by_column(self) -> tuple[Ints, Codes, Floats]:
        """With a last column that counts every row."""
        firsts = np.unique(self.column_of, return_index=True)[1]
        return _sparse(np.column_stack([self.dense[:, firsts], np.ones(len(self))]))

    def results(self, weights: Array) -> Floats:
        """Return (subzones, categories) for weights or copies (subzones, classes)."""
        results = np.empty((len(weights), self.dense.shape[1]))
        add_up(*self.by_category, plain(weights, np.float64), results)
        return results


def _sparse(dense: Floats) -> tuple[Ints, Codes, Floats]:
    places = np.flatnonzero(dense != 0)
    starts = np.searchsorted(places, np.arange(len(dense) + 1) * dense.shape[1])
    return starts, (places % max(dense.shape[1], 1)).astype(np.int32), dense.ravel()[places]
