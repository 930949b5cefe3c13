"""Whole adjustments. Once each class's net change is fixed, each group of categories is a minimum-cost flow."""

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.allocate.relaxation import Program
from fastpop.kernels.core.flow import FIRST_NODE, SINK, SOURCE, Network, add_arc, empty_network, flow_on, send_flow
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import shuffle, uniform

NEARLY_WHOLE = 1e-4  # a net change this near a whole number is off it only by the simplex's arithmetic


@kernel
def construct(program: Program, net: Floats, rng: Seeds, sums: Ints) -> bool:
    """Round ``net`` at random and fill ``sums`` (classes, categories) with the best adjustments for it, if any."""
    whole = np.empty(len(net), np.int64)
    order = np.arange(len(net))
    shuffle(rng, order)
    running = uniform(rng)
    given = 0
    for class_ in order:
        nearest = round(net[class_])
        running += nearest if abs(net[class_] - nearest) < NEARLY_WHOLE else net[class_]
        whole[class_] = np.int64(np.floor(running)) - given
        given += whole[class_]
    sums[:] = 0
    for group in range(len(program.group_starts) - 1):  # noqa: SIM110, as numba has no all() of a generator
        if not _adjust_group(program, whole, order, group, sums):
            return False
    return True


@kernel
def _adjust_group(program: Program, whole: Ints, order: Ints, group: int, sums: Ints) -> bool:
    """Members flow from a class to the categories that it gains, and back from those that it loses.

    A household's n-th step in a category adds 2n - 1 to the squares. The ``order`` of the classes breaks ties.
    """
    first = program.group_starts[group]
    width = program.group_starts[group + 1] - first
    first_category = FIRST_NODE + len(whole)
    network = empty_network(first_category + width, len(whole) * (2 * width * program.limit + 1) + width)
    supplied = 0
    for category in range(width):
        supplied += _add_supply(network, first_category + category, -program.changes[first + category])
    for class_ in order:
        node = FIRST_NODE + class_
        count = program.households[class_]
        supplied += _add_supply(network, node, whole[class_])
        for category in range(width):
            for step in range(program.limit):
                add_arc(network, node, first_category + category, count, 2 * step + 1)
                if step < program.members[class_, first + category]:
                    add_arc(network, first_category + category, node, count, 2 * step + 1)
    if send_flow(network) < supplied:
        return False

    for arc in range(0, network.used[0], 2):
        tail, head, flow = flow_on(network, arc)
        if FIRST_NODE <= tail < first_category <= head:
            sums[tail - FIRST_NODE, first + head - first_category] += flow
        elif FIRST_NODE <= head < first_category <= tail:
            sums[head - FIRST_NODE, first + tail - first_category] -= flow
    return True


@helper
def _add_supply(network: Network, node: int, amount: int) -> int:
    """A negative amount is a demand. Return what is supplied."""
    add_arc(network, SOURCE, node, amount, 0)
    add_arc(network, node, SINK, -amount, 0)
    return max(amount, 0)


@kernel
def deal(program: Program, sums: Ints, class_of: Codes, rng: Seeds, adjustments: Codes) -> None:
    """Share each class's sums evenly among its households, in random order, into ``adjustments`` (households, ...).

    Remainders go round the class, so that a household's net change is the same in every group.
    """
    order = np.arange(len(class_of))
    seen = np.zeros(len(sums), np.int64)
    shuffle(rng, order)
    for household in order:
        class_ = class_of[household]
        count = program.households[class_]
        for group in range(len(program.group_starts) - 1):
            running = given = 0
            for category in range(program.group_starts[group], program.group_starts[group + 1]):
                running += sums[class_, category]
                adjustments[household, category] = (running + seen[class_]) // count - given
                given += adjustments[household, category]
        seen[class_] += 1
