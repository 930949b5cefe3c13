"""Who leaves each bin, and whom its newcomers are modelled on."""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel
from fastpop.kernels.core.random import below, locate, shuffle, uniform

NEVER = 1 << 62  # a sum that no households reach
MAX_SUBSET_SUM = 1 << 22  # beyond it, an overshoot is made good by additions
RANDOM_TRIES = 64  # for a donor that leaves a reachable rest; after those, the donors are tried in turn
FIRST_STEP_BACK = 8  # households; it doubles until an exact subset is found


class BinRows(NamedTuple):
    rows: Codes  # households in order of bin, unplaced first
    starts: Ints  # (2 * bins + 1) each bin's unplaced, then its placed


class Templates(NamedTuple):
    """The households that newcomers are modelled on."""

    rows: Codes
    runs: Ints  # (bins, 2) each bin's run of them
    running: Floats  # (rows + 1) the sum of the weights before each; empty if all are as likely


class Turnover(NamedTuple):
    stays: Flags  # (households)
    templates: Codes  # in order of bin
    added: Ints  # (bins)


@inlined
def _any_donor(donors: Templates, b: int, rng: Seeds) -> int:
    """Return a position in the bin's run."""
    (first, end) = donors.runs[b]
    if len(donors.running) == 0:
        return below(rng, end - first)
    point = donors.running[first] + uniform(rng) * (donors.running[end] - donors.running[first])
    return locate(donors.running[first + 1 : end + 1], point)


@kernel
def change_counts(
    binned: BinRows, donors: Templates, changes: Ints, seeds: Seeds, stays: Flags, templates: Codes
) -> None:
    """Remove or add ``changes[b]`` households in each bin. ``binned.rows`` is shuffled."""
    added = 0
    for b in range(len(changes)):
        rng = seeds[b:]
        for _ in range(changes[b]):
            templates[added] = donors.rows[donors.runs[b, 0] + _any_donor(donors, b, rng)]
            added += 1
        first, first_placed, end = binned.starts[2 * b : 2 * b + 3]
        for i in range(first, first - changes[b]):
            among = first_placed if i < first_placed else end  # the unplaced leave first
            j = i + below(rng, among - i)
            binned.rows[i], binned.rows[j] = binned.rows[j], binned.rows[i]
            stays[binned.rows[i]] = False


@kernel
def change_amounts(
    binned: BinRows, donors: Templates, amounts: Ints, targets: Ints, seeds: Seeds, turnover: Turnover
) -> bool:
    """Bring each bin's sum of ``amounts`` to the reachable total nearest its target. False if ``templates`` is full.

    A bin only grows or only shrinks where that reaches the total. Otherwise some leave and others come.
    """
    stays, templates, added = turnover
    count = 0
    for b in range(len(targets)):
        rng = seeds[b:]
        first, first_placed, end = binned.starts[2 * b : 2 * b + 3]
        bin_rows = binned.rows[first:end]
        present = 0
        for row in bin_rows:
            present += amounts[row]
        if present == targets[b]:
            continue
        least = _least_sums(amounts, donors.rows[donors.runs[b, 0] : donors.runs[b, 1]])
        shuffle(rng, binned.rows[first:first_placed])
        shuffle(rng, binned.rows[first_placed:end])
        lacking = _nearest_reachable(least, targets[b], present) - present
        is_reached = lacking == targets[b] - present
        if not is_reached and present > targets[b] and _remove_exactly(bin_rows, amounts, present - targets[b], stays):
            continue  # by households of weight 0, which are no donors
        if lacking < 0 and _remove_exactly(bin_rows, amounts, -lacking, stays):
            continue
        for row in bin_rows:
            if _reachable(least, lacking):
                break
            stays[row] = False
            lacking += amounts[row]
        while lacking > 0:
            if count == len(templates):
                return False
            templates[count] = _draw_donor(donors, b, amounts, least, lacking, rng)
            lacking -= amounts[templates[count]]
            count += 1
            added[b] += 1
    return True


