"""k-d trees (Bentley 1975), one for each group of points, cut at the middle of the widest side.

Nodes are numbered in preorder, so a node's left child is the next one. Equal points always share a leaf.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Floats, Ints, offsets, plain
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.jit import helper, inlined, kernel

LEAF = -1  # in place of a right child
NO_ROOT = -1
DEEPEST = 200  # a node this deep is a leaf. Each cut halves a side, so only points that differ by 2^-60 get here


class Forest(NamedTuple):
    points: Floats  # (points, axes) leaf by leaf
    order: Codes  # (points) the row that each came from
    roots: Ints  # (groups)
    first: Ints  # (nodes) its run of points
    end: Ints
    right: Ints
    lows: Floats  # (nodes, axes) the box around its points
    highs: Floats

    @property
    def leaves(self) -> Ints:
        return np.flatnonzero(self.right == LEAF)

    @property
    def group_of(self) -> Ints:
        """By node."""
        groups = np.flatnonzero(self.roots != NO_ROOT)
        return np.repeat(groups, np.diff(self.roots[groups], append=len(self.right)))

    def leaf_of_rows(self) -> Codes:
        """Return the position among the ``leaves`` of each row that the forest was grown from."""
        leaves = self.leaves
        found = np.empty(len(self.order), np.int32)
        found[self.order] = np.repeat(np.arange(len(leaves), dtype=np.int32), self.end[leaves] - self.first[leaves])
        return found

    def centres(self, nodes: Ints, weights: Array | None = None) -> tuple[Floats, Floats]:
        """Return the nodes' mean points, and the mean squared distance from those. ``weights`` go as ``points``."""
        centres, spreads = np.zeros((len(nodes), self.points.shape[1])), np.zeros(len(nodes))
        find_centres(self, nodes, plain(np.empty(0) if weights is None else weights, np.float64), centres, spreads)
        return centres, spreads


def grow(points: Floats, leaf_size: int = 1, group_of: Array | None = None, groups: int = 1) -> Forest:
    forest = grow_at_most(2 * len(points), points, leaf_size, group_of, groups)
    assert forest is not None
    return forest


def grow_at_most(
    nodes: int, points: Floats, leaf_size: int = 1, group_of: Array | None = None, groups: int = 1
) -> Forest | None:
    """Return None if it would take more nodes. The arrays' memory is touched only as far as it is needed."""
    if group_of is None:
        order, starts = np.arange(len(points), dtype=np.int32), offsets([len(points)])
    else:
        order, starts = group_rows(group_of, groups)
    nodes = min(nodes, 2 * len(points))
    runs, boxes = np.empty((3, nodes), np.int64), np.empty((2, nodes, points.shape[1]))
    forest = Forest(plain(points.take(order, axis=0), np.float64), order, np.full(groups, NO_ROOT), *runs, *boxes)
    used = split_nodes(forest, starts, leaf_size)
    if used < 0:
        return None
    return forest._replace(
        **{name: getattr(forest, name)[:used] for name in ("first", "end", "right", "lows", "highs")}
    )


@kernel
def split_nodes(forest: Forest, starts: Ints, leaf_size: int) -> int:
    """Return the number of nodes, or -1 if there is no room for them."""
    waiting = np.empty((DEEPEST + 1, 4), np.int64)  # right children: the parent, the run of points, and the depth
    node = 0
    for group in range(len(starts) - 1):
        first, end, depth, top = starts[group], starts[group + 1], 0, 0
        if first < end:
            forest.roots[group] = node
        while first < end:
            if node == len(forest.right):
                return -1
            forest.first[node] = first
            forest.end[node] = end
            forest.right[node] = LEAF
            axis = _enclose(forest, node)
            low, high = forest.lows[node, axis], forest.highs[node, axis]
            if end - first > leaf_size and low < high and depth < DEEPEST:
                middle = low / 2 + high / 2
                cut = _partition(forest, first, end, axis, middle if middle < high else low)
                depth += 1
                waiting[top, 0], waiting[top, 1], waiting[top, 2], waiting[top, 3] = node, cut, end, depth
                top += 1
                end = cut
            elif top:
                top -= 1
                forest.right[waiting[top, 0]] = node + 1
                first, end, depth = waiting[top, 1], waiting[top, 2], waiting[top, 3]
            else:
                first = end
            node += 1
    return node


@inlined
def _enclose(forest: Forest, node: int) -> int:
    """Set a node's box, and return the axis of its widest side."""
    widest, width = 0, -1.0
    for axis in range(forest.points.shape[1]):
        low, high = math.inf, -math.inf
        for point in range(np.uint64(forest.first[node]), np.uint64(forest.end[node])):
            low = min(low, forest.points[point, axis])
            high = max(high, forest.points[point, axis])
        forest.lows[node, axis], forest.highs[node, axis] = low, high
        if high - low > width:
            widest, width = axis, high - low
    return widest


