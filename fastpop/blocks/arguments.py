"""Checks on the arrays that callers pass, and their alignment by label."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fastpop.arrays import Array, Floats, Ints, first_of, plain
from fastpop.errors import InputError, nearest
from fastpop.limits import MAX_TABLE_CELLS, require_within
from fastpop.tables.labels.encoding import Labels, recode

Values: TypeAlias = ArrayLike | pd.Series | pd.DataFrame
Answer: TypeAlias = Array | pd.Series | pd.DataFrame  # of the kind that was given


def as_floats(values: Any, name: str) -> Floats:
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy(np.float64, na_value=np.nan)
        if values is None or isinstance(values, str) or np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"it has {type(values).__name__}")
        require_within(f"The number of cells in {name}", np.size(values), MAX_TABLE_CELLS)
        return plain(np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else values, np.float64)
    except InputError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from None


def as_counts(values: Any, name: str, *, allow_missing: bool = False) -> Floats:
    """Return finite numbers of 0 or more."""
    numbers = as_floats(values, name)
    if numbers.size and not (numbers.min() >= 0 and numbers.max() < np.inf):
        faults = np.argwhere((numbers < 0) | np.isinf(numbers) | (np.isnan(numbers) & (not allow_missing)))
        if (place := first_of(faults)) is not None:
            raise InputError(
                f"{name} must hold finite numbers of 0 or more, but has {numbers[tuple(place)]} at {place.tolist()}."
            )
    return numbers


def find_labels(known: pd.Index, wanted: pd.Index) -> Ints:
    """Return the position of each wanted label among the known, which are distinct, or -1. Numbers match their text."""
    if known.nlevels != wanted.nlevels:
        return np.full(len(wanted), -1)
    if isinstance(known, pd.MultiIndex) and isinstance(wanted, pd.MultiIndex):
        if set(known.names) == set(wanted.names) and len(set(known.names) - {None}) == known.nlevels:
            wanted = wanted.reorder_levels(known.names)
        levels = [known.unique(level) for level in range(known.nlevels)]
        ours, theirs = (
            pd.MultiIndex.from_arrays(
                [find_labels(labels, index.get_level_values(i)) for i, labels in enumerate(levels)]
            )
            for index in (known, wanted)
        )
        return plain(ours.get_indexer(theirs), np.int64)
    known_codes, labels = Labels.encode(known.to_series())
    codes, values = Labels.encode(wanted.to_series())
    position_of = np.full(len(labels) + 1, -1)  # the last is that of a missing label
    position_of[known_codes] = np.arange(len(known))
    found = np.append(recode(labels.find(values), position_of), position_of[-1])
    return plain(found[codes], np.int64)


def has_labels(index: pd.Index) -> bool:
    """pandas numbers the rows of a table that was given no labels."""
    return index.name is not None or not (isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1)


def alignment(given: pd.Index, wanted: pd.Index, name: str, *, spare: bool = False) -> Ints | slice:
    """Return the position in ``given`` of each wanted label. With ``spare``, it may have more.

    Where the labels differ and one side has only pandas' own numbers, the two go by position.
    """
    if given.equals(wanted) and (given.nlevels == 1 or given.names == wanted.names):
        return slice(None)
    if (twice := first_of(given[given.duplicated()])) is not None:
        raise InputError(f"There is {twice!r} twice in {name}, so it cannot be matched by label. Keep one.")
    found = find_labels(given, wanted)
    if (found < 0).any() and len(given) == len(wanted) and not (has_labels(given) and has_labels(wanted)):
        return slice(None)
    if (found < 0).any():
        label = wanted[found < 0].tolist()[0]
        raise InputError(f"The label {label!r} is missing from {name}. {nearest(label, given[:1000])}")
    if not spare and len(np.unique(found)) < len(given):
        raise InputError(
            f"The label {given.delete(found).tolist()[0]!r} is in {name}, and in nothing that it goes with."
        )
    return found


def aligned(values: Any, index: pd.Index, name: str, *, spare: bool = False) -> Any:
    """Put a Series in the order of ``index``. Anything else has no labels, and stays as it is."""
    return values.iloc[alignment(values.index, index, name, spare=spare)] if isinstance(values, pd.Series) else values


def in_kind(values: Array, given: Any) -> Answer:
    if isinstance(given, pd.DataFrame):
        return pd.DataFrame(values, given.index, given.columns)
    return pd.Series(values, given.index, name=given.name) if isinstance(given, pd.Series) else values
