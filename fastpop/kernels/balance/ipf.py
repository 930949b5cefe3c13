"""Iterative proportional fitting (Deming and Stephan 1940) of many zones' tables at once.

Zones are vector lanes: the innermost loops run over zones, and a lane takes the next zone as soon as its own is
done. A margin within tolerance is left alone, so a sweep that changes nothing has measured the true residuals.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints
from fastpop.kernels.core.jit import helper, kernel

LARGEST_FACTOR = 1e290  # beyond it the sum is 0, or as good as, and scaling would overflow


class Margins(NamedTuple):
    cells: Ints  # (live cells) flat positions; cells that are 0 in every zone are left out
    entries: Codes  # (margins, live cells) the entry that each cell adds to
    starts: Ints  # (margins + 1) each margin's run of entries
    targets: Floats  # (zones, entries)


class FittedTables(NamedTuple):
    tables: Floats  # (zones, cells)
    sweeps: Ints  # (zones)
    residuals: Floats  # (zones, margins)


@kernel
def fit_tables(
    start: Floats, margins: Margins, tolerances: Floats, max_sweeps: int, lanes: int, found: FittedTables
) -> None:
    """``start`` has a row for each zone, or one row for all."""
    fitted, sweeps, residuals = found
    zones, count = margins.targets.shape
    table = np.zeros((len(margins.cells), lanes))
    targets = np.zeros((count, lanes))
    sums = np.zeros((count, lanes))
    factors = np.ones((count, lanes))
    errors = np.zeros((len(margins.entries), lanes))
    allowed = np.zeros(lanes)
    zone_of = np.full(lanes, -1)
    loaded = done = 0
    while done < zones:
        for lane in range(lanes):
            if zone_of[lane] < 0 and loaded < zones:
                row = start[min(loaded, len(start) - 1)]
                for i in range(len(table)):
                    table[i, lane] = row[margins.cells[i]]
                for entry in range(count):
                    targets[entry, lane] = margins.targets[loaded, entry]
                    factors[entry, lane] = 1
                zone_of[lane] = loaded
                allowed[lane] = tolerances[loaded]
                sweeps[loaded] = 0
                loaded += 1
        for m in range(len(errors)):
            _scale_and_sum(table, factors, margins.entries[m - 1], sums, margins.entries[m])
            _find_factors(targets, sums, margins.starts[m], margins.starts[m + 1], allowed, errors[m], factors)
        for lane in range(lanes):
            zone = zone_of[lane]
            if zone < 0:
                continue
            worst = 0.0
            for m in range(len(errors)):
                residuals[zone, m] = errors[m, lane]
                worst = max(worst, errors[m, lane])
            if worst > allowed[lane]:
                sweeps[zone] += 1
                if sweeps[zone] >= max_sweeps:
                    allowed[lane] = np.inf  # one more sweep, which only measures
            else:
                for i in range(len(table)):
                    fitted[zone, margins.cells[i]] = table[i, lane]
                zone_of[lane] = -1
                done += 1


@helper
def _scale_and_sum(table: Floats, factors: Floats, scaled_by: Codes, sums: Floats, summed_in: Codes) -> None:
    """Apply the last margin's factors and add up the next margin, in one pass."""
    for i in range(len(table)):
        cell = table[i]
        factor = factors[np.uint32(scaled_by[i])]
        total = sums[np.uint32(summed_in[i])]
        for lane in range(len(cell)):
            value = cell[lane] * factor[lane]
            cell[lane] = value
            total[lane] += value


@helper
def _find_factors(
    targets: Floats, sums: Floats, first: int, end: int, allowed: Floats, errors: Array, factors: Floats
) -> None:
    errors[:] = 0
    for entry in range(first, end):
        target = targets[entry]
        total = sums[entry]
        for lane in range(len(errors)):
            error = abs(total[lane] - target[lane])
            errors[lane] = error if error > errors[lane] else errors[lane]
    for entry in range(first, end):
        target = targets[entry]
        total = sums[entry]
        factor = factors[entry]
        for lane in range(len(errors)):
            ratio = target[lane] / total[lane]
            factor[lane] = ratio if (errors[lane] > allowed[lane]) & (ratio < LARGEST_FACTOR) else 1.0
            total[lane] = 0
