"""What the finest zones and their samples allow a crosswalk's zones."""

import numpy as np

from fastpop.arrays import Array, Flags
from fastpop.methods.synthesize.inputs.crosswalks import Overlaps
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.targets import Targets


def room(model: Model, overlaps: Overlaps, unit: str) -> tuple[Array, Array] | None:
    """Return the least and the most of a unit that each zone can have, if a table gives that for the finest zones."""
    level = model.finest_level
    if any(control.gives_sizes and control.unit == unit and control.level == level for control in model.controls):
        sizes = model.totals_of(unit, level)
    elif unit == model.unit and not model.options.free_sizes:
        sizes = model.totals(level)
    else:
        return None
    of_pair = sizes[overlaps.leaf_of]
    is_alone = np.diff(overlaps.starts)[overlaps.leaf_of] == 1
    return np.bincount(overlaps.zone_of, of_pair * is_alone), np.bincount(overlaps.zone_of, of_pair)


def unsampled(model: Model, overlaps: Overlaps, control: Targets) -> Flags:
    """Mark the targets other than 0 that no row counts towards, in the samples of the finest zones that they touch."""
    sampled = np.zeros(control.values.shape, bool)
    subsample_of = model.subsample_of(model.finest_level)[overlaps.leaf_of]
    np.logical_or.at(sampled, overlaps.zone_of, model.sampled[:, control.columns][subsample_of])
    return np.asarray((np.abs(control.values) > 0) & ~sampled)
