"""Destinations whose bands overlap, as those of K-5, K-8 and 6-12 schools do.

The bands are cut at each other's ends. A destination then makes an *offer* for each piece that it covers, so that
markets do not overlap, but its offers share one set of seats.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fastpop.arrays import TINIEST, Codes, Floats, Ints, expand_runs
from fastpop.kernels.assign.simplex import transport
from fastpop.tables.labels.band_labels import read_bands, written
from fastpop.tables.labels.bands import has_ranges
from fastpop.tables.table import Table

SCALINGS = 200  # of the shares. They need only be near, since whole seats are then settled exactly


def as_offers(table: Table, rows: Codes, columns: Sequence[str]) -> tuple[Table, Codes]:
    """Return the ``columns`` of the offers that some rows make, and the position of each among those rows."""
    destination_of = np.arange(len(rows), dtype=np.int32)
    frame = table.frame[[table.header(name) for name in dict.fromkeys(columns)]].iloc[rows].reset_index(drop=True)
    for header in frame.columns:
        codes, labels = replace(table, held=frame).labels(header, allow_missing=True)
        if not has_ranges(labels):
            continue
        lows, highs = read_bands(labels.text.to_pylist(), f"{table.name}, column {header!r}").T
        cuts = np.unique(np.append(lows, highs + 1))
        firsts, counts = cuts.searchsorted(lows), cuts.searchsorted(highs + 1) - cuts.searchsorted(lows)
        if np.bincount(expand_runs(firsts, counts)).max() == 1:
            continue
        pieces = np.array([*(written(low, end - 1) for low, end in zip(cuts, cuts[1:], strict=False)), None], object)
        firsts, counts = np.append(firsts, -1)[codes], np.append(counts, 1)[codes]
        offered = np.repeat(np.arange(len(frame)), counts)
        frame = frame.iloc[offered].reset_index(drop=True)
        frame[header] = pd.Series(pieces[expand_runs(firsts, counts)], dtype=object)
        destination_of = destination_of[offered]
    return replace(table, held=frame), destination_of


def linked_markets(market_of: Codes, destination_of: Codes, markets: int) -> Ints:
    """Give those that share a destination, directly or through others, the lowest of their numbers."""
    lowest = np.arange(markets)
    market_of, destination_of = market_of[market_of >= 0], destination_of[market_of >= 0]
    while True:
        of_destinations = np.full(destination_of.max(initial=0) + 1, markets)
        np.minimum.at(of_destinations, destination_of, lowest[market_of])
        before = lowest.copy()
        np.minimum.at(lowest, market_of, of_destinations[destination_of])
        if (lowest == before).all():
            return lowest


def shared_out(suits: Floats, sizes: Ints, seats: Floats, *, are_whole: bool) -> Floats:
    """Divide the seats among the markets that they suit. Arrays are (markets, destinations).

    Each market gets enough, as far as any division allows, and in like proportions from all that suit it.
    """
    factors = np.ones(len(sizes))
    for _ in range(SCALINGS):
        shares = suits * factors[:, None]
        shares *= seats / np.maximum(shares.sum(axis=0), TINIEST)
        factors *= sizes / np.maximum(shares.sum(axis=1), TINIEST) * (shares.sum(axis=1) > 0)
        factors /= factors.max() or 1
    if not are_whole:
        return shares
    whole = np.floor(shares * np.minimum(sizes / np.maximum(shares.sum(axis=1), TINIEST), 1)[:, None])
    even = whole + _most_seated(suits, sizes - whole.sum(axis=1), seats - whole.sum(axis=0))
    fullest = _most_seated(suits, sizes.astype(np.float64), seats)
    taken = even if even.sum() >= fullest.sum() else fullest
    spare = shares / np.maximum(shares.sum(axis=0), TINIEST) * (seats - taken.sum(axis=0))
    return np.asarray(taken + np.diff(np.round(np.cumsum(spare, axis=0)), axis=0, prepend=0))


def _most_seated(suits: Floats, sizes: Floats, seats: Floats) -> Floats:
    """Destinations that suit the same markets count as one, and are then filled one after another."""
    kinds, kind_of = np.unique(suits, axis=1, return_inverse=True)
    kind_of = kind_of.ravel()
    room = np.bincount(kind_of, seats)
    markets, open_kinds = np.flatnonzero(sizes > 0), np.flatnonzero(room > 0)
    seated = np.zeros(suits.shape)
    if not len(markets) or not len(open_kinds):
        return seated
    costs = 1 - kinds[np.ix_(markets, open_kinds)]
    rows, columns, amounts = transport(costs, sizes[markets].astype(np.int64), room[open_kinds].astype(np.int64))
    for row, column, amount in zip(rows, columns, amounts * (costs[rows, columns] == 0), strict=True):
        left = (seats - seated.sum(axis=0)) * (kind_of == open_kinds[column])
        seated[markets[row]] += np.diff(np.round(np.cumsum(left) * (amount / max(left.sum(), 1))), prepend=0)
    return seated
