"""What goes into a range: the draws of a bootstrap, and how far zones lie apart in what no control shows."""

import msgspec
import numpy as np

from fastpop.arrays import TINIEST, Floats
from fastpop.kernels.core.elementary import log
from fastpop.kernels.core.random import draw_uniforms
from fastpop.tables.labels.encoding import numbered_streams

LEAST_FACTOR = 1e-9  # on a weight, which must stay above 0


def bootstrap_factors(seed: int, stage: str, rows: int) -> Floats:
    """Return an exponential factor for each row's weight: the Bayesian bootstrap (Rubin 1981)."""
    return np.maximum(-log(1 - uniforms(seed, stage, rows)), LEAST_FACTOR)


def uniforms(seed: int, stage: str, count: int) -> Floats:
    draws = np.empty(count)
    draw_uniforms(numbered_streams(seed, stage, 1), draws)
    return draws


# How far zones lie apart in what no control shows: the part of a range that no bootstrap has (Whitworth et al. 2017).
#
# A share p of a zone is off by about ρ u p (1 - p), where u is the part of the condition's variance that the controls
# do not explain. A run measures ρ, and keeps what the controls count in some of its households, so that u can be found
# later for any condition. This is (32) of ``docs/mathematics.md``.


CONTROL_COUNTS = "control_counts"  # the table of those households
NINE_IN_TEN = 1.645  # standard errors, on either side
FEWEST_DEGREES = {1: 6.314, 2: 2.920}  # of freedom, for which the series in `student` falls short


class Apartness(msgspec.Struct):
    """Of the zones of one level."""

    level: str
    error: float  # ρ
    finest_zones: float | None  # in a typical one of them; None for a crosswalk's level
    columns: list[str]  # of the table of counts: the categories that are met in each


def student(degrees: int) -> float:
    """Return the 95% point of Student's t, by its series in the normal one."""
    z = NINE_IN_TEN
    terms = z, (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96, (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return FEWEST_DEGREES.get(degrees) or sum(term / degrees**power for power, term in enumerate(terms))


def unexplained(counts: Floats, amounts: Floats, bases: Floats) -> tuple[Floats, Floats]:
    """Return u for each column of ``amounts``, and the variance that is left in one household.

    ``counts`` are what each household adds to the controls, and ``bases`` how many of its members an amount is of.
    """
    deviations = amounts - bases[:, None] * (amounts.sum(axis=0) / max(bases.sum(), TINIEST))
    explaining = np.column_stack(
        [counts / np.maximum(np.abs(counts).max(axis=0, initial=0), TINIEST), np.ones(len(bases))]
    )
    coefficients, _, rank, _ = np.linalg.lstsq(explaining, deviations, rcond=1e-9)
    left = np.square(deviations - explaining @ coefficients).sum(axis=0) / max(len(bases) - rank, 1)
    whole = np.square(deviations).sum(axis=0) / max(len(bases) - 1, 1)
    return np.round(np.divide(left, whole, out=np.ones(len(left)), where=whole > 0).clip(max=1), 9), left
