"""A model as it might have been, had the survey and the tables' own surveys been drawn again."""

from dataclasses import replace

import numpy as np

from fastpop.arrays import Floats
from fastpop.kernels.core.elementary import power
from fastpop.methods.resampling import bootstrap_factors, uniforms
from fastpop.methods.synthesize.inputs.model import Model
from fastpop.methods.synthesize.inputs.sample import Subsample
from fastpop.methods.synthesize.inputs.targets import Targets


def bootstrapped(model: Model, seed: int) -> Model:
    """Each zone's weights keep their sum."""
    factors = bootstrap_factors(seed, "bootstrap", model.sample_rows)
    redrawn: dict[int, Subsample] = {}  # zones may share a subsample
    for subsample in model.subsamples.values():
        if id(subsample) not in redrawn:
            weights = subsample.weights * factors[subsample.rows]
            weights *= subsample.weights.sum() / weights.sum()
            redrawn[id(subsample)] = subsample.with_weights(weights, subsample.is_borrowed)
    subsamples = {zone: redrawn[id(subsample)] for zone, subsample in model.subsamples.items()}
    model = replace(model, subsamples=subsamples).with_controls(*(_redrawn(control, seed) for control in model.fitted))
    if model.crossing is None:
        return model
    crosswalks = [
        crossed._replace(controls=[_redrawn(control, seed) for control in crossed.controls])
        for crossed in model.crossing.crosswalks
    ]
    return replace(model, crossing=model.crossing._replace(crosswalks=crosswalks))


def _redrawn(control: Targets, seed: int) -> Targets:
    if control.margins is None or control.gives_sizes:
        return control
    drawn = uniforms(seed, f"targets of {control.name}", control.values.size).reshape(control.values.shape)
    steps = within_margins(control.values, np.nan_to_num(control.margins), drawn, control.signed) - control.values
    as_shares = None if control.as_shares is None else control.as_shares + steps
    return replace(control, values=control.values + steps, as_shares=as_shares)


def within_margins(values: Floats, margins: Floats, uniforms: Floats, signed: bool) -> Floats:
    """Draw evenly from within each margin, which has 95% of the standard error that a 90% margin stands for.

    A count cannot fall below 0. So where its margin reaches further, the draw is skewed in a way that keeps its mean:
    with d below it and m above, it is (d + m) u^(m / d) from the lower end.
    """
    below = margins if signed else np.minimum(margins, values)
    varies = below > 0
    powers = np.divide(margins, below, out=np.ones(values.shape), where=varies)
    return np.where(varies, values - below + (below + margins) * power(uniforms, powers), values)
