"""How many households of each type and size the persons can fill, nearest to those wanted, and from which pools."""

import numpy as np

from fastpop.arrays import Flags, Floats, Ints, Seeds
from fastpop.kernels.pools.in_turn import Types
from fastpop.kernels.pools.roles import Demand, fill_roles, share_evenly
from fastpop.kernels.pools.tabu import ShapeGoal, Shapes, search_counts
from fastpop.methods.pools.building import PoolBuilder
from fastpop.methods.pools.shapes import ROLE_SETS, even_out, for_search, list_shapes, seats_needed

PATIENCE = 1, 3  # local optima, for the smallest zones and for those of 300 persons or more
NO_SUPPLY = 1e-9  # keeps a pool without anybody from a division by 0


class TypePlanner:
    """Cuts are too many to list. The search starts with those of each recipe, and the flow finds others."""

    def __init__(self, builder: PoolBuilder, types: Types) -> None:
        self.builder = builder
        (self.kind, self.size) = list_shapes(types)
        self.recipe = types.recipe[self.kind]
        self.firsts = np.searchsorted(self.kind, np.arange(len(types.recipe)))
        self.cuts = np.unique((ROLE_SETS @ builder.may).reshape(-1, builder.may.shape[2]), axis=0)
        self.shapes = self._shapes(self.cuts)

    def _shapes(self, cuts: Flags) -> Shapes:
        within = np.asarray(~(self.builder.may[self.recipe] & ~cuts[:, None, None]).any(axis=3))
        return for_search(
            self.kind, self.size, seats_needed(within, self.builder.recipes.limits[self.recipe], self.size)
        )

    def plan(self, supply: Ints, wanted: Floats, selected: Ints, rng: Seeds) -> tuple[Ints, Demand, Ints]:
        """Start from the counts ``selected`` by type. Return each shape's recipe, the demand, and its seats."""
        cuts = self.cuts
        shapes = self.shapes
        persons = int(supply.sum())
        while True:
            counts = np.zeros(len(shapes.size), np.int64)
            counts[self.firsts] = selected
            goal = ShapeGoal(persons, 1.0 * (cuts @ supply), wanted, np.empty((0, 0)))
            search_counts(shapes, goal, int(np.clip(persons // 100, *PATIENCE)), rng, counts)
            counts = even_out(shapes, counts)
            used = np.flatnonzero(counts)
            demand = self.builder.demand(self.recipe[used], self.size[used], counts[used])
            shares = demand.may * (supply + NO_SUPPLY)
            seats = np.zeros(demand.may.shape, np.int64)
            share_evenly(demand, supply, shares)
            spent = np.empty(len(supply), np.bool_)
            fill_roles(demand, supply, np.ceil(shares).astype(np.int64), seats, spent)
            if seats.sum() == demand.counts @ demand.size:
                return self.recipe[used], demand, seats
            cuts = np.vstack([cuts, spent])
            shapes = self._shapes(cuts)
