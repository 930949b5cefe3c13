"""Shares the controls above ``sample_level`` out among its zones, so that each can be solved alone.

Each sample zone becomes one cell, with the sums of the targets within it, and all are solved together under the
controls above. What each then holds is its share. Being a population that exists, the shares agree with each
other and with the zone's own controls.
"""

from dataclasses import replace

import numpy as np

from fastpop.arrays import sum_runs
from fastpop.methods.synthesize.model import Model
from fastpop.methods.synthesize.pools import Bounds
from fastpop.methods.synthesize.weighting import Batch, Classes, Outcome, Tier
from fastpop.tables.labels import streams


def share_out(model: Model) -> tuple[list[Tier], dict[int, Outcome]]:
    """Return tiers that all lie within blocks, and for each level above them how the sharing went."""
    geography, level = model.geography, model.block_level
    upper = [tier for tier in model.tiers if tier.level < level]
    if not upper:
        return model.tiers, {}
    lower, width = model.tiers[len(upper) :], upper[-1].columns.stop
    summed = [sum_runs(tier.targets, geography.within(level, tier.level)) for tier in lower]
    tiers = [*upper, Tier(level, slice(width, len(model.importance)), np.hstack(summed))] if lower else upper
    sizes, seeds = model.totals(level), streams(0, "share", geography.zones[level].hashes())
    options = replace(model.options, refine=True)
    shares, outcomes = np.empty((len(sizes), width)), []
    starts = geography.within(upper[0].level, level)
    for first, end in zip(starts[:-1], starts[1:], strict=True):
        present = np.unique(np.concatenate([pool.classes for pool in model.pools[first:end]]))
        priors, low, high = np.zeros((3, end - first, len(present)))
        for cell, (pool, bounds) in enumerate(zip(model.pools[first:end], model.bounds[first:end], strict=True)):
            own = np.searchsorted(present, pool.classes)
            priors[cell, own] = pool.priors
            if bounds:
                low[cell, own], high[cell, own] = pool.class_bounds(bounds)
        classes = Classes(model.incidence[present])
        zones_of = [geography.above(level, tier.level, first, end) for tier in tiers]
        batch = Batch(
            classes, sizes[first:end], tiers, zones_of, model.importance,
            np.arange(end - first + 1), priors, Bounds(low, high) if options.bounded else None, options,
        )  # fmt: skip
        weights, outcome = batch.solve(seeds[first:end])
        shares[first:end] = np.einsum("zc,kc->zk", weights, classes.columns[:width])
        outcomes.append(outcome)
    for tier in upper:
        shares[:, tier.columns][np.isnan(tier.targets[geography.above(level, tier.level)])] = np.nan
    if lower and lower[0].level == level:
        shares, lower = np.hstack([shares, lower[0].targets]), lower[1:]
    joined = {tier.level: join([outcome[i] for outcome in outcomes]) for i, tier in enumerate(upper)}
    return [Tier(level, slice(0, shares.shape[1]), shares), *lower], joined


def join(outcomes: list[Outcome]) -> Outcome:
    return Outcome(*map(np.concatenate, zip(*outcomes, strict=True)))
