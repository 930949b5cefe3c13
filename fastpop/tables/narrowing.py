"""Holds whole numbers in as few bytes as they need. Most columns of a survey need one, and files give them eight."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

NARROW_BITS = 8, 16, 32


def narrowed(frame: pd.DataFrame) -> tuple[pd.DataFrame, frozenset[str]]:
    """Also return the columns that were 64 bits wide."""
    wide = [header for header, kind in frame.dtypes.items() if str(kind) in ("int64", "Int64")]
    frame = frame.copy(deep=False)
    for header in wide:
        numbers = frame[header].to_numpy(np.int64, na_value=0)
        reach = max(int(numbers.max(initial=0)), -1 - int(numbers.min(initial=0)))
        frame[header] = _with_bits(frame[header], next((bits for bits in NARROW_BITS if reach < 2 ** (bits - 1)), 64))
    return frame, frozenset(map(str, wide))


def widened(column: pd.Series) -> pd.Series:
    return _with_bits(column, 64) if column.dtype.kind == "i" else column


def with_widened(frame: pd.DataFrame, headers: Iterable[str]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for header in headers:
        frame[header] = widened(frame[header])
    return frame


def widened_array(values: pa.Array) -> pa.Array:
    return values.cast(pa.int64()) if pa.types.is_signed_integer(values.type) else values


def _with_bits(column: pd.Series, bits: int) -> pd.Series:
    return column.astype(
        pd.api.types.pandas_dtype(f"int{bits}" if isinstance(column.dtype, np.dtype) else f"Int{bits}")
    )
