"""The make-ups that a household can have, the pools of persons that fill them, and the menus that apportion both."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Floats, Ints, Seeds, offsets, plain
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.elementary import exp
from fastpop.kernels.families import kinship as s
from fastpop.kernels.families.menu import Menu, fit_menu
from fastpop.kernels.families.whole import make_whole
from fastpop.methods.generate.assumptions import log_commonness

TYPES = ["single", "couple", "couple_children", "single_parent", "complex"]
SINGLE, COUPLE, COUPLE_CHILDREN, SINGLE_PARENT, COMPLEX = range(len(TYPES))
MOST_CHILDREN = 20
LEAST_LOG = -60.0  # keeps the rarest make-up of a size above 0
BY_ROLE = [s.ALONE, s.SPOUSE, s.OFFSPRING, s.LODGER]  # the first pools are numbered as the roles are
WITH_COMPANY = [s.COUPLE_HEAD, s.LONE_PARENT, s.OTHER_HEAD]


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


def household_types(partners: Array, children: Array, others: Array) -> Array:
    with_partner = np.where(children > 0, COUPLE_CHILDREN, COUPLE)
    without = np.where(children > 0, SINGLE_PARENT, SINGLE)
    return np.where(others > 0, COMPLEX, np.where(partners > 0, with_partner, without))


def head_statuses(partners: Array, children: Array, others: Array) -> Array:
    return np.select([partners > 0, children > 0, others > 0], WITH_COMPANY, s.ALONE)


class MakeUps(NamedTuple):
    """Those of one size are consecutive."""

    starts: Ints  # (sizes + 1)
    size: Ints
    partners: Ints
    children: Ints
    others: Ints
    shares: Floats  # of the size, as assumed

    @property
    def types(self) -> Array:
        return household_types(self.partners, self.children, self.others)


def list_make_ups(sizes: Array) -> MakeUps:
    """``sizes`` ascend."""
    row, partners, children = np.indices((len(sizes), 2, MOST_CHILDREN + 1)).reshape(3, -1)
    others = sizes[row] - 1 - partners - children
    row, partners, children, others = (values[others >= 0] for values in (row, partners, children, others))
    starts = offsets(np.bincount(row, minlength=len(sizes)))
    logs = log_commonness(partners, children, others)
    highest = np.full(len(sizes), -np.inf)
    np.maximum.at(highest, row, logs)
    commonness = exp(np.maximum(logs - highest[row], LEAST_LOG))
    return MakeUps(starts, sizes[row], partners, children, others, commonness / np.bincount(row, commonness)[row])


class StatusPools:
    """Persons by status, and heads who are not alone also by class of size.

    Attributes
    ----------
    status, size : of each pool; the least size that the household of its heads has.
    """

    def __init__(self, size_cuts: Array) -> None:
        self._least_sizes = np.union1d(size_cuts[size_cuts > 2], 2).astype(np.int64)
        self.status = np.append(BY_ROLE, np.tile(WITH_COMPANY, len(self._least_sizes)))
        self.size = np.append([1] * len(BY_ROLE), np.repeat(self._least_sizes, len(WITH_COMPANY)))

    def __len__(self) -> int:
        return len(self.status)

    def of_heads(self, make_ups: MakeUps) -> Ints:
        status = head_statuses(make_ups.partners, make_ups.children, make_ups.others)
        size_class = np.searchsorted(self._least_sizes, make_ups.size, "right") - 1
        with_company = len(BY_ROLE) + size_class * len(WITH_COMPANY) + status - s.COUPLE_HEAD
        return np.where(status == s.ALONE, 0, with_company)
