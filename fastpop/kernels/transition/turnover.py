"""Who leaves each bin, and whom its newcomers are modelled on."""

from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Flags, Ints, Seeds
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import below, shuffle

NEVER = 1 << 62
MAX_SUBSET_SUM = 1 << 22  # beyond it, an overshoot is made good by additions


class Members(NamedTuple):
    rows: Codes  # households in order of bin, unplaced first; then any pools of donors
    starts: Ints  # (2 * bins + 1) each bin's unplaced, then its placed
    donors: Ints  # (bins, 2) the run of `rows` that newcomers are modelled on


@kernel
def change_counts(members: Members, changes: Ints, seeds: Seeds, stays: Flags, templates: Codes) -> None:
    """Remove or add ``changes[b]`` households in each bin. ``members.rows`` is shuffled."""
    added = 0
    for b in range(len(changes)):
        rng, (first, end) = seeds[b:], members.donors[b]
        for _ in range(changes[b]):
            templates[added] = members.rows[first + below(rng, end - first)]
            added += 1
        for i in range(members.starts[2 * b], members.starts[2 * b] - changes[b]):
            end = members.starts[2 * b + 1 + (i >= members.starts[2 * b + 1])]
            j = i + below(rng, end - i)
            members.rows[i], members.rows[j] = members.rows[j], members.rows[i]
            stays[members.rows[i]] = False


@kernel
def change_amounts(
    members: Members, amounts: Ints, targets: Ints, seeds: Seeds, stays: Flags, templates: Codes, added: Ints
) -> bool:
    """Bring each bin's sum of ``amounts`` to the reachable total nearest its target. False if ``templates`` is full.

    A bin only grows or only shrinks where that reaches the total. Otherwise some leave and others come.
    """
    count = 0
    for b in range(len(targets)):
        rng, start = seeds[b:], members.starts[2 * b]
        own, donors = (
            members.rows[start : members.starts[2 * b + 2]],
            members.rows[members.donors[b, 0] : members.donors[b, 1]],
        )
        have = 0
        for row in own:
            have += amounts[row]
        if have == targets[b]:
            continue
        least = _least_sums(amounts, donors)
        need, step = targets[b] - have, 0
        while not _reachable(least, have + need):  # outwards, first towards the present total
            step += 1
            need += step * (1 if (step & 1) == (have > targets[b]) else -1)
        shuffle(rng, own[: members.starts[2 * b + 1] - start])
        shuffle(rng, own[members.starts[2 * b + 1] - start :])
        if need < 0 and _remove_exactly(own, amounts, -need, stays):
            continue
        for row in own:
            if _reachable(least, need):
                break
            stays[row] = False
            need += amounts[row]
        while need > 0:
            if count == len(templates):
                return False
            at, tries = below(rng, len(donors)), 0
            while not _reachable(least, need - amounts[donors[at]]):
                tries += 1
                at = below(rng, len(donors)) if tries < 64 else (at + 1) % len(donors)
            templates[count] = donors[at]
            need -= amounts[donors[at]]
            count += 1
            added[b] += 1
    return True


@helper
def _reachable(least: Ints, total: int) -> bool:
    return total == 0 or (len(least) > 0 and least[total % len(least)] <= total)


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
        cycles, rest = smallest, amount
        while rest:
            cycles, rest = rest, cycles % rest
        for at in range(cycles):
            for _ in range(2 * smallest // cycles):
                after = (at + amount) % smallest
                least[after] = min(least[after], least[at] + amount)
                at = after
    return least


@kernel
def _remove_exactly(queue: Codes, amounts: Ints, excess: int, stays: Flags) -> bool:
    """Remove the head of the queue, then the earliest subset of the rest that makes the sum exact."""
    cut = largest = 0
    for row in queue:
        largest = max(largest, amounts[row])
    while cut < len(queue) and amounts[queue[cut]] <= excess and excess > 0:
        excess -= amounts[queue[cut]]
        cut += 1
    back, tried = 8, -1
    # Some exact subset, if there is one, differs from the head by at most twice the largest amount in number.
    while cut != tried and back <= 16 + 4 * largest:
        tried = cut if cut == 0 else -1
        for _ in range(min(back, cut) if excess else 0):
            cut -= 1
            excess += amounts[queue[cut]]
        if excess > MAX_SUBSET_SUM:
            break
        last, barren = np.full(excess + 1, -1, np.int32), np.zeros(excess + 1, np.bool_)
        last[0] = 0
        for at in range(cut, len(queue)):
            amount = amounts[queue[at]]
            if last[excess] >= 0:
                break
            if 0 < amount <= excess and not barren[amount]:
                barren[amount] = True  # an amount that adds no sum never will
                for total in range(excess, amount - 1, -1):
                    if last[total] < 0 and last[total - amount] >= 0:
                        last[total], barren[amount] = at, False
        if last[excess] >= 0:
            for row in queue[:cut]:
                stays[row] = False
            while excess:
                stays[queue[last[excess]]] = False
                excess -= amounts[queue[last[excess]]]
            return True
        back *= 2
    return False
