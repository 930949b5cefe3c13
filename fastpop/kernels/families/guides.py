"""The tables of partners' gaps and of births, as one zone's exchanges aim at them."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import uniform
from fastpop.kernels.families.kinship import Kinship
from fastpop.kernels.households.costs import SMALL_TARGET, Aims
from fastpop.kernels.households.seats import ORDERS, PARTNER, Seating


class Guides(NamedTuple):
    kinship: Kinship
    running_gaps: Floats  # running totals of its chances
    running_births: Floats
    gap_cells: Codes  # as in Aims; empty for what is only assumed
    birth_cells: Codes
    cells: int


@kernel
def aims_of(guides: Guides, children: Codes, seating: Seating, rng: Seeds) -> Aims:
    """Proportions are rounded at random to whole targets, so that small zones together follow them too."""
    couples = 0
    for role in seating.role:
        couples += role == PARTNER
    by_order = np.zeros(ORDERS)
    for count in children:
        for order in range(count):
            by_order[min(order, ORDERS - 1)] += 1
    targets = np.zeros(guides.cells)
    _add_expected(guides.kinship.gaps, guides.gap_cells, couples * 1.0, targets)
    for order in range(len(guides.birth_cells)):
        _add_expected(guides.kinship.births[order], guides.birth_cells[order], by_order[order], targets)
    weights = np.empty(guides.cells)
    running = uniform(rng)
    for cell in range(guides.cells):
        running += targets[cell]
        weights[cell] = 1 / (int(running) + SMALL_TARGET)
        targets[cell] = -int(running)
        running -= int(running)
    no_tables = np.empty(0, np.int32)
    no_keys = np.empty((0, 0, 2), np.int32)
    has_sexes = guides.kinship.sexes == 2
    return Aims(no_tables, no_keys, guides.gap_cells, guides.birth_cells, has_sexes, False, False, targets, weights)


@helper
def _add_expected(chances: Floats, cells: Codes, count: float, targets: Floats) -> None:
    if count > 0:
        for years in range(len(cells)):
            targets[cells[years]] += count * chances[years]
