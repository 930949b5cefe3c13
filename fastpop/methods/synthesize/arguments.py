"""The arguments that synthesize and fit_weights share, and what can be checked without reading a table."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import get_args

from fastpop.arrays import first_of
from fastpop.errors import InputError, require_choice
from fastpop.kernels.core.rounding import Rounding
from fastpop.limits import MAX_CROSSWALKS, require_within
from fastpop.methods.job import CommonArguments
from fastpop.methods.synthesize.inputs.control import (
    Control,
    control_names,
    total_kinds,
    validate,
)
from fastpop.methods.synthesize.inputs.crosswalks import Crosswalk
from fastpop.methods.synthesize.inputs.options import Expansion, FitOptions, Fitter
from fastpop.tables.arguments import build
from fastpop.tables.geography.zones import REGION
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.table import fold

RESERVED_NAMES = ("household_id", "person_id", "sample_row", "weight", REGION)


@dataclass(frozen=True, kw_only=True)
class SampleArguments(CommonArguments):
    """The arguments that :func:`fastpop.synthesize` and :func:`fastpop.fit_weights` share."""

    households: TableSource | None = None
    persons: TableSource | None = None
    household_id: str | None = None
    weight: str | None = None
    relative_weights: bool = False
    geography: TableSource | None = None
    levels: Sequence[str] = ()
    sample_level: str | None = None
    borrow: bool | float = False
    crosswalks: Sequence[Crosswalk] = ()
    controls: Sequence[Control]
    fitter: Fitter = "entropy"
    min_weight: float | None = None
    max_weight: float | None = None
    expansion: Mapping[str, object] | None = None
    group_quarters: str | None = None

    def options(self, rounding: Rounding | None, refine: bool) -> FitOptions:
        expansion = build(Expansion, dict(self.expansion), "expansion") if self.expansion else None
        return FitOptions(self.fitter, rounding, refine, self.min_weight, self.max_weight, expansion, self.borrow)


def check_crosswalks(given: SampleArguments, options: FitOptions, some_zones: bool) -> list[str]:
    """Return their levels."""
    require_within("The number of crosswalks", len(given.crosswalks), MAX_CROSSWALKS)
    levels = [crosswalk.level for crosswalk in given.crosswalks]
    if not levels:
        return levels
    if not given.levels:
        raise InputError("A crosswalk starts from the finest of the levels, and there are none. Give levels.")
    folded = list(map(fold, [*given.levels, *levels]))
    if name := first_of([level for level in levels if folded.count(fold(level)) > 1]):
        raise InputError(
            f"The crosswalk's level {name!r} is also in levels, or in another crosswalk. Keep one of them."
        )
    if options.fitter != "entropy":
        raise InputError('Only fitter = "entropy" can fit under crosswalks. Remove either.')
    if some_zones:
        raise InputError(
            "A crosswalk's zones reach beyond those that are repopulated. Remove crosswalks, or repopulate."
        )
    return levels


def check_arguments(
    inputs: Inputs,
    units: list[str],
    levels: list[str],
    crossing_levels: list[str],
    sample_level: str | None,
    controls: list[Control],
    options: FitOptions,
) -> None:
    if not units:
        raise InputError("There is no sample. Give households, persons or both.")
    if len(set(levels)) < len(levels):
        raise InputError(f"levels must list each geographic level once, from coarse to fine, not {levels}.")
    if name := first_of([level for level in (*levels, *crossing_levels) if level in RESERVED_NAMES]):
        raise InputError(f"A level cannot be called {name!r}, which the output uses. Rename it.")
    require_choice("sample_level", sample_level, [*levels, None])
    if not isinstance(options.borrow, bool) and not 0 <= options.borrow < 1:
        raise InputError(f"borrow must be true, false, or a share from 0 to less than 1, not {options.borrow}.")
    if options.borrow and sample_level is None:
        inputs.findings.warn(
            "borrow has no effect without a sample_level, since all zones share the sample", "Remove it."
        )
    require_choice("fitter", options.fitter, get_args(Fitter))
    least = options.min_weight
    most = options.max_weight
    if not all(side is None or (isinstance(side, Real) and side >= 0) for side in (least, most)) or most == 0:
        raise InputError(f"min_weight and max_weight must be positive numbers, not {least} and {most}.")
    if least == math.inf:
        raise InputError("min_weight must be finite.")
    if (least or 0) > (most or math.inf):
        raise InputError(f"min_weight ({least}) is above max_weight ({most}). Swap them.")
    if options.expansion and (least or most or sample_level is None):
        raise InputError("expansion needs a sample_level, and takes the place of min_weight and max_weight.")
    for number, (control, name) in enumerate(zip(controls, control_names(controls), strict=True), 1):
        where = f"Control {name!r}" if name else f"Control {number}"
        with inputs.findings.catching():
            validate(control, where, [*levels, *crossing_levels], units)
            if not control.by and control.count != Control.count:
                inputs.findings.warn(f"{where} has count, which only a long table uses", "Remove it.")
            if control.validate:
                if control.importance != Control.importance:
                    inputs.findings.warn(f"{where} is not fitted, so its importance is not used", "Remove it.")
                continue
            if options.fitter == "ipf" and control.unit == "persons" != units[0]:
                raise InputError(f'{where} counts persons, which IPF cannot fit. Use "entropy" or "ipu".')
            if options.fitter != "entropy" and "mean" in total_kinds(control):
                raise InputError(f'{where} has a mean, which only fitter = "entropy" can meet. Remove either.')
            if options.fitter != "entropy" and control.moe is not None:
                raise InputError(f'{where} has moe, which only fitter = "entropy" can weigh. Remove either.')
    inputs.findings.raise_errors()
