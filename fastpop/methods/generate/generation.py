"""Families, area by area."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import offsets, plain
from fastpop.kernels.families.attempts import ZoneSeats
from fastpop.kernels.families.pyramid import draw_pyramid, list_sizes
from fastpop.methods.generate.building import FamilyBuilder
from fastpop.methods.generate.described import TYPES, Described
from fastpop.methods.generate.scoring import draw_attribute, score, validate
from fastpop.methods.job import Ids, Job, Part, Solved, Stages
from fastpop.methods.zoned import ROLES, Zoned
from fastpop.tables.counts import CountGrid
from fastpop.tables.output import coded, gather, new_ids


class Generations(Stages):
    """The census is rounded by the seed, so each population has a job of its own."""

    def __init__(self, make_job: Callable[[int], "Generation"]) -> None:
        self.make_job = make_job

    def stages(self, seed: int) -> Iterator[tuple[str, Job]]:
        yield "", self.make_job(seed)


class Generation(Zoned):
    def __init__(self, builder: FamilyBuilder, attributes: dict[str, CountGrid], checks: dict[str, CountGrid]) -> None:
        super().__init__(builder.census.zones, builder.census.pyramid.totals)
        self.builder = builder
        self.census = builder.census
        self.attributes = attributes
        self.checks = checks

    def solve(self, area: int, seed: int) -> Solved:
        census = self.census
        run = self.run(area)
        seeds = self.streams(area, seed, "generate")
        household_starts = offsets(census.household_totals[run]).tolist()
        seat_starts = offsets(census.population[run]).tolist()
        pyramids = np.zeros((len(seeds), census.sexes, census.ages), np.int64)
        sizes = np.empty(household_starts[-1], np.int64)
        codes, roles = np.empty((2, seat_starts[-1]), np.int32)
        persons = plain(census.persons[run], np.int64)
        households = plain(census.households[run], np.int64)
        open_from = int(np.searchsorted(census.lows, census.open_from))
        zones = []
        for z, pyramid in enumerate(pyramids):
            rng = seeds[z:]
            seats = slice(seat_starts[z], seat_starts[z + 1])
            own_sizes = sizes[household_starts[z] : household_starts[z + 1]]
            draw_pyramid(persons[z], census.lows, census.highs, open_from, rng, pyramid)
            list_sizes(households[z], census.smallest, census.largest, seats.stop - seats.start, rng, own_sizes)
            zones.append(ZoneSeats(pyramid.flatten(), own_sizes, codes[seats], roles[seats], rng))
        self.builder.build(run, pyramids, zones)
        return Solved(Ids(len(sizes), len(codes)), (seed, pyramids, sizes, codes, roles))

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        (seed, pyramids, sizes, codes, roles) = arrays
        census = self.census
        run = self.run(area)
        part = Part()
        made = Described(census, run, sizes, codes, roles)
        score(self, area, self.builder, pyramids, made, part)
        columns = {"role": coded(roles, ROLES), "age": made.age.astype(np.int16)}
        if census.sex_labels is not None:
            columns["sex"] = gather(census.sex_labels.values, made.male)
        for name, counts in self.attributes.items():
            columns[name] = draw_attribute(self, area, seed, name, counts, made, part)
        for name, counts in self.checks.items():
            validate(self, area, name, counts, made, part)
        ids = new_ids(first.households, len(sizes))
        described = {"type": coded(made.type, TYPES), "size": sizes, "children": made.children}
        links = {"person_id": new_ids(first.persons, len(codes)), "household_id": ids[made.household]}
        part.tables["households"] = pa.table(
            {"household_id": ids} | self.zones.repeat(run, census.household_totals[run]) | described
        )
        part.tables["persons"] = pa.table(links | self.zones.repeat(run, census.population[run]) | columns)
        return part
