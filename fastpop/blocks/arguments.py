"""Checks on the arrays that callers pass."""

from typing import Any

import numpy as np

from fastpop.arrays import Floats, plain
from fastpop.errors import InputError


def as_numbers(values: Any, name: str) -> Floats:
    try:
        if hasattr(values, "iloc"):
            values = values.to_numpy(np.float64, na_value=np.nan)
        return plain(values, np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from None


def as_counts(values: Any, name: str) -> Floats:
    """Return finite numbers of 0 or more."""
    numbers = as_numbers(values, name)
    if numbers.size and not (numbers.min() >= 0 and numbers.max() < np.inf):
        place = np.argwhere(~((numbers >= 0) & (numbers < np.inf)))[0]
        raise InputError(
            f"{name} must hold finite numbers of 0 or more, but has {numbers[tuple(place)]} at {place.tolist()}."
        )
    return numbers
