"""Decides how many persons of each sex and age have each place in a household, so that the tables by age are met."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import shuffle, uniform

ALONE, COUPLE_HEAD, LONE_PARENT, OTHER_HEAD, SPOUSE, OFFSPRING, LODGER = range(7)  # the first four are heads
STATUSES = 7
# Cells of `targets` that must be met for the households to exist: the first is a dummy that nothing heeds.
FREE, ALL_ALONE, ALL_OTHER_HEADS, BALANCE, FIRST_SOFT = range(5)
SWEEPS = 40


class Demands(NamedTuple):
    cells: Codes  # (codes, STATUSES, tables) the target that a person counts towards in each table
    targets: Floats  # (cells) NaN where not controlled
    mean_gap: float  # NaN without sexes
    opposite_sex: float


@kernel
def choose_statuses(available: Ints, priors: Floats, demands: Demands, rng: Seeds, counts: Ints) -> None:
    """Fill ``counts`` (codes, STATUSES) from ``available`` (codes). A prior of 0 rules a status out."""
    present = np.nonzero(available)[0]
    fitted = priors.copy()
    sums = np.zeros(len(demands.targets))
    for _ in range(SWEEPS):
        _fit_sweep(available, present, demands, fitted, sums)
    counts[:] = 0
    for code in present:
        _normalise(fitted[code], available[code])
        running = uniform(rng)
        given = 0
        for status in range(STATUSES):
            running += fitted[code, status]
            counts[code, status] = (available[code] if status == LODGER else min(int(running), available[code])) - given
            given += counts[code, status]
    _repair(present, demands, fitted, rng, counts, sums, np.ones(len(sums)))


@helper
def _normalise(row: Floats, total: int) -> None:
    mass = 0.0
    for status in range(STATUSES):
        mass += row[status]
    for status in range(STATUSES):
        row[status] *= total / mass


@helper
def _fit_sweep(available: Ints, present: Ints, demands: Demands, fitted: Floats, sums: Floats) -> None:
    """One round of proportional fitting: to the persons, to the make-up of couples, and to each table."""
    for code in present:
        _normalise(fitted[code], available[code])
    _fit_couples(present, demands, fitted)
    for t in range(demands.cells.shape[2] - 1, -1, -1):
        sums[:] = 0
        for code in present:
            for status in range(STATUSES):
                sums[demands.cells[code, status, t]] += fitted[code, status]
        for cell in range(len(sums)):
            ratio = demands.targets[cell] / sums[cell]
            sums[cell] = min(max(ratio, 0.02), 50.0) if ratio >= 0 else 1.0
        for code in present:
            for status in range(STATUSES):
                fitted[code, status] *= sums[demands.cells[code, status, t]]


@helper
def _fit_couples(present: Ints, demands: Demands, fitted: Floats) -> None:
    """Balance heads and partners, sex by sex, and tilt their ages towards the mean gap."""
    sexes = 1 if math.isnan(demands.mean_gap) else 2
    ages = len(fitted) // sexes
    wives = husbands = female_heads = male_heads = women_years = men_years = 1e-9
    for code in present:
        heads, spouses = fitted[code, COUPLE_HEAD], fitted[code, SPOUSE]
        if code < ages:
            female_heads = female_heads + heads
            wives = wives + spouses
            women_years = women_years + (heads + spouses) * code
        else:
            male_heads = male_heads + heads
            husbands = husbands + spouses
            men_years = men_years + (heads + spouses) * (code - ages)
    mixed = demands.opposite_sex if sexes == 2 else 0.0
    for_women = math.sqrt((male_heads * mixed + female_heads * (1 - mixed)) / wives)
    for_men = math.sqrt((female_heads * mixed + male_heads * (1 - mixed)) / husbands)
    women = women_years / (wives + female_heads)
    men = men_years / (husbands + male_heads)
    tilt = min(max((demands.mean_gap - men + women) / 400, -0.005), 0.005) if sexes == 2 else 0.0
    for code in present:
        own, other = (for_women, for_men) if code < ages else (for_men, for_women)
        by_age = 1 + tilt * (women - code if code < ages else code - ages - men)
        fitted[code, SPOUSE] *= by_age * min(max(own, 0.1), 10.0)
        fitted[code, COUPLE_HEAD] *= by_age / min(max(mixed * other + (1 - mixed) * own, 0.1), 10.0)


@inlined
def _count(demands: Demands, code: int, status: int, times: int, surplus: Floats, weights: Floats) -> float:
    """Add persons to the running surpluses, and return the change in their weighted squares."""
    step = times * (np.int64(status == COUPLE_HEAD) - np.int64(status == SPOUSE))
    change = weights[BALANCE] * step * (2 * surplus[BALANCE] + step)
    surplus[BALANCE] += step
    for cell in demands.cells[code, status]:
        change += weights[cell] * times * (2 * surplus[cell] + times)
        surplus[cell] += times
    return change


@helper
def _repair(
    present: Ints, demands: Demands, fitted: Floats, rng: Seeds, counts: Ints, surplus: Floats, weights: Floats
) -> None:
    """Move single persons between statuses. What the households need weighs ever more, until it is met."""
    for cell in range(len(surplus)):
        weights[cell] = not math.isnan(demands.targets[cell])
        surplus[cell] = -demands.targets[cell] if weights[cell] else 0.0
    for code in present:
        for status in range(STATUSES):
            _count(demands, code, status, counts[code, status], surplus, weights)
    weights[ALL_ALONE:FIRST_SOFT] = 0.15  # at first they give way, so that a miss can pass from one band to another
    sweep = 0
    while True:
        sweep += 1
        hard = abs(surplus[ALL_ALONE]) + abs(surplus[ALL_OTHER_HEADS]) + abs(surplus[BALANCE])
        soft = 0.0
        for cell in range(FIRST_SOFT, len(surplus)):
            soft = max(soft, weights[cell] * abs(surplus[cell]))
        if hard == 0 and (soft < 1 or sweep > SWEEPS):
            return
        if sweep > SWEEPS - 8:  # in this order, single moves can always meet them
            weights[BALANCE] = min(2 * weights[BALANCE], 1e9)
            weights[ALL_ALONE] = weights[ALL_OTHER_HEADS] = min(8 * weights[ALL_ALONE], 1e12)
        shuffle(rng, present)
        for code in present:
            for old in range(STATUSES):
                rounded_up = counts[code, old] > fitted[code, old]
                for new in range(
                    STATUSES if counts[code, old] and (rounded_up or sweep % 8 == 0 or sweep > SWEEPS) else 0
                ):
                    near = rounded_up and counts[code, new] + uniform(rng) < fitted[code, new]
                    if (
                        new == old
                        or not counts[code, old]
                        or fitted[code, new] == 0
                        or not (near or sweep % 8 == 0 or sweep > SWEEPS)
                    ):
                        continue
                    change = _count(demands, code, old, -1, surplus, weights) + _count(
                        demands, code, new, 1, surplus, weights
                    )
                    if change < -1e-6 or (near and change < 1e-6):
                        counts[code, old] -= 1
                        counts[code, new] += 1
                    else:
                        _count(demands, code, new, -1, surplus, weights)
                        _count(demands, code, old, 1, surplus, weights)
