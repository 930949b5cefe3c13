"""Rows into bins over several columns."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Array
from fastpop.blocks.arguments import as_counts
from fastpop.errors import FastpopWarning, InputError
from fastpop.kernels.core.bins import count_rows, sum_weights
from fastpop.limits import MAX_TABLE_CELLS, require_within
from fastpop.tables.bands import Bands, has_ranges, match_labels
from fastpop.tables.binning import Axis, band_axis, bin_runs
from fastpop.tables.labels import Labels, encode_sorted, recode
from fastpop.tables.table import Table


def count_bins(
    rows: pd.DataFrame | Array,
    bins: Mapping[Any, Sequence[Any] | None] | Sequence[Any],
    *,
    weights: Any = None,
) -> Any:
    """Count rows in every combination of categories or bands. Rows in no bin are counted in a warning.

    Parameters
    ----------
    rows : DataFrame, or array of shape (rows, columns)
    bins : mapping, or list of columns
        For each column (a name, or an array's column number): its bands, its categories, or None for every value
        that occurs. A value with decimals falls in the band of the whole number below it.
    weights : column name, or array of shape (rows,)
        Summed in place of counting.

    Returns
    -------
    A Series with a level for each column or, for an array, an array with an axis for each.

    Examples
    --------
    >>> count_bins(pd.DataFrame({"age": [3, 40, 41, 70]}), {"age": ["0-14", "15-64", "65+"]}).tolist()
    [1, 2, 1]
    """
    labelled = isinstance(rows, pd.DataFrame | Mapping)
    table = Table(pd.DataFrame(rows, copy=False), "the table")
    wanted = dict(bins) if isinstance(bins, Mapping) else dict.fromkeys([bins] if isinstance(bins, str) else bins)
    if not wanted:
        raise InputError("bins must name at least one column.")
    axes, labels, orders = zip(*(_axis(table, name, given) for name, given in wanted.items()), strict=True)
    shape = [axis.count for axis in axes]
    require_within("The number of bins", math.prod(shape), MAX_TABLE_CELLS)
    if weights is not None:
        weights = table.counts(weights) if isinstance(weights, str) else as_counts(weights, "weights")
        if weights.shape != (len(table),):
            raise InputError(f"weights has shape {weights.shape}, but there are {len(table):,} rows.")

    counts = np.zeros(math.prod(shape) + 1, np.int64)
    sums = counts if weights is None else np.zeros(len(counts))
    for run, codes in bin_runs(axes, len(table)):
        count_rows(codes, counts)
        if weights is not None:
            sum_weights(codes, weights[run], sums)
    if counts[-1]:
        message = f"{counts[-1]:,} of {len(table):,} rows are in no bin: a value is missing or not among those listed."
        warnings.warn(message, FastpopWarning, stacklevel=2)
    result = sums[:-1].reshape(shape)[np.ix_(*orders)]
    if not labelled:
        return result
    index = pd.MultiIndex.from_product(labels, names=list(wanted))
    return pd.Series(result.ravel(), index if len(wanted) > 1 else index.get_level_values(0), name="count")


def _axis(table: Table, name: Any, given: Sequence[Any] | None) -> tuple[Axis, list[Any], Array]:
    """Return a column's axis, its labels, and the bin of each label."""
    column = table.column(name)
    where = f"The bins of {name!r}"
    if given is None:
        codes, values = encode_sorted(column)
        order = np.arange(len(values)) if np.isnan(values.numbers).any() else np.argsort(values.numbers, kind="stable")
        return Axis(codes, len(values)), values.values.take(order).to_pylist(), order
    if isinstance(given, str) or not len(given) or len(set(given)) < len(given):
        raise InputError(f"{where} must be a list that has each band or category once, not {given!r}.")
    labels = Labels.of(list(given))
    if pd.api.types.is_numeric_dtype(column) and has_ranges(labels):
        bands = Bands.parse(given, where)
        return band_axis(column, bands.lows, bands.highs + 1), list(given), bands.ranks
    codes, values = Labels.encode(column)
    return Axis(recode(codes, match_labels(labels, values, where)), len(given)), list(given), np.arange(len(given))
