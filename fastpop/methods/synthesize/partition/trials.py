"""Trial fits, which show what the controls so far lead to: the size of a zone, or of a group within it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Floats, pack_runs, sum_runs
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.targets import Targets
from fastpop.methods.synthesize.partition.pieces import MOST_WEIGHTS
from fastpop.methods.synthesize.solve.balancing import balance
from fastpop.methods.synthesize.solve.batch import Batch, make_subzones, subsample_lots
from fastpop.threads import in_threads


class Trial(NamedTuple):
    sizes: Floats  # (subzones)
    results: Floats  # (subzones, categories asked for) each for the whole zone of its category


def trial_fit(model: Model, without: Sequence[Targets], categories: Sequence[int], *, sizes_hold: bool) -> Trial:
    """Fit fractional weights to all controls but some."""
    geography = model.geography
    level = model.subzone_level
    classes = np.array([len(subsample.classes) for subsample in model.subsamples.values()])[model.subsample_of(level)]
    tie_starts = geography.within(model.tie_level, level)
    starts = tie_starts[pack_runs(sum_runs(classes, tie_starts), MOST_WEIGHTS)].tolist()
    trial = Trial(np.zeros(len(classes)), np.zeros((len(classes), len(categories))))
    left_out = [model.current(control).columns for control in without]

    def fit(run: slice) -> None:
        subzones = make_subzones(model, model.sizes, run, whole=False)
        for columns in left_out:
            subzones.values[:, columns] = np.nan
            subzones.scaled[:, columns] = False
        found = balance(Batch(subzones, *subsample_lots(model, run), sizes_hold=sizes_hold), "entropy", whole=False)
        trial.sizes[run] = [weights.sum() for weights in found.weights]
        trial.results[run] = (found.results * subzones.categories.units)[:, list(categories)]

    list(in_threads(fit, map(slice, starts, starts[1:]), model.options.threads))
    return trial
