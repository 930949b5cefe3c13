"""Finds a place of some kind at about a given distance."""

from collections.abc import Sequence

import numpy as np

from fastpop.arrays import Codes, Flags, Floats
from fastpop.errors import SHOWN_LABELS, InputError, refuse_each
from fastpop.kernels.core.trees import grow, nearest
from fastpop.tables.geography.coordinates import EARTH_RADIUS, on_globe, read_points
from fastpop.tables.labels.encoding import Labels, find_loosely
from fastpop.tables.table import Table, row_name

DIRECTIONS = 8  # that are tried for each trip
ONWARD_WEIGHT = 0.5  # of the error in the next trip's distance, beside that in this one's
LEAF_SIZE = 8


class Places:
    """A purpose that need not have a kind of its own, and has none, may be at any place."""

    def __init__(
        self, table: Table | None, axes: Sequence[str], purposes: Labels, needs_kind: Flags, are_degrees: bool
    ) -> None:
        self.purposes = purposes
        self.are_degrees = are_degrees
        self.tree = None
        if table is None or not len(table):
            return
        kind_of, kinds = table.labels("kind")
        points = read_points(table, axes).xy
        refuse_each(f"{table.name} has no coordinates in", "Fill them in.", np.isnan(points).any(axis=1), row_name)
        found = find_loosely(kinds, purposes)
        refuse_each(
            f"The diaries have a purpose that is no kind in {table.name}",
            f"It has {', '.join(kinds.text[:SHOWN_LABELS].to_pylist())}. Add such places, or relabel the purpose.",
            (found < 0) & needs_kind,
            purposes.__getitem__,
        )
        self.group_of = np.where(found < 0, len(kinds), found)
        self.points = np.vstack([points, points])  # each is in the tree of its kind, and in that of all
        groups = np.append(kind_of, np.full(len(points), len(kinds)))
        self.tree = grow(self._in_space(self.points), LEAF_SIZE, groups, len(kinds) + 1)

    def _in_space(self, points: Floats) -> Floats:
        return on_globe(points) if self.are_degrees else points

    def _apart(self, first: Floats, second: Floats) -> Floats:
        return np.asarray(np.linalg.norm(self._in_space(first) - self._in_space(second), axis=1))

    def choose(
        self, purposes: Codes, origins: Floats, distances: Floats, onward: Floats, further: Floats, uniforms: Floats
    ) -> tuple[Floats, Floats]:
        """Return the places and their distances. Those nearest to some points on a circle compete.

        The next stop is at ``onward``, unless that is NaN, and should be ``further`` off.
        """
        if self.tree is None:
            if len(purposes):
                raise InputError(
                    f"There is nowhere for the purpose {self.purposes[purposes[0]]!r} to happen. "
                    "Give plans a table of places, with kind and the coordinates."
                )
            return origins, distances
        chosen, least = origins.copy(), np.full(len(origins), np.inf)
        for direction in range(DIRECTIONS):
            angles = 2 * np.pi * (uniforms + direction / DIRECTIONS)
            steps = distances[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
            if self.are_degrees:
                steps = np.degrees(steps / EARTH_RADIUS)
                steps[:, 0] /= np.cos(np.radians(origins[:, 1]))
            found = nearest(self.tree, self._in_space(origins + steps), 1, self.group_of[purposes])[0][:, 0]
            places = self.points[found]
            errors = np.abs(self._apart(origins, places) - distances)
            errors += ONWARD_WEIGHT * np.nan_to_num(np.abs(self._apart(places, onward) - further))
            chosen[errors < least] = places[errors < least]
            least = np.minimum(errors, least)
        return chosen, self._apart(origins, chosen)
