"""The range that holds the true figure nine times in ten: what the replicates show, and what sets a zone apart."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import TINIEST, Floats
from fastpop.methods.apartness import NINE_IN_TEN, Apartness, student, unexplained

# A normal variable whose odds of lying above its median change by a small factor e^x moves by x √(π/8) deviations.
DEVIATIONS_IN_A_LOG_ODDS = 0.627


class Probes(NamedTuple):
    """Some households of a population."""

    counts: pd.DataFrame  # what each adds to the controls
    amounts: Floats  # and to the figure
    bases: Floats


def by_chance(deviations: Floats, replicates: int) -> Floats:
    """Return how far from the mean one further replicate may lie."""
    return np.asarray(deviations * student(replicates - 1) * np.sqrt(1 + 1 / replicates))


def log_odds_apart(levels: Sequence[Apartness], keys: Sequence[str], finest_zones: Floats, probes: Probes) -> Floats:
    """Return, for each group, how far the odds of a condition may be off.

    A group is like a zone of the finest level among the ``keys``, or else of the level that is nearest in the number of
    ``finest_zones`` that it spans.
    """
    named = [i for i, level in enumerate(levels) if level.level in keys]
    spans = np.log([level.finest_zones or np.inf for level in levels])
    nearest = np.abs(np.log(np.maximum(finest_zones, 1))[:, None] - spans).argmin(axis=1)
    level_of = np.full(len(finest_zones), named[-1]) if named else nearest
    errors = np.zeros(len(levels))
    for i in np.unique(level_of).tolist():
        counts = probes.counts[levels[i].columns].to_numpy(np.float64)
        errors[i] = levels[i].error * unexplained(counts, probes.amounts[:, None], probes.bases)[0][0]
    return NINE_IN_TEN * errors[level_of]


def with_odds_times(shares: Floats, log_odds: Floats) -> Floats:
    raised = shares * np.exp(log_odds)
    return np.asarray(raised / np.maximum(raised + 1 - shares, TINIEST))
