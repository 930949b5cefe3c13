"""Some entries of an array that is as long as the sample. A cluster's worker is sent no more than it needs."""

from typing import Any, Protocol

import numpy as np

from fastpop.arrays import Array


class ByRow(Protocol):
    """An array of numpy, Arrow or pandas, or an excerpt of one."""

    def take(self, indices: Array, /) -> Any: ...


class Excerpt:
    """The entries keep their positions."""

    def __init__(self, values: ByRow, kept: Array) -> None:
        """The positions that are ``kept`` ascend."""
        self._kept = kept
        self._values = values.take(kept)

    def take(self, indices: Array, /) -> Any:
        return self._values.take(np.searchsorted(self._kept, indices))
