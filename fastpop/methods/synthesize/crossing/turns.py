"""The order in which pieces make up what is lacking in the targets that they share.

A piece can often add to one zone only by taking from another, since its own tables fix the sum, and only if a chain of
divided leaves joins the two. Call the zones that are so joined within a piece a *cluster*. Clusters and zones are the
nodes of a graph, with an edge where a cluster has a part of a zone. What is lacking is handed up a spanning tree: a
cluster meets the zones below it, at the expense of the zone above it, and keeps what it has in all others. The tree
takes the largest parts first, which have most room (Prim 1957).
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array


class Duty(NamedTuple):
    piece: int
    below: list[int]  # zones
    above: list[int]  # one, or none at the root of a tree


class Cluster(NamedTuple):
    piece: int
    rows: dict[int, float]  # by zone


def find_clusters(zone_of: Array, leaf_of: Array, sizes: Array, runs: Sequence[slice]) -> list[Cluster]:
    """Arrays are by fragment, and ``runs`` are the pieces' fragments."""
    clusters = []
    for piece, run in enumerate(runs):
        filled = run.start + np.flatnonzero(sizes[run])
        zones, position = np.unique(zone_of[filled], return_inverse=True)
        rows = np.bincount(position, sizes[filled])
        labels = np.arange(len(zones))
        is_linked = leaf_of[filled[1:]] == leaf_of[filled[:-1]]
        links = np.array([position[:-1][is_linked], position[1:][is_linked]])
        while (labels[links[0]] != labels[links[1]]).any():  # the least label spreads along the links
            np.minimum.at(labels, links.ravel(), np.tile(labels[links].min(axis=0), 2))
        for label in np.unique(labels).tolist():
            members = labels == label
            clusters.append(Cluster(piece, dict(zip(zones[members].tolist(), rows[members].tolist(), strict=True))))
    return clusters


def plan_turns(clusters: Sequence[Cluster]) -> list[list[Duty]]:
    """Return the duties turn by turn, one for each piece that has any. None waits for another of its turn."""
    clusters_in = defaultdict(list)
    for number, cluster in enumerate(clusters):
        for zone in cluster.rows:
            clusters_in[zone].append(number)
    shared = [{zone: rows for zone, rows in cluster.rows.items() if len(clusters_in[zone]) > 1} for cluster in clusters]

    duties: dict[int, Duty] = {}  # by cluster, each after the one above it
    cluster_above: dict[int, int] = {}  # by zone
    for root in sorted(range(len(clusters)), key=lambda number: -max(shared[number].values(), default=0)):
        edges = [(0.0, True, root, -1)]  # minus the part's rows, whether it leads to its cluster, and its two ends
        while edges:
            _, leads_to_cluster, number, zone = heapq.heappop(edges)
            if leads_to_cluster and number not in duties:
                duties[number] = Duty(clusters[number].piece, [], [zone] if zone >= 0 else [])
                for other, rows in shared[number].items():
                    heapq.heappush(edges, (-rows, False, number, other))
            elif not leads_to_cluster and zone not in cluster_above:
                cluster_above[zone] = number
                duties[number].below.append(zone)
                for other in clusters_in[zone]:
                    heapq.heappush(edges, (-shared[other][zone], True, other, zone))

    turn_of: dict[int, int] = defaultdict(int)
    turns: dict[int, dict[int, Duty]] = defaultdict(dict)
    for number, (piece, below, above) in reversed(duties.items()):
        if below:
            duty = turns[turn_of[number]].setdefault(piece, Duty(piece, [], []))
            duty.below.extend(below)
            duty.above.extend(above)
            for next_up in (cluster_above[zone] for zone in above):
                turn_of[next_up] = max(turn_of[next_up], turn_of[number] + 1)
    return [sorted(turns[turn].values()) for turn in sorted(turns)]
