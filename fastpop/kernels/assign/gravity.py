"""A gravity model over a tree of destinations, in which those that are far off count as one (Barnes and Hut 1986).

Homes are gathered in *cells*. A *pair* is a cell with a node of the tree, and a cell's pairs cover every destination of
its market once. An *origin* is the persons of one group in one cell. Origin i sends to a pair with node k

    T = n[i] B[k] exp(-β[group] √d) / (the sum of the same over the cell's pairs),

where B[k] adds up the balancing factors of the destinations in the node.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, Seeds
from fastpop.kernels.assign.metric import Metric, along_surface, distance
from fastpop.kernels.core.jit import kernel
from fastpop.kernels.core.random import below
from fastpop.kernels.core.trees import DEEPEST, LEAF, Forest, squared_chord

# Points with a mean square of s² around centres d apart are about sqrt(d² + k s²) apart. k is 0.5 far off, and 0.79
# where the centres meet.
SPREAD_IN_DISTANCE = 0.65
DIGIT = 128
STEPS = DIGIT * DIGIT  # of √d: 1 km is then known to 1% beside a longest trip of 5,000 km


class Clusters(NamedTuple):
    centres: Floats  # (clusters, axes)
    spreads: Floats  # (clusters) the mean square of the distance from the centre


class Pairs(NamedTuple):
    starts: Ints  # (cells + 1)
    nodes: Codes  # (pairs)
    distances: Array  # (pairs) float32


class Origins(NamedTuple):
    cells: Ints
    groups: Ints
    persons: Floats


class Deterrence(NamedTuple):
    """exp(-β √d) is looked up, as a factor for each of the two digits of its step, in base ``DIGIT``.

    A cell's steps count from its nearest pair, which changes none of its shares. That of a barred pair is ``STEPS``.
    """

    steps: Array  # (pairs) uint16, in proportion to √d
    coarse: Floats  # (groups, DIGIT + 1) the last is 0
    fine: Floats  # (groups, DIGIT)


DISTANCE, COVARIANCE, VARIANCE = range(3)  # by group: sums of d, and within origins, of cov(d, step) and var(step)


@kernel
def list_pairs(
    metric: Metric, tree: Forest, nodes: Clusters, cells: Clusters, roots: Ints, opening: float, pairs: Pairs
) -> None:
    """Take a node whole if its spread is within ``opening`` times its squared distance. ``metric`` goes as the tree.

    If ``pairs`` has no room, they are only counted.
    """
    waiting = np.empty(DEEPEST + 2, np.int64)
    pair = 0
    for cell in range(len(roots)):
        waiting[0] = roots[cell]
        top = 1
        while top:
            top -= 1
            node = waiting[top]
            square = squared_chord(cells.centres, cell, nodes.centres, node)
            if tree.right[node] != LEAF and nodes.spreads[node] >= opening * (square + cells.spreads[cell]):
                waiting[top], waiting[top + 1] = tree.right[node], node + 1
                top += 2
                continue
            if len(pairs.nodes):
                spread = cells.spreads[cell] + nodes.spreads[node]
                pairs.nodes[pair] = node
                if spread:
                    chord = math.sqrt(square + SPREAD_IN_DISTANCE * spread)
                    length = along_surface(chord, metric.radius)
                    pairs.distances[pair] = length if length <= metric.limit else math.inf
                else:
                    pairs.distances[pair] = distance(metric, cells.centres, cell, tree.first[node])
            pair += 1
        pairs.starts[cell + 1] = pair


@kernel
def add_up_nodes(tree: Forest, by_point: Floats, by_node: Floats) -> None:
    for node in range(len(by_node) - 1, -1, -1):
        if tree.right[node] == LEAF:
            by_node[node] = 0
            for point in range(tree.first[node], tree.end[node]):
                by_node[node] += by_point[point]
        else:
            by_node[node] = by_node[node + 1] + by_node[tree.right[node]]


@kernel
def hand_down_nodes(tree: Forest, by_node: Floats, by_point: Floats) -> None:
    """Give each point the sum over the nodes that hold it."""
    for node in range(len(by_node)):
        if tree.right[node] == LEAF:
            for point in range(tree.first[node], tree.end[node]):
                by_point[point] = by_node[node]
        else:
            by_node[node + 1] += by_node[node]
            by_node[tree.right[node]] += by_node[node]


@kernel
def distribute(
    pairs: Pairs, origins: Origins, deterrence: Deterrence, masses: Floats, pulls: Floats, sums: Floats
) -> None:
    """Add T / B[k] to ``pulls[k]``, and each origin's terms to the ``sums`` of its group. ``masses`` are B."""
    for origin in range(len(origins.cells)):
        run = range(np.uint64(pairs.starts[origins.cells[origin]]), np.uint64(pairs.starts[origins.cells[origin] + 1]))
        group = origins.groups[origin]
        coarse, fine = deterrence.coarse[group], deterrence.fine[group]
        total = lengths = steps = products = squares = 0.0
        for pair in run:
            step = deterrence.steps[pair]
            weight = masses[np.uint32(pairs.nodes[pair])] * coarse[step // DIGIT] * fine[step % DIGIT]
            total += weight
            lengths += weight * pairs.distances[pair]
            steps += weight * step
            products += weight * step * pairs.distances[pair]
            squares += weight * step * step
        scale = origins.persons[origin] / total
        for pair in run:
            step = deterrence.steps[pair]
            pulls[np.uint32(pairs.nodes[pair])] += scale * coarse[step // DIGIT] * fine[step % DIGIT]
        sums[group, DISTANCE] += scale * lengths
        sums[group, COVARIANCE] += scale * (products - lengths * (steps / total))
        sums[group, VARIANCE] += scale * (squares - steps * (steps / total))


@kernel
def take_seats(tree: Forest, quotas: Ints, persons: Codes, starts: Ints, rng: Seeds, chosen: Codes) -> None:
    """From the leaves up, those who aim at a node take free seats within it at random. The rest wait for its parent.

    ``persons`` are node by node, and ``quotas`` and ``chosen`` go as the tree's points. What a subtree has left lies at
    the top of two stacks. A market has as many seats as persons, so its root leaves nothing.
    """
    seats = np.empty(len(persons), np.int32)
    waiting = np.empty(len(persons), np.int32)
    bases = np.empty((len(tree.right), 2), np.int64)  # where each subtree's part of the stacks starts
    free = unseated = 0
    for node in range(len(tree.right) - 1, -1, -1):
        if tree.right[node] == LEAF:
            first_seat, first_person = free, unseated
            for point in range(tree.first[node], tree.end[node]):
                for _ in range(quotas[point]):
                    seats[free] = point
                    free += 1
        else:
            first_seat, first_person = bases[tree.right[node], 0], bases[tree.right[node], 1]
        bases[node, 0], bases[node, 1] = first_seat, first_person
        for person in persons[starts[node] : starts[node + 1]]:
            waiting[unseated] = person
            unseated += 1
        while free > first_seat and unseated > first_person:
            seat = first_seat + below(rng, free - first_seat)
            turn = first_person + below(rng, unseated - first_person)
            chosen[waiting[turn]] = seats[seat]
            free -= 1
            unseated -= 1
            seats[seat] = seats[free]
            waiting[turn] = waiting[unseated]
