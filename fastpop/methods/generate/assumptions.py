"""What is assumed where a table is not given, and the tables of partners' gaps and births as chances.

The assumptions are round figures for a present-day Western country.
"""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import TINIEST, Array, Codes, Floats, plain
from fastpop.errors import InputError
from fastpop.kernels.core.elementary import exp, log
from fastpop.kernels.families import kinship as s
from fastpop.kernels.households.seats import AGES, ORDERS
from fastpop.tables.counting.counts import CountGrid

PARTNER_GAP = 2, 3  # the centre, and the scale of a Laplace distribution
FIRST_BIRTH = 27.0, 5.5  # mean and standard deviation
BIRTH_SPACING = 2.5
LONE_MOTHERS = 0.8

SAID = {
    "heads": "the ages of heads follow typical rates",
    "singles": "the ages of those living alone follow typical rates",
    "positions": "couples, single parents and children follow typical rates by age",
    "partner_gaps": "men are about 2 years older than their partners",
    "births": "first births are at about 27, and later ones 2.5 years apart",
}

# fmt: off
_AGES =              (14,   15,    18,    22,   27,   32,   42,   52,   65,    75,    85,   100)
_SHARES = {
    s.ALONE:         (0,    0.002, 0.03,  0.13, 0.16, 0.13, 0.11, 0.15, 0.23,  0.31,  0.48, 0.55),
    s.COUPLE_HEAD:   (0,    0,     0.01,  0.08, 0.22, 0.31, 0.34, 0.34, 0.33,  0.28,  0.16, 0.06),
    s.SPOUSE:        (0,    0,     0.01,  0.08, 0.22, 0.31, 0.34, 0.34, 0.33,  0.28,  0.16, 0.06),
    s.LONE_PARENT:   (0,    0,     0.005, 0.03, 0.05, 0.07, 0.09, 0.07, 0.04,  0.04,  0.05, 0.05),
    s.OTHER_HEAD:    (0,    0,     0.02,  0.06, 0.05, 0.03, 0.02, 0.02, 0.02,  0.02,  0.02, 0.02),
    s.OFFSPRING:     (0.99, 0.96,  0.83,  0.42, 0.18, 0.08, 0.04, 0.02, 0.005, 0.001, 0,    0),
    s.LODGER:        (0.01, 0.03,  0.09,  0.17, 0.10, 0.06, 0.05, 0.05, 0.05,  0.07,  0.13, 0.26),
}
# fmt: on


# Of a hundred households: couples and lone parents, without children at home and with one.
COUPLES = 26.0, 10.0
LONE_PARENTS = 0.0, 5.5
# A couple's further children follow a Poisson distribution, which keeps its shape whatever mean the persons give it.
# Lone parents and extended families are at all stages of life, and spread more widely (Conway and Maxwell 1962).
NUCLEAR = 1.35, 1.0  # the rate, and the power of the factorial
OTHER_FAMILIES = 0.8, 0.7
TWO_CHILD_NORM = 1.2  # how much commoner than that it is for a couple on its own to have a second
# The odds of a first other member, of a second, and of each further one. Those come several at a time.
FIRST_OTHER = {"couple": 0.035, "couple_children": 0.1, "single_parent": 0.36}
SECOND_OTHER = 0.28
FURTHER_OTHER = 0.4
SHARERS = 6.0  # of a hundred households: a head and one other member
FURTHER_SHARER = 0.2
RARE = 1e-4  # the share of a status that an age hardly has. It is not 0, so that tables can overrule it


def status_shares(sexes: int, ages: int) -> Floats:
    """Return (codes, statuses): the share of each sex and age that has each status."""
    years = np.arange(ages)
    if sexes == 1:
        return _shares_by_age(years)
    women, men = _shares_by_age(years), _shares_by_age(years)
    in_couples = [s.COUPLE_HEAD, s.SPOUSE]
    women[:, in_couples] = _shares_by_age(years + PARTNER_GAP[0] / 2)[:, in_couples]
    men[:, in_couples] = _shares_by_age(years - PARTNER_GAP[0] / 2)[:, in_couples]
    women[:, s.LONE_PARENT] *= 2 * LONE_MOTHERS
    men[:, s.LONE_PARENT] *= 2 * (1 - LONE_MOTHERS)
    return np.vstack([women, men])


def _shares_by_age(years: Array) -> Floats:
    return np.column_stack([np.interp(years, _AGES, _SHARES[status]) for status in range(s.STATUSES)]) + RARE


def log_commonness(partners: Array, children: Array, others: Array) -> Floats:
    """Return the logarithm of how common each make-up of a household is, beside the others of its size."""
    is_couple = partners > 0
    is_family = is_couple | (children > 0)
    families = np.where(is_couple, np.take(COUPLES, children > 0), np.take(LONE_PARENTS, children > 0))
    is_nuclear = is_couple & (others == 0)
    families *= np.where(is_nuclear & (children >= 2), TWO_CHILD_NORM, 1)
    with_partner = np.where(children > 0, FIRST_OTHER["couple_children"], FIRST_OTHER["couple"])
    families *= np.where(others > 0, np.where(is_couple, with_partner, FIRST_OTHER["single_parent"]), 1)
    families *= np.where(others > 1, SECOND_OTHER / FURTHER_OTHER, 1)
    rate, power = np.where(is_nuclear[:, None], NUCLEAR, OTHER_FAMILIES).T
    log_factorials = np.cumsum(log(np.arange(children.max(initial=0) + 1).clip(1)))
    further_children = np.maximum(children - 1, 0) * log(rate) - power * log_factorials[children]
    further_others = np.maximum(others - 1, 0) * log(np.where(is_family, FURTHER_OTHER, FURTHER_SHARER))
    return np.asarray(log(np.where(is_family, families, SHARERS)) + further_children + further_others)


def usual_partner_gaps() -> Floats:
    gaps = np.arange(2 * AGES) - AGES
    return np.asarray(exp(-np.abs(gaps - PARTNER_GAP[0]) / PARTNER_GAP[1]) * (np.abs(gaps) <= 30))


def usual_births() -> Floats:
    ages = np.arange(2 * AGES) - AGES
    means = FIRST_BIRTH[0] + BIRTH_SPACING * np.minimum(np.arange(ORDERS), 3)
    return np.asarray(exp(-0.5 * ((ages - means[:, None]) / FIRST_BIRTH[1]) ** 2) * ((ages >= 15) & (ages < 50)))


# The tables of partners' gaps and of births, as chances by single years and as cells to fit.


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
    return read_shape(gaps, usual_partner_gaps()), read_shape(births, usual_births())
