"""Holds whole numbers in as few bytes as they need. Most columns of a survey need one, and files give them eight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array

NARROW_BITS = 8, 16, 32


class Narrow(NamedTuple):
    values: pd.Series
    was_wide: bool = False  # its whole numbers had 64 bits

    def widened(self) -> pd.Series:
        """Return the column as it was given."""
        return _with_bits(self.values, 64) if self.was_wide else self.values


def narrowed(column: pd.Series) -> Narrow:
    if str(column.dtype) not in ("int64", "Int64"):
        return Narrow(column)
    return Narrow(_with_bits(column, 8 * narrow_type(column.to_numpy(np.int64, na_value=0)).itemsize), True)


def narrow_type(numbers: Array) -> np.dtype:
    """Return the narrowest signed type that holds them all."""
    reach = max(int(numbers.max(initial=0)), -1 - int(numbers.min(initial=0)))
    return np.dtype(f"int{next((bits for bits in NARROW_BITS if reach < 2 ** (bits - 1)), 64)}")


def stacked(parts: Sequence[Narrow]) -> Narrow:
    """Return the column that the parts would have made as they were given."""
    if len(parts) == 1:
        return parts[0]
    were_wide = all(part.was_wide for part in parts)
    columns = [part.values if were_wide else part.widened() for part in parts]
    return Narrow(pd.concat(columns, ignore_index=True), were_wide)


def _with_bits(column: pd.Series, bits: int) -> pd.Series:
    return column.astype(
        pd.api.types.pandas_dtype(f"int{bits}" if isinstance(column.dtype, np.dtype) else f"Int{bits}")
    )
