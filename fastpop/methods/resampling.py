"""The draws of a bootstrap, for every method that has a survey."""

import numpy as np

from fastpop.arrays import Floats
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
