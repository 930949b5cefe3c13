"""Values that surveys write for "not known" and "does not apply", such as -9 and 999."""

import re

import numpy as np

from fastpop.arrays import Floats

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
