"""How a run fits and rounds."""

from dataclasses import dataclass
from typing import Literal

from fastpop.kernels.core.rounding import Rounding
from fastpop.methods.synthesize.inputs.bounds import Expansion

Fitter = Literal["entropy", "ipf", "ipu"]


@dataclass(frozen=True)
class FitOptions:
    fitter: Fitter = "entropy"
    rounding: Rounding | None = "controlled"  # None keeps the weights fractional
    refine: bool = True
    min_weight: float | None = None
    max_weight: float | None = None
    expansion: Expansion | None = None
    borrow: float | bool = False  # the share of a zone's starting weight that goes to others' rows; True to choose it
    some_zones: bool = False  # the region is the zones that the controls list, whatever else the other tables have
    free_sizes: bool = False  # no control gives the number of rows in a zone
    quarters_column: int | None = None  # the category of group quarters, whose count is as exact as a zone's size
    threads: int = 1  # for the trial fits of preparation

    @property
    def whole(self) -> bool:
        return self.rounding is not None

    @property
    def sizes_hold(self) -> bool:
        """A trial fit has found the best free sizes. Only once those are rounded may the fit need to leave them."""
        return not (self.free_sizes and self.whole and self.fitter == "entropy")

    @property
    def bounded(self) -> bool:
        return bool(self.min_weight) or self.max_weight is not None or self.expansion is not None
