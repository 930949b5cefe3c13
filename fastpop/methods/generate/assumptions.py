"""What is assumed where a table is not given: round figures for a present-day Western country."""

import numpy as np

from fastpop.arrays import Floats
from fastpop.kernels.families import statuses as s
from fastpop.kernels.households.seats import AGES, ORDERS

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
    s.OFFSPRING:     (0.95, 0.93,  0.8,   0.42, 0.18, 0.08, 0.04, 0.02, 0.005, 0.001, 0,    0),
    s.LODGER:        (0.05, 0.06,  0.12,  0.2,  0.12, 0.07, 0.06, 0.06, 0.05,  0.07,  0.13, 0.26),
}
# fmt: on


def status_shares(ages: int) -> Floats:
    """Return the share of each age that has each status. None is quite 0, so that tables can overrule them."""
    return np.column_stack([np.interp(np.arange(ages), _AGES, _SHARES[status]) for status in range(s.STATUSES)]) + 1e-4


def partner_gaps() -> Floats:
    gaps = np.arange(2 * AGES) - AGES
    return np.asarray(np.exp(-np.abs(gaps - PARTNER_GAP[0]) / PARTNER_GAP[1]) * (np.abs(gaps) <= 30))


def births() -> Floats:
    ages = np.arange(2 * AGES) - AGES
    means = FIRST_BIRTH[0] + BIRTH_SPACING * np.minimum(np.arange(ORDERS), 3)
    return np.asarray(np.exp(-0.5 * ((ages - means[:, None]) / FIRST_BIRTH[1]) ** 2) * ((ages >= 15) & (ages < 50)))
