"""Which tables give the zones' totals of households and of persons."""

from collections.abc import Sequence

import numpy as np

from fastpop.arrays import Floats
from fastpop.errors import InputError, refuse_each
from fastpop.methods.synthesize.control import QUARTERS, Control
from fastpop.methods.synthesize.targets import Targets, require_zones
from fastpop.tables.expressions.parsing import is_sum
from fastpop.tables.geography import Geography


def sizing_control(controls: Sequence[Control], finest: str | None, unit: str) -> int | None:
    """Return the control that says most of how large each zone is, and so lists the zones.

    That is the first total of the ``unit`` at the finest level, else its first table there, else any control there.
    Without levels there need be none: the sample's weights then give the size.
    """
    own = [
        i
        for i, control in enumerate(controls)
        if control.level == finest and not control.rescale and control.unit != QUARTERS and not control.validate
    ]
    if not own and finest is not None:
        raise InputError(
            f"No control says how many {unit} each {finest} has. "
            f'Add one with level = "{finest}" and total = "<column>", or remove {finest} from levels.'
        )
    return min(own, key=lambda i: (not counts_rows(controls[i], unit), not controls[i].total), default=None)


def counts_rows(control: Control, unit: str) -> bool:
    has_sums = any(map(is_sum, (control.columns or {}).values()))
    return (control.unit or unit) == unit and not has_sums and control.universe is None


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
