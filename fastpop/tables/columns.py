"""Any pandas column as an Arrow array that can be gathered and written, and whole numbers in few bytes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Floats

NARROW_BITS = 8, 16, 32

TEXT_TYPES = pa.string(), pa.large_string()
_UNCONVERTIBLE = pa.ArrowInvalid, pa.ArrowTypeError, pa.ArrowNotImplementedError, OverflowError, TypeError, ValueError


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


def to_arrow(column: pd.Series) -> pa.Array:
    """One that Arrow has no type for, or that mixes numbers and text, becomes text."""
    return joined(to_chunks(column))


def to_chunks(column: pd.Series) -> pa.Array | pa.ChunkedArray:
    column = densely(column)
    try:
        array = pa.array(column, from_pandas=True)
    except _UNCONVERTIBLE:
        return spelt_out(column)
    if array.type == pa.string_view():
        return array.cast(pa.string())
    return spelt_out(column) if array.type == pa.struct([]) else array


def densely(column: pd.Series) -> pd.Series:
    return pd.Series(np.asarray(column), column.index) if isinstance(column.dtype, pd.SparseDtype) else column


def _spelt(value: object) -> str:
    if isinstance(value, bytes):
        return value.hex()
    return str(value.tolist() if isinstance(value, np.ndarray) else value)


def spelt_out(column: pd.Series) -> pa.Array:
    """Return each value as pandas writes it, but bytes in hexadecimal."""
    text = column.map(_spelt) if column.dtype == object else column.astype(str)
    return pa.array(text.to_numpy(object), pa.string(), mask=column.isna().to_numpy())


def for_output(column: pd.Series) -> pa.Array:
    """Parquet has no dictionary of intervals or periods, so such categories become their values."""
    array = to_arrow(column)
    if pa.types.is_dictionary(array.type) and is_compound(array.type.value_type):
        if array.null_count and isinstance(getattr(column.dtype, "categories", None), pd.IntervalIndex):
            return to_arrow(pd.Series(pd.arrays.IntervalArray(column.astype(object))))  # whole ends cannot be missing
        return array.dictionary.take(array.indices)
    return array


def joined(array: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(array, pa.ChunkedArray):
        return array
    return array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()  # which would copy even one


def without_gaps(numbers: pa.Array) -> pa.Array:
    """Return the same memory, in which any number may stand for a null. Filling them in would branch on each."""
    return pa.Array.from_buffers(numbers.type, len(numbers), [None, numbers.buffers()[1]], offset=numbers.offset)


def parse_numbers(column: pd.Series) -> Floats:
    """Return NaN where there is no value, and throughout a column of anything but numbers."""
    return column.to_numpy(np.float64, na_value=np.nan) if column.dtype.kind in "iuf" else np.full(len(column), np.nan)


def is_text(array: pa.Array) -> bool:
    return array.type in TEXT_TYPES


def is_compound(kind: pa.DataType) -> bool:
    """Arrow can only move such values about: intervals, periods, lists and the like."""
    return isinstance(kind, pa.BaseExtensionType) or bool(pa.types.is_nested(kind))


def is_binary(kind: pa.DataType) -> bool:
    return bool(pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind))


def numpy_type(kind: Any) -> Any:
    """Return the numpy type within a nullable or Arrow one."""
    return getattr(kind, "numpy_dtype", kind)
