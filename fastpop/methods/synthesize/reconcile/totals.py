"""Which tables give the zones' totals of households and of persons."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from fastpop.arrays import Floats, first_of
from fastpop.errors import InputError, refuse_each
from fastpop.methods.synthesize.inputs.control import QUARTERS, Control, total_kinds
from fastpop.methods.synthesize.inputs.targets import Targets, require_zones
from fastpop.tables.geography.zones import Geography


def sizing_controls(controls: Sequence[Control], finest: str | None, unit: str) -> list[int]:
    """Return the controls that say something of how large each zone is, best first. The first lists the zones.

    A total of the ``unit`` at the finest level is best, then a table of it there, then any other control there.
    """
    at_finest = [
        i
        for i, control in enumerate(controls)
        if control.level == finest
        and not (control.rescale or control.validate or control.unit == QUARTERS or "mean" in total_kinds(control))
    ]
    return sorted(at_finest, key=lambda i: (not counts_rows(controls[i], unit), not controls[i].total))


def choose_sizing(candidates: Sequence[Targets], count_rows: Sequence[bool]) -> int | None:
    """Take the first, unless it leaves out sample rows and a later one does not. Losses say nothing of a size."""
    usable = [i for i, targets in enumerate(candidates) if not targets.signed]
    for i in usable:
        targets = candidates[i]
        is_whole = targets.disjoint and targets.complete and not np.isnan(targets.values).any()
        if count_rows[i] and (is_whole or (i == 0 and targets.disjoint and targets.complete)):
            return i
    return first_of(usable)


def refuse_without_size(finest: str, unit: str) -> NoReturn:
    raise InputError(
        f"No control says how many {unit} each {finest} has. "
        f'Add one with level = "{finest}" and total = "<column>", or remove {finest} from levels. '
        f'If the sample has a column {finest}, sample_level = "{finest}" keeps the sum of its weights in each.'
    )


def counts_rows(control: Control, unit: str) -> bool:
    return (control.unit or unit) == unit and not any(total_kinds(control)) and control.universe is None


def zone_sums(sizing: Targets, geography: Geography) -> Floats:
    require_zones(sizing.source, sizing.absent, geography, sizing.level)
    sums = sizing.values.sum(axis=1)
    refuse_each(
        f"The {sizing} gives each zone's size, but has no value in",
        "Fill it in, or add a control with a total.",
        np.isnan(sums),
        lambda zone: (
            f"{geography.zones[sizing.level].describe(zone)}, column "
            f"{sizing.categories[np.isnan(sizing.values[zone]).argmax()]!r}"
        ),
    )
    return sums


def finest_total(controls: Sequence[Targets], control: Targets) -> Targets | None:
    """Return the finest table that counts every one of a control's unit once, totals first."""
    whole = [c for c in controls if c.unit == control.unit and c.disjoint and c.complete and not c.rescale]
    return max((c for c in whole if c.level >= control.level), key=lambda c: (c.level, c.is_total), default=None)
