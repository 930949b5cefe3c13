"""Fractional weights to whole copies."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Floats, Ints, Seeds, first_of, offsets, plain
from fastpop.blocks.arguments import Answer, Values, aligned, as_counts, in_kind
from fastpop.errors import InputError, require_choice
from fastpop.kernels.core.rounding import NEARLY_WHOLE, ROUNDERS, Rounding
from fastpop.kernels.integerize.balanced import round_on_cube, round_two_ways
from fastpop.limits import MAX_RUN_ROWS, require_within
from fastpop.tables.arguments import conform
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, numbered_streams, settle_seed, streams

# The cube method keeps a square of the margins' entries. It starts with few at a time, which is quicker.
FEWEST_ENTRIES = 128
MOST_ENTRIES = 4096  # 130 MB
STALLED = 0.75  # the share of the open cells that a pass must get below, or the next takes more entries


def margin_entries(table: Any, shape: tuple[int, ...], margins: Any) -> list[Codes]:
    """Return, for each margin, the entry that each cell adds to."""
    indexes = getattr(table, "axes", None) or [pd.RangeIndex(length) for length in shape]
    names = [name for index in indexes for name in index.names]
    codes = []
    for axis, index in enumerate(indexes):
        for level in range(index.nlevels):
            level_codes = (
                pd.factorize(index.get_level_values(level))[0] + 1 if index.nlevels > 1 else np.arange(len(index))
            )
            codes.append(np.broadcast_to(level_codes.reshape(-1, *[1] * (len(shape) - axis - 1)), shape))
    entries = []
    for margin in margins if isinstance(margins, list) else [[level] for level in range(len(codes))]:
        for key in margin:
            require_choice("An axis in margins", key, [*filter(None, names), *range(len(codes))])
        levels = [names.index(key) if isinstance(key, str) else key for key in margin]
        entries.append(number_alike((codes[level].ravel() for level in levels), math.prod(shape))[0])
    return entries


def round_table(values: Floats, margins: list[Codes], seed: int) -> Ints:
    rng = numbered_streams(seed, "integerize", 1)
    whole = np.floor(values.ravel() + NEARLY_WHOLE)
    fractions = values.ravel() - whole
    cells = np.flatnonzero(fractions > NEARLY_WHOLE)
    entries = [margin[cells] for margin in margins]
    total = np.zeros(len(cells), np.int32)
    if len(cells) and len(entries) <= 2:
        rows, columns = [*entries, total, total][:2]
        whole[cells] += round_two_ways(fractions[cells], rows, columns, rng)
    elif len(cells):
        whole[cells] += _round_many(fractions[cells], [total, *entries], rng)
    return whole.astype(np.int64).reshape(values.shape)


def _round_many(fractions: Floats, margins: list[Codes], rng: Seeds) -> Floats:
    """The first margin is the total. Cells go in the order of the largest margin, whose entries then close soon."""
    entries = np.column_stack(margins) + offsets([margin.max() + 1 for margin in margins])[:-1]
    order = np.lexsort(sorted(margins, key=np.max))
    capacity = max(FEWEST_ENTRIES, 2 * len(margins))
    lands = False
    while len(order):
        ordered = fractions[order]
        round_on_cube(plain(entries[order], np.int64), capacity, lands, rng, ordered)
        fractions[order] = ordered
        left = order[(ordered > 0) & (ordered < 1)]
        if len(left) > STALLED * len(order):
            lands = capacity >= min(MOST_ENTRIES, len(np.unique(entries[left])))
            capacity = capacity if lands else 2 * capacity
        order = left
    return fractions


def integerize(
    weights: Values,
    *,
    total: Values | None = None,
    margins: bool | Sequence[int | str | Sequence[int | str]] | None = None,
    method: Rounding = "controlled",
    seed: int | None = None,
) -> Answer:
    """Round each weight up or down so that each zone's total, or a table's margins, are kept.

    Parameters
    ----------
    weights : array, Series or DataFrame of shape (rows,) or (rows, zones), or a table of any dimension
    total : int, or one for each zone
        The weights are first scaled to it. The default is their sum, rounded to the nearest whole number.
    margins : True, or list
        Round the weights as one table, without bias, and keep its total and these margins: each an axis, a level's
        name, or a tuple of them. True keeps that of every axis or level, and is the default beyond two dimensions.
        Two margins come out exact, or as a neighbouring whole number; more come as near as they can.
    method : {"controlled", "trs"}
        "controlled" is unbiased, and keeps every run of consecutive rows within one of its sum. "trs" is truncate,
        replicate, sample (Lovelace and Ballas 2013), which favours small fractions a little.
    seed : int
        The random seed.

    Returns
    -------
    Whole numbers, in the shape and with the labels of ``weights``.

    Examples
    --------
    >>> int(fastpop.integerize([0.4, 1.3, 2.3], seed=1).sum())
    4
    """
    require_choice("method", method, get_args(Rounding))
    values = as_counts(weights, "weights")
    seed = settle_seed(seed)
    if not (margins is None or isinstance(margins, bool)):
        margins = conform(margins, Sequence[Sequence[int | str]], "margins")
    if not values.ndim:
        raise InputError("weights must be an array or a table, not one number.")
    if margins or margins == [] or values.ndim > 2:
        if method != "controlled":
            raise InputError('Only method = "controlled" can keep margins, or round more than two dimensions.')
        kept = margin_entries(weights, values.shape, margins)
        return in_kind(round_table(_scaled(values, total), kept, seed), weights)
    return in_kind(_round_zones(weights, values, total, method, seed), weights)


def _scaled(values: Floats, total: Any) -> Floats:
    wanted = values.sum() if total is None else as_counts(total, "total")
    if total is not None and (wanted.ndim or wanted % 1 or (wanted and not values.any())):
        raise InputError("With margins, total must be one whole number, which weights that are all 0 cannot reach.")
    require_within("The total", float(wanted), MAX_RUN_ROWS)
    return values if total is None or not values.any() else values * (wanted / values.sum())


def _round_zones(weights: Any, values: Floats, total: Any, method: Rounding, seed: int) -> Ints:
    by_zone = plain(np.atleast_2d(values.T), np.float64)
    sums = by_zone.sum(axis=1)
    if isinstance(weights, pd.DataFrame):
        total = aligned(pd.Series(total) if isinstance(total, Mapping) else total, weights.columns, "total", spare=True)
    totals = np.floor(sums + 0.5) if total is None else as_counts(total, "total")
    if totals.shape not in ((), sums.shape) or (totals % 1).any():
        raise InputError(f"total must be a whole number, or one for each of the {len(sums):,} zones.")
    totals = np.broadcast_to(totals, sums.shape)
    require_within("The total", totals.max(initial=0), MAX_RUN_ROWS)
    if (zone := first_of(np.flatnonzero((totals > 0) & (sums == 0)))) is not None:
        raise InputError(f"The weights of zone {zone} are all 0, so they cannot reach a total of {totals[zone]:g}.")

    if isinstance(weights, pd.DataFrame) and weights.columns.is_unique:
        seeds = streams(seed, "integerize", Labels.of(list(map(str, weights.columns))).hashes())
    else:
        seeds = numbered_streams(seed, "integerize", len(sums))
    copies = np.empty(by_zone.shape, np.int64)
    ROUNDERS[method](by_zone, plain(totals, np.int64), seeds, copies)
    return copies.T.reshape(values.shape)
