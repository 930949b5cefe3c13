"""Puts the stops of each day at places, and gives its trips their times.

The stops between two fixed ones are placed together, as by Hörl and Balac (2021). Several whole chains are drawn.
In each, a stop is aimed at a point that is its leg's length away, and from which the remaining legs can still reach the
end. It goes to a place near that point. One chain is then taken, with a chance in proportion to

    √(product of the places' masses) / (1 + misfit)⁴,   misfit = Σ ((length - wanted) / tolerance)².

Points have three axes. In a plane the third is 0.
"""

import math
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Codes, Floats, Ints, Seeds
from fastpop.kernels.core.jit import helper, inlined, kernel, wide
from fastpop.kernels.core.random import locate, uniform
from fastpop.kernels.core.trees import LEAF, Forest

UNPLACED = -(2**31)  # in place of a place. Another number below 0 stands for the person's own point -1 - number
NO_PARTY = -1
TOLERANCE = 0.2  # of a leg's length
REACH = 0.3  # likewise: the places of a node that is no wider are all near enough, and are drawn by their weight
LEAST_CHAINS, MOST_CHAINS = 3, 32
GOOD_FIT = 1.5  # for each leg. With a chain so good, no more than the least are drawn
GOING_NOWHERE = 25.0  # the misfit of a leg that should have a length, and has none
PASSES = 4  # over all days, after which those who travel together have waited for each other

Vector = tuple[float, float, float]


class Sites(NamedTuple):
    tree: Forest  # a tree for each kind of place
    running: Floats  # total of their weights, from 0, in the order of the tree's points
    own: Floats  # (points, 3) homes, workplaces and schools
    least_tolerance: float
    is_globe: bool


class Stops(NamedTuple):
    """Day by day. A *party* is the stops to which some persons travel together."""

    starts: Ints  # (days + 1)
    homes: Codes  # (days) as a place
    kinds: Codes
    wanted: Floats  # the length of the leg that leads there
    parties: Codes
    places: Codes  # a point of the tree, or of their own


@inlined
def _point(sites: Sites, place: int) -> Vector:
    if place >= 0:
        return sites.tree.points[place, 0], sites.tree.points[place, 1], sites.tree.points[place, 2]
    return sites.own[-1 - place, 0], sites.own[-1 - place, 1], sites.own[-1 - place, 2]


@inlined
def _along(start: Vector, direction: Vector, length: float) -> Vector:
    return start[0] + length * direction[0], start[1] + length * direction[1], start[2] + length * direction[2]


@inlined
def _length(vector: Vector) -> float:
    return math.sqrt(vector[0] ** 2 + vector[1] ** 2 + vector[2] ** 2)


@inlined
def _across(a: Vector, b: Vector) -> Vector:
    """Return the unit vector at right angles to both."""
    product = a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]
    return _along((0.0, 0.0, 0.0), product, 1 / max(_length(product), 1e-300))


@kernel
def place_stops(sites: Sites, stops: Stops, party_places: Codes, seeds: Seeds) -> None:
    """A day that starts away from home is placed as if it had come from there."""
    chain = np.empty(np.diff(stops.starts).max(), np.int32)
    for day in range(len(stops.starts) - 1):
        rng = seeds[day : day + 1]
        first, end = stops.starts[day], stops.starts[day + 1]
        for stop in range(first, end):
            if stops.places[stop] == UNPLACED and stops.parties[stop] != NO_PARTY:
                stops.places[stop] = party_places[stops.parties[stop]]
        for stop in range(first, end):
            if stops.places[stop] == UNPLACED:
                last = stop
                while last < end and stops.places[last] == UNPLACED:
                    last += 1
                start = stops.places[stop - 1] if stop > first else stops.homes[day]
                goal = stops.places[last] if last < end else UNPLACED
                _place_chain(sites, stops, stop, wide(start), wide(goal), chain[: last - stop], rng)
            if stops.parties[stop] != NO_PARTY and party_places[stops.parties[stop]] == UNPLACED:
                party_places[stops.parties[stop]] = stops.places[stop]


@helper
def _place_chain(sites: Sites, stops: Stops, first: int, start: int, goal: int, chain: Codes, rng: Seeds) -> None:
    total, least = 0.0, math.inf
    for drawn in range(MOST_CHAINS):
        if drawn >= LEAST_CHAINS and least <= GOOD_FIT * (len(chain) + 1):
            break
        here, mass, misfit = _point(sites, start), 1.0, 0.0
        for i in range(len(chain)):
            wanted = stops.wanted[first + i]
            onward = stops.wanted[first + i + 1 : first + len(chain) + 1]
            aim = _aim(sites, here, wanted, goal, onward, rng)
            chain[i], its_mass = _draw_place(sites, sites.tree.roots[stops.kinds[first + i]], aim, REACH * wanted, rng)
            there = _point(sites, wide(chain[i]))
            misfit += _misfit(sites, _length(_along(there, here, -1.0)), wanted)
            here, mass = there, mass * math.sqrt(its_mass)
        if goal != UNPLACED:
            misfit += _misfit(sites, _length(_along(_point(sites, goal), here, -1.0)), stops.wanted[first + len(chain)])
        weight = mass / (1 + misfit) ** 4
        total, least = total + weight, min(least, misfit)
        if uniform(rng) * total <= weight:
            for i in range(len(chain)):
                stops.places[first + i] = chain[i]


