"""Doubts a table that would leave no weight for some rows of the sample, though nothing says that they are absent."""

import numpy as np

from fastpop.arrays import Floats
from fastpop.methods.synthesize.inputs.counting import Counted
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.reconcile.agreement import HALF

MOST_ZONES = 0.9  # a table that fills so many is meant to count everyone once
NEAR = 0.01  # of a zone's total: what rounding, and another table's small differences, may explain


def doubt_vanishing(counted: Counted, control: Targets, totals: Floats) -> None:
    """A table that adds up to the zones' ``totals`` has room only for rows that it counts exactly once."""
    is_full = np.abs(control.values.sum(axis=1) - totals) <= HALF + NEAR * totals
    if counted.doubt_if_full is not None and totals.any() and is_full[totals > 0].mean() >= MOST_ZONES:
        counted.doubt_if_full()
