"""Draws up a menu (see ``kernels/families/menu.py``) with its targets, and solves it for a run of zones."""

import numpy as np

from fastpop.arrays import Array, Floats, Ints, Seeds, plain
from fastpop.kernels.core.grouping import group_rows
from fastpop.kernels.families.fitting import fit_menu
from fastpop.kernels.families.menu import Menu
from fastpop.kernels.families.whole import make_whole


class Apportionment:
    """``totals`` are (zones, rows). Cells are to be added in rising order of rank."""

    def __init__(self, row_starts: Array, priors: Array, totals: Array) -> None:
        self.row_starts = plain(row_starts, np.int64)
        self.priors = plain(priors, np.float64)
        self.totals = plain(totals, np.int64)
        self._targets: list[Array] = []
        self._ranks: list[int] = []
        self._terms: list[tuple[Array, Array, Array]] = []

    def add_cells(self, targets: Array, rank: int) -> int:
        """Add cells with these ``targets`` (zones, cells), and return the number of the first."""
        first = len(self._ranks)
        self._targets.append(np.broadcast_to(targets, (len(self.totals), targets.shape[-1])))
        self._ranks += [rank] * targets.shape[-1]
        return first

    def count(self, options: Array, first_cell: int, cells: Array | int = 0, amounts: Array | float = 1.0) -> None:
        """Let each of some options count in a cell, numbered from the first; or in none, for -1."""
        options, cells, amounts = np.broadcast_arrays(options, cells, amounts)
        kept = (cells >= 0) & (amounts != 0)
        self._terms.append((options[kept], first_cell + cells[kept], amounts[kept]))

    def _menu(self) -> tuple[Menu, Floats]:
        options, cells, amounts = map(np.concatenate, zip(*self._terms, strict=True))
        order, term_starts = group_rows(options, len(self.priors))
        terms = plain(cells[order], np.int32), plain(amounts[order], np.float64)
        menu = Menu(self.row_starts, self.priors, term_starts, *terms, np.array(self._ranks, np.int32))
        return menu, plain(np.hstack(self._targets), np.float64)

    def fit(self) -> Floats:
        """Return (zones, options)."""
        menu, targets = self._menu()
        fitted = np.empty((len(self.totals), len(self.priors)))
        fit_menu(menu, self.totals, targets, fitted)
        return fitted

    def solve(self, seeds: Seeds) -> Ints:
        """Return (zones, options)."""
        menu, targets = self._menu()
        counts = np.empty((len(self.totals), len(self.priors)), np.int64)
        make_whole(menu, self.totals, targets, self.fit(), seeds, counts)
        return counts
