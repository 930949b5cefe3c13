"""Gives each row the number of its bin over several columns."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Floats, plain
from fastpop.kernels.core.bins import add_bands, add_codes

RUN = 1 << 16  # rows whose bin numbers stay in the cache from one column to the next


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