@helper
def _reachable(least: Ints, total: int) -> bool:
    return total == 0 or (len(least) > 0 and least[total % len(least)] <= total)


@helper
def _nearest_reachable(least: Ints, target: int, present: int) -> int:
    """Search outwards from the target, first towards the present total."""
    total = target
    direction = 1 if present > target else -1
    step = 0
    while not _reachable(least, total):
        step += 1
        total += direction * step
        direction = -direction
    return total


@helper
def _draw_donor(donors: Templates, b: int, amounts: Ints, least: Ints, lacking: int, rng: Seeds) -> int:
    """Return a donor after whom what is lacking can still be reached."""
    bin_donors = donors.rows[donors.runs[b, 0] : donors.runs[b, 1]]
    at = _any_donor(donors, b, rng)
    tries = 0
    while not _reachable(least, lacking - amounts[bin_donors[at]]):
        tries += 1
        at = _any_donor(donors, b, rng) if tries < RANDOM_TRIES else (at + 1) % len(bin_donors)
    return bin_donors[at]


@kernel
def _least_sums(amounts: Ints, rows: Codes) -> Ints:
    """Return the least sum of copies with each remainder, modulo the smallest amount (Böcker and Lipták 2007)."""
    smallest = NEVER
    for row in rows:
        if amounts[row] > 0:
            smallest = min(smallest, amounts[row])
    least = np.full(smallest if smallest < NEVER else 0, NEVER)
    least[:1] = 0
    for row in rows:
        amount = amounts[row]
        if _reachable(least, amount):
            continue
        cycles = math.gcd(smallest, amount)
        for at in range(cycles):
            for _ in range(2 * smallest // cycles):  # twice round, since the least of the cycle may come last
                after = (at + amount) % smallest
                least[after] = min(least[after], least[at] + amount)
                at = after
    return least


@kernel
def _remove_exactly(queue: Codes, amounts: Ints, excess: int, stays: Flags) -> bool:
    """Remove the front of the queue, then the earliest subset of the rest that makes the sum exact."""
    front = largest = 0
    for row in queue:
        largest = max(largest, amounts[row])
    while front < len(queue) and amounts[queue[front]] <= excess and excess > 0:
        excess -= amounts[queue[front]]
        front += 1

    # Some exact subset, if there is one, differs from the front by at most twice the largest amount in number.
    step_back = FIRST_STEP_BACK
    while step_back <= 2 * (FIRST_STEP_BACK + 2 * largest):
        at_start = front == 0
        if excess > 0:
            for _ in range(min(step_back, front)):
                front -= 1
                excess += amounts[queue[front]]
        if excess > MAX_SUBSET_SUM:
            return False
        last_of = _subset_sums(queue, amounts, front, excess)
        if last_of[excess] >= 0:
            for row in queue[:front]:
                stays[row] = False
            while excess > 0:
                row = queue[last_of[excess]]
                stays[row] = False
                excess -= amounts[row]
            return True
        if at_start:
            return False
        step_back *= 2
    return False


@kernel
def _subset_sums(queue: Codes, amounts: Ints, first: int, goal: int) -> Codes:
    """Return, for each sum up to the goal, the last position of the earliest subset that has it, or -1."""
    last_of = np.full(goal + 1, -1, np.int32)
    last_of[0] = 0
    is_spent = np.zeros(goal + 1, np.bool_)  # an amount that adds no sum never will
    for at in range(first, len(queue)):
        amount = amounts[queue[at]]
        if last_of[goal] >= 0:
            break
        if 0 < amount <= goal and not is_spent[amount]:
            is_spent[amount] = True
            for total in range(goal, amount - 1, -1):
                if last_of[total] < 0 and last_of[total - amount] >= 0:
                    last_of[total] = at
                    is_spent[amount] = False
    return last_of
