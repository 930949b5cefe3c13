"""The make-ups that a household can have, and the pools of persons that fill them."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Floats, Ints, offsets
from fastpop.kernels.core.elementary import exp
from fastpop.kernels.families import statuses as s
from fastpop.methods.generate.assumptions import log_commonness

TYPES = ["single", "couple", "couple_children", "single_parent", "complex"]
SINGLE, COUPLE, COUPLE_CHILDREN, SINGLE_PARENT, COMPLEX = range(len(TYPES))
MOST_CHILDREN = 20
LEAST_LOG = -60.0  # keeps the rarest make-up of a size above 0
BY_ROLE = [s.ALONE, s.SPOUSE, s.OFFSPRING, s.LODGER]  # the first pools are numbered as the roles are
WITH_COMPANY = [s.COUPLE_HEAD, s.LONE_PARENT, s.OTHER_HEAD]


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


class Pools:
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
