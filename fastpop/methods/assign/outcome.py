"""What the ways of choosing have in common."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.errors import Findings
from fastpop.kernels.assign.metric import Metric
from fastpop.methods.assign.exchanging import Exchange
from fastpop.methods.fit import FitBlock
from fastpop.methods.job import Mapper

MEAN_DISTANCE = "mean distance"  # as a control in the fit table


class Reference(NamedTuple):
    """The trips that the result's distances are shown beside."""

    name: str
    distances: Floats
    persons: Floats | None = None  # on each


class Chooser(ABC):
    peers: Codes  # by seeker: those of one number could exchange their destinations
    capacities: Floats | None = None  # by destination: the limit or the share of the persons, where the user gave one
    lacks_value: Flags | None = None  # by seeker
    is_out_of_reach: Flags | None = None
    follows_others: Flags | None = None  # by zone: it has no flows of its own
    floor: float | None = None  # of the total distance of the latest choice, where one is proven
    keeps_total = False  # of the distances, so that only those of one home may exchange for their rank

    @abstractmethod
    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        """Return each seeker's destination, or -1."""

    def ranked_among(self) -> tuple[Codes, Codes | None]:
        """Return the seekers' groups for ``rank``, and the cells of homes within them that are near each other."""
        return self.peers, None

    def room(self, chosen: Codes, destinations: int) -> Ints:
        """Return the seats that an exchange may still take."""
        return np.zeros(destinations, np.int64)

    def settle(self, exchange: Exchange, rng: Seeds) -> None:  # noqa: B027
        """Meet again what exchanges have upset."""

    def fit(self, chosen: Codes, distances: Floats | None) -> list[FitBlock]:
        return []

    def reference(self, metric: Metric, homes: Floats) -> Reference | None:
        return None

    def inspect(self, findings: Findings) -> None:  # noqa: B027
        """For a check: add what a run would find."""
