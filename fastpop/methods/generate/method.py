"""The preparation of generate, and its families, area by area."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from fastpop.arrays import plain
from fastpop.errors import Findings, InputError, require_between
from fastpop.kernels.families.pyramid import draw_pyramids
from fastpop.methods.generate.assumptions import read_shapes
from fastpop.methods.generate.building import CoupleOptions, FamilyBuilder, Planner
from fastpop.methods.generate.by_age import AgeTable, TypeTable
from fastpop.methods.generate.census import Census, PyramidOptions
from fastpop.methods.generate.loading import BY_AGE, Arguments, GivenTables, read_attributes_and_checks, read_tables
from fastpop.methods.generate.make_ups import TYPES
from fastpop.methods.generate.scoring import Described, draw_attribute, score, validate
from fastpop.methods.generate.sizing import Sizer
from fastpop.methods.job import Ids, Job, Part, Solved, Stages
from fastpop.methods.plausibility import add_oddities
from fastpop.methods.zoned import ROLES, Zoned
from fastpop.tables.counting.counts import CountGrid
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs
from fastpop.tables.labels.codes import code_of_women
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


def prepare(given: Arguments, inputs: Inputs) -> Generations:
    norms = given.norms()
    require_between(0.0, 1.0, male_heads=given.male_heads, opposite_sex=given.opposite_sex)
    tables = read_tables(given, inputs)
    options = PyramidOptions(given.male, given.max_age, tables.detail.get("ages"))
    take_census = partial(Census, tables.zones, tables.given, options)
    census = take_census(seed=0)  # each population rounds its own; this one is for the checks
    census.compare_totals(inputs.findings)
    _check_options(given, tables, census, inputs.findings)
    if census.sex_labels is not None:
        norms = norms._replace(woman=0 if census.sexes == 2 else code_of_women(census.sex_labels, None, ""))
    attributes, checks = read_attributes_and_checks(given, inputs, census)
    gaps, births = read_shapes(tables.given.get("partner_gaps"), tables.given.get("births"))
    couples = CoupleOptions(_male_heads(given, tables, inputs.findings), given.opposite_sex, gaps.mean())
    named = [(key, key, counts) for key, counts in tables.given.items()]
    named += [(f"{key} (detail)", key, counts) for key, counts in tables.detail.items()]

    def make_job(census: Census, findings: Findings) -> Generation:
        census.sharpen(attributes.values())
        by_age = {name: AgeTable(name, key, counts, census, findings) for name, key, counts in named if key in BY_AGE}
        by_type = {name: TypeTable(name, counts, census, findings) for name, key, counts in named if key == "types"}
        planner = Planner(census, list(by_age.values()), list(by_type.values()), couples, norms.min_head_age)
        sizer = Sizer(census, by_type.get("types"), by_age.get("heads"), tables.detail.get("sizes"))
        return Generation(FamilyBuilder(planner, gaps, births, norms, given.refine), sizer, attributes, checks)

    make_job(census, inputs.findings)
    return Generations(lambda seed: make_job(take_census(seed), Findings()), census.zones)


def _check_options(given: Arguments, tables: GivenTables, census: Census, findings: Findings) -> None:
    if given.male is not None and census.sex_labels is None:
        findings.warn(f"male is not used, since {census.pyramid.name} has no column 'sex'", "Remove it.")
    if given.male_heads is not None and census.sexes < 2:
        raise InputError(f"male_heads needs two sexes in a sex column of {census.pyramid.name}.")
    unused = ["types"] if "types" in tables.given else []
    unused += [f"detail.{key}" for key in ("types", *BY_AGE) if key in tables.detail]
    for key in BY_AGE:
        columns = tables.given[key].columns if key in tables.given else []
        unused += [f"the {name} in {key}" for name in ("sex", "size") if name in columns]
    if unused and not given.refine:
        findings.warn(f"The paper's algorithm does not aim at {', '.join(unused)}", "The default, refine = true, does.")


def _male_heads(given: Arguments, tables: GivenTables, findings: Findings) -> float | None:
    heads = tables.given.get("heads")
    if given.male_heads is None or not given.refine or heads is None or "sex" not in heads.columns:
        return given.male_heads
    findings.warn(f"male_heads is not used, since {heads.name} has the sexes", "Remove one of the two.")
    return None
