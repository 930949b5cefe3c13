"""What a way of choosing hands back."""

from typing import NamedTuple, Protocol

from fastpop.arrays import Codes, Flags, Floats
from fastpop.errors import Findings
from fastpop.kernels.assign.metric import Metric
from fastpop.methods.fit import FitBlock
from fastpop.methods.job import Mapper

MEAN_DISTANCE = "mean distance"  # as a control in the fit table


class Reference(NamedTuple):
    """The trips that the result's distances are shown beside."""

    name: str
    distances: Floats
    persons: Floats | None = None  # on each


class Chooser(Protocol):
    capacities: Floats | None  # by destination: the limit or the share of the persons, where the user gave one
    lacks_value: Flags | None  # by seeker

    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        """Return each seeker's destination, or -1."""

    def fit(self, chosen: Codes, distances: Floats | None) -> list[FitBlock]: ...

    def reference(self, metric: Metric, homes: Floats) -> Reference | None: ...

    def inspect(self, findings: Findings) -> None: ...
