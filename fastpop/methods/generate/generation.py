"""Families, area by area."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import offsets, plain
from fastpop.kernels.families.pyramid import draw_pool, list_sizes
from fastpop.methods.generate.building import Builder, Zone
from fastpop.methods.generate.described import TYPES, Described
from fastpop.methods.generate.scoring import draw_attribute, score, validate
from fastpop.methods.job import Ids, Job, Part, Solved, Stages
from fastpop.methods.zoned import ROLES, Zoned
from fastpop.tables.counts import Counts
from fastpop.tables.output import coded, gather, new_ids


class Generations(Stages):
    """The census is rounded by the seed, so each population has a job of its own."""

    def __init__(self, make_job: Callable[[int], "Generation"]) -> None:
        self.make_job = make_job

    def stages(self, seed: int) -> Iterator[tuple[str, Job]]:
        yield "", self.make_job(seed)


class Generation(Zoned):
    def __init__(self, builder: Builder, attributes: dict[str, Counts], checks: dict[str, Counts]) -> None:
        super().__init__(builder.census.zones, builder.census.pyramid.totals)
        self.builder, self.census, self.attributes, self.checks = builder, builder.census, attributes, checks

    def solve(self, area: int, seed: int) -> Solved:
        census, run, seeds = self.census, self.run(area), self.streams(area, seed, "generate")
        homes, seats = offsets(census.homes[run]).tolist(), offsets(census.population[run]).tolist()
        pools, sizes = np.zeros((len(seeds), census.sexes, census.ages), np.int64), np.empty(homes[-1], np.int64)
        codes, roles = np.empty((2, seats[-1]), np.int32)
        persons, households = plain(census.persons[run], np.int64), plain(census.households[run], np.int64)
        zones, open_from = [], int(np.searchsorted(census.lows, census.open_from))
        for z, pool in enumerate(pools):
            own = slice(seats[z], seats[z + 1])
            zones.append(
                zone := Zone(pool.flatten(), sizes[homes[z] : homes[z + 1]], codes[own], roles[own], seeds[z:])
            )
            draw_pool(persons[z], census.lows, census.highs, open_from, zone.rng, pool)
            zone.pool[:] = pool.ravel()
            list_sizes(households[z], census.smallest, census.largest, len(zone.codes), zone.rng, zone.sizes)
        self.builder.build(run, pools, zones)
        return Solved(Ids(len(sizes), len(codes)), (seed, pools, sizes, codes, roles))

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        (seed, pools, sizes, codes, roles), census, run, part = arrays, self.census, self.run(area), Part()
        made = Described(census, run, sizes, codes, roles)
        score(self, area, self.builder, pools, made, part)
        columns = {"role": coded(roles, ROLES), "age": made.age.astype(np.int16)}
        if census.sex_labels is not None:
            columns["sex"] = gather(census.sex_labels.values, made.male)
        for name, counts in self.attributes.items():
            columns[name] = draw_attribute(self, area, seed, name, counts, made, part)
        for name, counts in self.checks.items():
            validate(self, area, name, counts, made, part)
        ids = new_ids(first.households, len(sizes))
        described = {"type": coded(made.type, TYPES), "size": sizes, "children": made.children}
        links = {"person_id": new_ids(first.persons, len(codes)), "household_id": ids[made.home]}
        part.tables["households"] = pa.table(
            {"household_id": ids} | self.zones.repeat(run, census.homes[run]) | described
        )
        part.tables["persons"] = pa.table(links | self.zones.repeat(run, census.population[run]) | columns)
        return part
