"""Families, area by area."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import plain
from fastpop.kernels.families.pyramid import draw_pyramids
from fastpop.methods.generate.building import FamilyBuilder
from fastpop.methods.generate.described import Described
from fastpop.methods.generate.make_ups import TYPES
from fastpop.methods.generate.scoring import draw_attribute, score, validate
from fastpop.methods.generate.sizing import Sizer
from fastpop.methods.job import Ids, Job, Part, Solved, Stages
from fastpop.methods.plausibility import add_oddities
from fastpop.methods.zoned import ROLES, Zoned
from fastpop.tables.counting.counts import CountGrid
from fastpop.tables.geography.zones import Level
from fastpop.tables.output import coded, gather, new_ids


class Generations(Stages):
    """The census is rounded by the seed, so each population has a job of its own."""

    def __init__(self, make_job: Callable[[int], "Generation"], zones: Level) -> None:
        self.make_job = make_job
        self.zones = zones

    def levels(self, columns: Sequence[str]) -> list[Level]:
        return [self.zones]

    def stages(self, seed: int) -> Iterator[tuple[str, Job]]:
        yield "", self.make_job(seed)


class Generation(Zoned):
    def __init__(
        self, builder: FamilyBuilder, sizer: Sizer, attributes: dict[str, CountGrid], checks: dict[str, CountGrid]
    ) -> None:
        super().__init__(builder.census.zones, builder.census.pyramid.totals)
        self.builder = builder
        self.sizer = sizer
        self.census = builder.census
        self.band_shapes = self.census.band_shapes()
        self.attributes = attributes
        self.checks = checks

    def solve(self, area: int, seed: int) -> Solved:
        census = self.census
        run = self.run(area)
        seeds = self.streams(area, seed, "generate")
        pyramids = np.zeros((len(seeds), census.sexes * census.ages), np.int64)
        draw_pyramids(plain(census.persons[run].reshape(len(seeds), -1), np.int64), self.band_shapes, seeds, pyramids)
        built = self.builder.build(run, pyramids, self.sizer.draw(run, seeds), seeds)
        return Solved(Ids(len(built.sizes), len(built.codes)), (seed, pyramids, built))

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        seed, pyramids, (sizes, codes, roles) = arrays
        census = self.census
        run = self.run(area)
        part = Part()
        made = Described(census, run, sizes, codes, roles)
        score(self, area, self.builder, pyramids, made, part)
        add_oddities(self, area, made.seated(first.households), self.builder.norms, part)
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
