"""Placement, one dwelling at a time."""

from collections import Counter


def take_dwellings(free, wanted, rng):
    """Return how many of each building's dwellings are taken."""
    dwellings = [building for building, count in enumerate(free) for _ in range(count)]
    rng.shuffle(dwellings)
    return tuple(dwellings[:wanted].count(building) for building in range(len(free)))


def most_matches(households, dwellings):
    """Each is a list of tuples. Return how many pairs can agree on the first k values, for k from all down to 0."""
    counts = []
    for kept in range(len(households[0]), -1, -1):
        demand, supply = (Counter(own[:kept] for own in side) for side in (households, dwellings))
        counts.append(sum((demand & supply).values()))
    return counts