@inlined
def _misfit(sites: Sites, length: float, wanted: float) -> float:
    return ((length - wanted) / (TOLERANCE * wanted + sites.least_tolerance)) ** 2 + GOING_NOWHERE * (
        length == 0 < wanted
    )


@inlined
def _aim(sites: Sites, here: Vector, length: float, goal: int, onward: Floats, rng: Seeds) -> Vector:
    """Legs of the lengths ``onward`` span from max(2 max - sum, 0) to their sum. The law of cosines gives the angle."""
    up = here if sites.is_globe else (0.0, 0.0, 1.0)
    ahead = (0.0, 0.0, 0.0) if goal == UNPLACED else _along(_point(sites, goal), here, -1.0)
    apart = _length(ahead)
    if apart == 0:
        cosine, sine, square = 0.0, 0.0, 2.0
        while not 0 < square <= 1:  # a point of the disc has a uniform angle
            cosine, sine = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
            square = cosine**2 + sine**2
        cosine, sine = cosine / math.sqrt(square), sine / math.sqrt(square)
        ahead = (0.0, 0.0, 1.0) if sites.is_globe else (1.0, 0.0, 0.0)
    else:
        most, longest = 0.0, 0.0
        for leg in onward:
            most, longest = most + leg, max(longest, leg)
        if length + most < apart:  # every leg is stretched alike
            length = apart * length / (length + most) if length else 0.0
        length = min(length, (length + apart + most) / 2)
        low, high = max(2 * longest - most, abs(apart - length)), min(most, apart + length)
        rest = low + uniform(rng) * (high - low) if low <= high else min(low, most)
        cosine = min(max((length**2 + apart**2 - rest**2) / (2 * length * apart), -1.0), 1.0) if length else 1.0
        sine = math.sqrt(1 - cosine**2) * (1 if uniform(rng) < 0.5 else -1)
    left = _across(up, ahead)
    return _along(_along(here, _across(left, up), length * cosine), left, length * sine)


@inlined
def _to_box(tree: Forest, node: int, point: Vector) -> float:
    square = 0.0
    for axis in range(3):
        square += max(tree.lows[node, axis] - point[axis], point[axis] - tree.highs[node, axis], 0.0) ** 2
    return square


@inlined
def _draw_place(sites: Sites, node: int, aim: Vector, reach: float, rng: Seeds) -> tuple[int, float]:
    """Go down to the nearer child until the node is small. Return one of its places by weight, and the node's mass."""
    tree = sites.tree
    while tree.right[node] != LEAF:
        width = 0.0
        for axis in range(3):
            width = max(width, tree.highs[node, axis] - tree.lows[node, axis])
        if width <= reach:
            break
        node = node + 1 if _to_box(tree, node + 1, aim) <= _to_box(tree, tree.right[node], aim) else tree.right[node]
    first, end = tree.first[node], tree.end[node]
    mass = sites.running[end] - sites.running[first]
    return first + locate(sites.running[first + 1 : end + 1], sites.running[first] + uniform(rng) * mass), mass


@kernel
def measure_legs(sites: Sites, stops: Stops, chords: Floats) -> None:
    """A day's first stop has no leg."""
    for day in range(len(stops.starts) - 1):
        for stop in range(stops.starts[day] + 1, stops.starts[day + 1]):
            here, there = _point(sites, wide(stops.places[stop - 1])), _point(sites, wide(stops.places[stop]))
            chords[stop] = _length(_along(there, here, -1.0))


class Timetable(NamedTuple):
    """By stop, in seconds, of the trip that leads there."""

    departures: Codes
    durations: Codes
    least_stays: Codes  # before it


@kernel
def keep_times(starts: Ints, parties: Codes, times: Timetable, party_departures: Codes) -> None:
    """Nobody leaves before they have arrived and stayed a while, and a party leaves when its last member can."""
    for _ in range(PASSES):
        has_waited = False
        for day in range(len(starts) - 1):
            for stop in range(starts[day] + 1, starts[day + 1]):
                leaves = times.departures[stop]
                if stop > starts[day] + 1:
                    leaves = max(
                        leaves, times.departures[stop - 1] + times.durations[stop - 1] + times.least_stays[stop]
                    )
                if parties[stop] != NO_PARTY:
                    has_waited |= leaves != party_departures[parties[stop]]
                    leaves = party_departures[parties[stop]] = max(leaves, party_departures[parties[stop]])
                times.departures[stop] = leaves
        if not has_waited:
            return
