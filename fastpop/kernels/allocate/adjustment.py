"""Whole adjustments. Once each class's net change is fixed, each group of categories is a minimum-cost flow."""

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.allocate.relaxation import Program
from fastpop.kernels.core.jit import helper, kernel
from fastpop.kernels.core.random import shuffle, uniform

FAR = 1 << 40


@kernel
def construct(program: Program, net: Floats, rng: Seeds, sums: Ints) -> bool:
    """Round ``net`` at random and fill ``sums`` (classes, categories) with the best adjustments for it, if any."""
    classes = len(net)
    whole = np.empty(classes, np.int64)
    order = np.arange(classes)
    shuffle(rng, order)
    running = uniform(rng)
    given = 0
    for c in order:
        running += round(net[c]) if abs(net[c] - round(net[c])) < 1e-4 else net[c]
        whole[c] = np.int64(np.floor(running)) - given
        given += whole[c]
    for g in range(len(program.group_starts) - 1):
        first = program.group_starts[g]
        end = program.group_starts[g + 1]
        if not _flow(program, whole, first, end, sums):
            return False
    return True


@helper
def _step(program: Program, sums: Ints, c: int, d: int, step: int) -> tuple[int, int]:
    """Return the cost of one more (step 1) or one fewer (-1), and for how many households it is the same."""
    count = program.households[c]
    now = step * sums[c, d]
    level = now // count
    if level >= (program.limit if step > 0 else min(program.limit, program.members[c, d])):
        return FAR, 0
    return 2 * level + 1, (level + 1) * count - now


@kernel
def _flow(program: Program, whole: Ints, first: int, end: int, sums: Ints) -> bool:
    """Successive shortest paths between categories; an edge is the class in which the exchange costs least."""
    classes = len(whole)
    width = end - first
    excess = -program.changes[first:end]
    for c in range(classes):
        sums[c, first:end] = 0
        left = abs(whole[c])
        step = 1 if whole[c] > 0 else -1
        while left:
            least = FAR
            best = -1
            room = 0
            for d in range(first, end):
                cost, space = _step(program, sums, c, d, step)
                if cost < least or (cost == least < FAR and step * excess[d - first] < step * excess[best - first]):
                    least = cost
                    best = d
                    room = space
            if best < 0:
                return False
            sums[c, best] += step * min(left, room)
            excess[best - first] += step * min(left, room)
            left -= min(left, room)

    ups = np.empty((width, classes), np.int64)
    downs = np.empty((width, classes), np.int64)
    for c in range(classes):
        for d in range(width):
            ups[d, c] = _step(program, sums, c, first + d, 1)[0]
            downs[d, c] = _step(program, sums, c, first + d, -1)[0]
    edges = np.empty((width, width), np.int64)
    distance = np.empty(width, np.int64)
    before = np.empty(width, np.int64)
    via = np.empty(width, np.int64)
    while excess.any():
        for a in range(width):
            distance[a] = 0 if excess[a] > 0 else FAR
            before[a] = -1
            for b in range(width):
                least = FAR
                for c in range(classes):
                    least = min(least, downs[a, c] + ups[b, c])
                edges[a, b] = least
        for _ in range(width):  # in sweeps that read the last sweep's distances, so that paths have the fewest edges
            for a in range(width):
                via[a] = distance[a]
            for a in range(width):
                for b in range(width):
                    if a != b and max(via[a], edges[a, b]) < FAR // 2 and via[a] + edges[a, b] < distance[b]:
                        distance[b] = via[a] + edges[a, b]
                        before[b] = a
        sink = -1
        for d in range(width):
            if excess[d] < 0 and distance[d] < FAR and (sink < 0 or distance[d] < distance[sink]):
                sink = d
        if sink < 0:
            return False
        amount = -excess[sink]
        b = sink
        while before[b] >= 0:
            a = before[b]
            c = 0
            while downs[a, c] + ups[b, c] != edges[a, b]:
                c += 1
            amount = min(amount, _step(program, sums, c, first + a, -1)[1], _step(program, sums, c, first + b, 1)[1])
            via[b] = c
            b = a
        amount = min(amount, excess[b])
        b = sink
        while before[b] >= 0:
            c = via[b]
            for step in range(1, -2, -2):
                d = b if step > 0 else before[b]
                sums[c, first + d] += step * amount
                excess[d] += step * amount
                ups[d, c] = _step(program, sums, c, first + d, 1)[0]
                downs[d, c] = _step(program, sums, c, first + d, -1)[0]
            b = before[b]
    return True


@kernel
def deal(program: Program, sums: Ints, class_of: Codes, rng: Seeds, adjustments: Codes) -> None:
    """Share each class's sums evenly among its households, in random order, into ``adjustments`` (households, ...).

    Remainders go round the class, so that a household's net change is the same in every group.
    """
    order = np.arange(len(class_of))
    seen = np.zeros(len(sums), np.int64)
    shuffle(rng, order)
    for h in order:
        c = class_of[h]
        count = program.households[c]
        for g in range(len(program.group_starts) - 1):
            running = given = 0
            for d in range(program.group_starts[g], program.group_starts[g + 1]):
                running += sums[c, d]
                adjustments[h, d] = (running + seen[c]) // count - given
                given += adjustments[h, d]
        seen[c] += 1