@inlined
def _partition(forest: Forest, first: int, end: int, axis: int, middle: float) -> int:
    """Move the points up to ``middle`` to the front, without a branch, and return where the others start."""
    points, order = forest.points, forest.order
    cut = np.uint64(first)
    for point in range(np.uint64(first), np.uint64(end)):
        is_left = points[point, axis] <= middle
        for other in range(points.shape[1]):
            points[cut, other], points[point, other] = points[point, other], points[cut, other]
        order[cut], order[point] = order[point], order[cut]
        cut += np.uint64(is_left)
    return int(np.int64(cut))


@kernel
def find_centres(forest: Forest, nodes: Ints, weights: Floats, centres: Floats, spreads: Floats) -> None:
    """The sums are taken from the box's corner, so that the centre of equal points is exactly that point."""
    for i, node in enumerate(nodes):
        for axis in range(centres.shape[1]):
            mass = total = squares = 0.0
            for point in range(forest.first[node], forest.end[node]):
                weight = weights[point] if len(weights) else 1.0
                offset = forest.points[point, axis] - forest.lows[node, axis]
                mass += weight
                total += weight * offset
                squares += weight * offset * offset
            centres[i, axis] = forest.lows[node, axis] + total / mass
            spreads[i] += max(squares / mass - (total / mass) ** 2, 0.0)


@inlined
def squared_chord(origins: Floats, origin: int, points: Floats, point: int) -> float:
    square = 0.0
    for axis in range(origins.shape[1]):
        square += (origins[origin, axis] - points[point, axis]) ** 2
    return square


@inlined
def to_box(forest: Forest, node: int, queries: Floats, query: int) -> float:
    square = 0.0
    for axis in range(queries.shape[1]):
        value = queries[query, axis]
        square += max(forest.lows[node, axis] - value, value - forest.highs[node, axis], 0.0) ** 2
    return square


def nearest(forest: Forest, queries: Floats, count: int = 1, group_of: Array | None = None) -> tuple[Codes, Floats]:
    """Return (queries, count): the rows of the nearest points of each query's group, and their squared distances.

    The nearest come first. Where a group has too few, the rest are -1 and infinite.
    """
    found, squares = np.empty((len(queries), count), np.int32), np.empty((len(queries), count))
    roots = forest.roots[np.zeros(len(queries), np.int32) if group_of is None else group_of]
    find_nearest(forest, plain(queries, np.float64), roots, found, squares)
    return found, squares


@kernel
def find_nearest(forest: Forest, queries: Floats, roots: Ints, found: Codes, squares: Floats) -> None:
    waiting = np.empty(DEEPEST + 2, np.int64)
    reaches = np.empty(DEEPEST + 2)  # the squared distances to their boxes
    last = found.shape[1] - 1
    for query in range(len(queries)):
        for rank in range(last + 1):
            found[query, rank], squares[query, rank] = -1, math.inf
        waiting[0], reaches[0] = roots[query], 0.0
        top = int(roots[query] != NO_ROOT)
        while top:
            top -= 1
            node = waiting[top]
            if reaches[top] >= squares[query, last]:
                continue
            if forest.right[node] == LEAF:
                _try_leaf(forest, node, queries, query, found, squares)
                continue
            near, far = node + 1, forest.right[node]
            to_near, to_far = to_box(forest, near, queries, query), to_box(forest, far, queries, query)
            if to_far < to_near:
                near, far, to_near, to_far = far, near, to_far, to_near
            waiting[top], reaches[top] = far, to_far
            waiting[top + 1], reaches[top + 1] = near, to_near
            top += 2


@inlined
def _try_leaf(forest: Forest, node: int, queries: Floats, query: int, found: Codes, squares: Floats) -> None:
    for point in range(forest.first[node], forest.end[node]):
        square = squared_chord(queries, query, forest.points, point)
        rank = found.shape[1] - 1
        if square < squares[query, rank]:
            while rank and squares[query, rank - 1] > square:
                found[query, rank], squares[query, rank] = found[query, rank - 1], squares[query, rank - 1]
                rank -= 1
            found[query, rank], squares[query, rank] = forest.order[point], square


class Cuts(NamedTuple):
    """All that it takes to find a point's leaf."""

    right: Ints  # (nodes)
    axes: Ints
    values: Floats  # halfway between the children's boxes

    @classmethod
    def of(cls, forest: Forest) -> "Cuts":
        axes = (forest.highs - forest.lows).argmax(axis=1)
        left = np.minimum(np.arange(len(axes)) + 1, len(axes) - 1)
        return cls(forest.right, axes, forest.highs[left, axes] / 2 + forest.lows[forest.right, axes] / 2)


@kernel
def descend_to_leaves(cuts: Cuts, queries: Floats, nodes: Ints) -> None:
    """``nodes`` come with each query's root, and end with its leaf."""
    for query in range(len(queries)):
        if nodes[query] != NO_ROOT:
            nodes[query] = _leaf(cuts, queries, query, nodes[query])


@helper
def _leaf(cuts: Cuts, queries: Floats, query: int, node: int) -> int:
    while cuts.right[node] != LEAF:
        node = node + 1 if queries[query, cuts.axes[node]] <= cuts.values[node] else cuts.right[node]
    return node
