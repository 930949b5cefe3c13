"""Rows into bins over several columns."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Floats
from fastpop.blocks.arguments import Values, aligned, as_counts
from fastpop.errors import FastpopWarning, InputError
from fastpop.kernels.core.counting import count_rows, sum_weights
from fastpop.limits import MAX_TABLE_CELLS, require_within
from fastpop.tables.arguments import conform
from fastpop.tables.columns import is_compound
from fastpop.tables.labels.band_labels import read_intervals
from fastpop.tables.labels.bands import Axis, Bands, band_axis, bin_runs, has_ranges, match_labels
from fastpop.tables.labels.encoding import Labels, as_labels, encode_sorted, recode
from fastpop.tables.table import Table, with_named_index


def count_bins(
    rows: pd.DataFrame | Array,
    bins: Mapping[Any, Sequence[Any] | None] | Sequence[Any],
    *,
    weights: str | Values | None = None,
) -> pd.Series | Array:
    """Count rows in every combination of categories or bands. Rows in no bin are counted in a warning.

    Parameters
    ----------
    rows : DataFrame, or array of shape (rows, columns)
    bins : mapping, or list of columns
        For each column (a name, or an array's column number): its bands, its categories, or None for every value
        that occurs. A value with decimals falls in the band of the whole number below it.
    weights : column name, array of shape (rows,), or Series
        Summed in place of counting. A Series is matched with the rows by label.

    Returns
    -------
    A Series with a level for each column or, for an array, an array with an axis for each.

    Examples
    --------
    >>> fastpop.count_bins(pd.DataFrame({"age": [3, 40, 41, 70]}), {"age": ["0-14", "15-64", "65+"]}).tolist()
    [1, 2, 1]
    """
    labelled = isinstance(rows, pd.DataFrame | Mapping)
    try:
        frame = pd.DataFrame(rows, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"rows must be a DataFrame, or an array of rows by columns: {error}.") from None
    table = Table(with_named_index(frame, "the table"), "the table")
    wanted = dict(bins) if isinstance(bins, Mapping) else dict.fromkeys(conform(bins, Sequence[int | str], "bins"))
    if not wanted:
        raise InputError("bins must name at least one column.")
    axes, labels, orders = zip(*(_axis(table, name, given) for name, given in wanted.items()), strict=True)
    shape = [axis.count for axis in axes]
    require_within("The number of bins", math.prod(shape), MAX_TABLE_CELLS)
    amounts = None if weights is None else _weights(weights, table, frame.index)

    counts = np.zeros(math.prod(shape) + 1, np.int64)
    sums = counts if weights is None else np.zeros(len(counts))
    for run, codes in bin_runs(axes, len(table)):
        count_rows(codes, counts)
        if amounts is not None:
            sum_weights(codes, amounts[run], sums)
    if counts[-1]:
        message = f"{counts[-1]:,} of {len(table):,} rows are in no bin: a value is missing or not among those listed."
        warnings.warn(message, FastpopWarning, stacklevel=2)
    result = sums[:-1].reshape(shape)[np.ix_(*orders)]
    if not labelled:
        return result
    index: pd.MultiIndex = pd.MultiIndex.from_product(labels, names=list(wanted))
    return pd.Series(result.ravel(), index if len(wanted) > 1 else index.get_level_values(0), name="count")


def _weights(weights: Any, table: Table, rows: pd.Index) -> Floats:
    if isinstance(weights, str):
        return table.counts(weights)
    amounts = as_counts(aligned(weights, rows, "weights", spare=True), "weights")
    if amounts.shape != (len(table),):
        raise InputError(f"weights has shape {amounts.shape}, but there are {len(table):,} rows.")
    return amounts


def _axis(table: Table, name: Any, given: Sequence[Any] | None) -> tuple[Axis, list[Any], Array]:
    """Return a column's axis, its labels, and the bin of each label."""
    column = table.column(name)
    where = f"The bins of {name!r}"
    if given is None:
        codes, values = encode_sorted(column)
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            order = np.argsort(Labels(as_labels(column.cat.categories.to_series())).find(values))
        else:
            order = np.argsort(
                values.numbers if not np.isnan(values.numbers).any() else range(len(values)), kind="stable"
            )
        found = values.values.take(order)
        # Older pyarrow lists float16 as numpy's own, which no index of pandas takes.
        needs_pandas = is_compound(found.type) or pa.types.is_float16(found.type)
        return Axis(codes, len(values)), list(found.to_pandas()) if needs_pandas else found.to_pylist(), order
    is_list = pd.api.types.is_list_like(given) and getattr(given, "ndim", 1) == 1
    given = list(given) if is_list else given
    if not is_list or not given or not all(map(pd.api.types.is_hashable, given)) or len(set(given)) < len(given):
        raise InputError(f"{where} must be a list that has each band or category once, not {given!r}.")
    labels = Labels.of(given)
    if labels.values.null_count:
        raise InputError(f"{where} list a missing value, which is in no bin. Fill those in first.")
    if column.dtype.kind in "biuf" and has_ranges(labels) and read_intervals(labels.text.to_pylist()) is None:
        bands = Bands.parse(given, where)
        return band_axis(column, bands.lows, bands.highs + 1), list(given), bands.ranks
    codes, values = Labels.encode(column)
    return Axis(recode(codes, match_labels(labels, values, where)), len(given)), list(given), np.arange(len(given))
