"""The size of every household, from the table of sizes and whatever else tells of them."""

import numpy as np

from fastpop.arrays import Array, Floats, Ints, Seeds, offsets, plain
from fastpop.errors import InputError
from fastpop.kernels.core.elementary import power
from fastpop.kernels.families.menu import LIMIT, TABLE
from fastpop.kernels.families.pyramid import SizeClasses, list_sizes
from fastpop.methods.generate.by_age import ANY_SIZE, AgeTable, TypeTable
from fastpop.methods.generate.census import NO_LIMIT, Census
from fastpop.methods.generate.make_ups import TYPES, Apportionment, list_make_ups
from fastpop.tables.counting.counts import CountGrid

TAIL = 16  # sizes that are told apart in an open class
MOST_SIZES = 60  # beyond which tables by size only count
NEXT_SIZE = 0.6  # how common a size is beside the one before, within a class, until the zone's persons say otherwise
RARE = 1e-9  # the share of a size that a national table lacks


class Sizer:
    """Where the zones' classes of size say all that is known, they are filled as they are.

    Otherwise the households are first apportioned among single sizes and types, to all tables and to the persons.
    """

    def __init__(
        self, census: Census, types: TypeTable | None, heads: AgeTable | None, detail: CountGrid | None
    ) -> None:
        self.census = census
        self.types = types if types and types.counts.zonal else None
        self.heads = heads if heads and heads.sizes and heads.counts.zonal else None
        self.shape = detail or (None if census.sizes.zonal else census.sizes)
        cuts = [1]
        if self.types:
            cuts += [*range(1, ANY_SIZE + 1), *(self.types.bands.lows if self.types.bands else [])]
        if self.heads and self.heads.sizes:
            cuts += list(self.heads.sizes.lows)
        is_finer = not np.isin(cuts, [1, *census.smallest, *census.largest + 1]).all()
        last = max(*cuts, census.smallest[-1], self.shape.bands["size"].lows[-1] if self.shape else 1)
        top = last + TAIL if census.largest[-1] == NO_LIMIT else census.largest[-1]
        self.sizes = np.arange(1, int(min(top, MOST_SIZES)) + 1)
        self.apportions = self.shape is not None or (is_finer and last < MOST_SIZES)

    def draw(self, run: slice, seeds: Seeds) -> Ints:
        """Return the sizes of the households, zone after zone."""
        census = self.census
        classes = SizeClasses(census.smallest, census.largest, plain(census.households[run], np.int64))
        if self.apportions:
            highs = np.append(self.sizes[:-1], max(census.largest[-1], self.sizes[-1]))
            classes = SizeClasses(self.sizes, highs, self._apportion(run, seeds))
        starts = offsets(census.household_totals[run])
        sizes = np.empty(starts[-1], np.int64)
        list_sizes(classes, plain(census.population[run], np.int64), starts, seeds, sizes)
        return sizes

    def _commonness(self) -> Floats:
        falling = power(NEXT_SIZE, np.minimum(self.sizes, MOST_SIZES))
        if self.shape is None:
            return np.asarray(falling)
        band = self.shape.bands["size"].locate(self.sizes)
        counts = np.append(self.shape.overall(), 0)
        if not counts[band].any():
            raise InputError(f"{self.shape.name} has no positive count for any size up to {self.sizes[-1]}.")
        return np.asarray((counts[band] / counts.sum() + RARE) * falling / np.bincount(band + 1, falling)[band + 1])

    def _apportion(self, run: slice, seeds: Seeds) -> Ints:
        """Return (zones, sizes)."""
        census = self.census
        make_ups = list_make_ups(self.sizes)
        shares = np.bincount((make_ups.size - 1) * len(TYPES) + make_ups.types, make_ups.shares)
        row, types = np.divmod(np.flatnonzero(shares), len(TYPES))
        size = self.sizes[row]
        options = np.arange(len(size))
        households = census.household_totals[run]
        problem = Apportionment(
            np.array([0, len(size)]), shares[shares > 0] * self._commonness()[row], households[:, None]
        )
        if self.heads and self.heads.sizes:
            problem.count(
                options, problem.add_cells(self._heads_by_size(self.heads, run), TABLE), self.heads.sizes.locate(size)
            )
        if self.types:
            problem.count(
                options, problem.add_cells(self.types.zonal_targets(run), TABLE), self.types.cells(types, size)
            )
        if census.sizes.zonal:
            first = problem.add_cells(census.households[run], LIMIT)
            problem.count(options, first, census.sizes.bands["size"].locate(size))
        usual = census.population.sum() // max(census.household_totals.sum(), 1)  # sizes count from it, to fit faster
        first = problem.add_cells((census.population[run] - usual * households)[:, None], LIMIT)
        problem.count(options, first, amounts=size - usual)
        return plain(
            np.add.reduceat(problem.solve(seeds), np.searchsorted(row, np.arange(len(self.sizes))), axis=1), np.int64
        )

    def _heads_by_size(self, heads: AgeTable, run: slice) -> Array:
        no_pyramids = np.empty((run.stop - run.start, 0))  # a table by zone needs none
        return np.asarray(heads.targets(run, no_pyramids).reshape(len(no_pyramids), heads.rows, -1).sum(axis=2))
