"""How many households of each size a recipe's persons make: all placed who can be, and most at their stated size."""

import numpy as np

from fastpop.arrays import Array, Ints, Seeds, plain
from fastpop.kernels.pools.in_turn import Types
from fastpop.kernels.pools.tabu import ShapeGoal, Shapes, search_counts
from fastpop.methods.pools.building import PoolBuilder
from fastpop.methods.pools.shapes import ROLE_SETS, even_out, for_search, list_shapes, seats_needed

PATIENCE = 100, 2000  # local optima: one for each person, within these limits


class SizePlanner:
    """For one recipe. A cut is a set of its roles, and holds the persons who may take any of them."""

    def __init__(self, builder: PoolBuilder, recipe: int, types: Types, type_of_pool: Array) -> None:
        of_recipe = np.flatnonzero(types.recipe == recipe)
        limits = builder.recipes.limits[recipe]
        self.recipe = recipe
        self.first_type = of_recipe[0]
        self.types = Types(*(column[of_recipe] for column in types))
        self.kind, self.size = list_shapes(self.types)
        roles = ROLE_SETS[~(ROLE_SETS & (limits[:, 1] == 0)).any(axis=1)]  # the last has them all
        self.needs = seats_needed(roles[:, None], limits[None], self.size)
        self.least, self.most = (roles @ limits).T
        self.pools = np.flatnonzero(np.isin(type_of_pool, of_recipe))
        self.in_type = (type_of_pool[self.pools] == of_recipe[:, None]).astype(float)
        self.in_cut = (roles @ builder.may[recipe][:, self.pools]).T.astype(float)
        self.firsts = np.searchsorted(self.kind, np.arange(len(of_recipe)))
        self._shapes: dict[int, Shapes] = {}

    def plan(self, supply: Ints, rng: Seeds) -> tuple[Ints, Ints, Ints]:
        """Return the type, size and number of households of each shape that is used."""
        supplied = (self.in_type * supply[self.pools]) @ self.in_cut
        total = supplied.sum(axis=0)
        needs = self.needs[:, self.firsts].T
        start = np.where(needs > 0, supplied // np.maximum(needs, 1), np.inf).min(axis=1)
        stated = np.clip(np.ceil(supplied[:, -1] / np.maximum(start, 1)), self.types.smallest, self.types.largest)
        largest = (stated * (supplied[:, -1] > 0)).max()
        households = (total[self.least > 0] // self.least[self.least > 0]).min()
        if not households:
            return self.kind[:0], self.size[:0], self.size[:0]
        # The sets of roles are in binary order, so the other roles of each are found by reading backwards.
        persons = min((households * self.most + np.append(total[-2::-1], 0)).min(), total[-1])
        count = int(np.searchsorted(self.size, np.clip(np.ceil(persons / households), largest, 2 * largest), "right"))
        if count not in self._shapes:
            self._shapes[count] = for_search(self.kind[:count], self.size[:count], self.needs[:, :count])
        shapes = self._shapes[count]
        counts = np.zeros(count + 1, np.int64)
        counts[self.firsts[start > 0]] = start[start > 0]
        goal = ShapeGoal(
            int(min(persons, households * self.size[count - 1])), total, np.empty(0), plain(supplied, np.float64)
        )
        search_counts(shapes, goal, int(np.clip(persons, *PATIENCE)), rng, counts)
        counts = even_out(shapes, counts)
        used = np.flatnonzero(counts)
        return self.first_type + self.kind[used], self.size[used], counts[used]
