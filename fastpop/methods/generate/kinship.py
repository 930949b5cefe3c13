"""The tables of partners' gaps and of births, as chances by single years and as cells to fit."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Codes, Floats, plain
from fastpop.errors import InputError
from fastpop.kernels.households.seats import AGES, ORDERS
from fastpop.methods.generate import assumptions
from fastpop.tables.counting.counts import CountGrid

YEARS = np.arange(2 * AGES) - AGES
OPEN_WIDTH = 5  # years, for a band with no end


class Shape(NamedTuple):
    """A distribution by (order, years): a single order for gaps."""

    counts: CountGrid | None
    cells: Codes  # (orders, years) the category; `size` for none
    size: int
    overall: Floats  # (categories)
    spread: Floats  # (orders, years) each year's share of its category

    def tables(self, run: slice) -> Floats:
        """Return (zones, categories). A zone of which the table says nothing takes all zones' counts together."""
        if self.counts is None or not self.counts.zonal:
            return np.broadcast_to(self.overall, (run.stop - run.start, self.size))
        given = np.nan_to_num(self.counts.dense(run)).reshape(-1, self.size)
        return np.where(given.any(axis=1, keepdims=True), given, self.overall)

    def mean(self) -> float:
        """Return the years of the first order, in all zones together."""
        return float((self.chances(self.overall)[0] * YEARS).sum())

    def chances(self, table: Floats) -> Floats:
        """Return (orders, years). An order that the table lacks takes the one before."""
        chances = np.append(table, 0)[self.cells] * self.spread
        filled = chances.any(axis=1)
        chances = chances[np.maximum.accumulate(np.where(filled, np.arange(len(filled)), filled.argmax()))]
        return plain(chances / chances.sum(axis=1, keepdims=True), np.float64)


def read_shape(counts: CountGrid | None, assumed: Floats) -> Shape:
    assumed = np.atleast_2d(assumed)
    if counts is None:
        cells = np.broadcast_to(np.cumsum(assumed[0] > 0) - 1, assumed.shape)
        size = int(cells.max()) + 1
        mean = assumed[:3].sum(axis=0)
        return Shape(
            None,
            plain(np.where(assumed > 0, cells, size), np.int32),
            size,
            mean[mean > 0],
            assumed / np.maximum(mean, TINIEST),
        )
    bands = counts.bands[counts.columns[0]]
    band = bands.locate(YEARS)
    band[(bands.highs[band] == np.inf) & (bands.lows[band] + OPEN_WIDTH <= YEARS)] = -1
    band[(bands.lows[band] <= 0) & (len(assumed) > 1) & (min(bands.highs[0], 19) - OPEN_WIDTH >= YEARS)] = -1
    band[(bands.lows[band] == -np.inf) & (bands.highs[band] - OPEN_WIDTH >= YEARS)] = -1
    orders = [counts.bands["order"].locate(np.arange(1, ORDERS + 1))[:, None]] if "order" in counts.bands else []
    cells = np.broadcast_to(counts.cells([band, *orders]), assumed.shape)
    overall = counts.overall().ravel()
    if not np.append(overall, 0)[cells].any():
        raise InputError(f"{counts.name} has no positive count within {AGES - 1} years.")
    spread = np.broadcast_to(1 / np.bincount(band + 1)[band + 1], assumed.shape)
    return Shape(counts, plain(np.where(cells < 0, counts.size, cells), np.int32), counts.size, overall, spread)


def read_shapes(gaps: CountGrid | None, births: CountGrid | None) -> tuple[Shape, Shape]:
    return read_shape(gaps, assumptions.partner_gaps()), read_shape(births, assumptions.births())
