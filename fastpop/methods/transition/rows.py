"""Builds next year's tables from this year's rows, keeping every column's type."""

from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array
from fastpop.tables.labels.encoding import Labels


def take_rows(frame: pd.DataFrame, rows: Array, changes: dict[Any, tuple[Array, Any]]) -> pd.DataFrame:
    """Return these rows, with new values at some positions of some columns."""
    columns = {}
    for name in frame:
        column = frame[name]
        values = column.to_numpy().take(rows) if isinstance(column.dtype, np.dtype) else column.array.take(rows)
        values = _put(values, *changes[name]) if name in changes else values
        columns[name] = pd.Series(values, dtype=values.dtype, copy=False)
    return pd.DataFrame(columns, copy=False)


def _put(values: Any, positions: Array, new: Any) -> Any:
    if not len(positions):
        return values
    new = np.asarray(new)
    if isinstance(values, pd.Categorical):
        new = _like(values.categories, new)
        values = values.add_categories(pd.Index(new).dropna().unique().difference(values.categories))
    elif not pd.api.types.is_numeric_dtype(values.dtype):
        new = _like(values, new)
    elif values.dtype.kind in "iu":
        limits = np.iinfo(getattr(values.dtype, "numpy_dtype", values.dtype))
        if new.min() < limits.min or new.max() > limits.max:
            values = values.astype(np.int64 if isinstance(values, np.ndarray) else "Int64")
    values[positions] = new if isinstance(values, np.ndarray) else pd.array(new).astype(values.dtype)
    return values


def _like(values: Any, new: Array) -> Array:
    """Write whole numbers as text, if the column holds text."""
    as_text = new.dtype.kind in "iuf" and pd.api.types.infer_dtype(values[:100]) == "string"
    return new.astype(np.int64).astype(str).astype(object) if as_text else new


def is_unplaced(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return np.asarray(~(column.to_numpy() > 0))
    codes, labels = Labels.encode(column)
    return np.asarray(np.append(labels.numbers <= 0, True)[codes])


def nowhere(column: pd.Series) -> Any:
    """Return the location of an unplaced household, as this column can hold it."""
    if not pd.api.types.is_numeric_dtype(column):
        return None
    return 0 if column.dtype.kind in "ub" else -1
