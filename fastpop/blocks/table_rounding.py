"""Rounds a table of any dimension without bias, keeping its margins."""

import math
from typing import Any

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Floats, Ints, Seeds, offsets, plain
from fastpop.errors import require_choice
from fastpop.kernels.core.rounding import NEARLY_WHOLE
from fastpop.kernels.integerize.cube import round_on_cube
from fastpop.kernels.integerize.cycles import round_two_ways
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import numbered_streams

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
