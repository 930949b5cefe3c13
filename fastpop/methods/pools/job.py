"""The job that assemble and group both are: zones of persons to be formed into households."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Seeds, offsets
from fastpop.kernels.households.seats import HEAD, PARTNER, People, Seating
from fastpop.kernels.pools.ages import draw_ages
from fastpop.methods.fit import Cause
from fastpop.methods.job import Ids, Part, Solved
from fastpop.methods.plausibility import Seated, add_oddities
from fastpop.methods.pools.building import PoolBuilder, ZonePersons
from fastpop.methods.zoned import ROLES, Zoned, couples_picture
from fastpop.tables.counting.counts import tabulate
from fastpop.tables.geography.zones import Level
from fastpop.tables.output import coded, gather, new_ids

EXACT = 1e-12  # the tolerance of a count that only arithmetic can put off


class Formed(NamedTuple):
    """An area's persons, seat by seat. Those with no household come last in their zone, with household and role -1."""

    person: Codes  # the position among the area's persons
    profile: Codes
    household: Codes
    role: Codes
    age: Codes
    recipe: Codes  # (households)
    counts: Array  # (zones) households
    seed: int


class PoolJob(Zoned):
    def __init__(self, zones: Level, population: Array, builder: PoolBuilder) -> None:
        super().__init__(zones, population)
        self.population = population
        self.builder = builder

    @abstractmethod
    def persons(self, run: slice, seeds: Seeds) -> Codes:
        """Return the profile of each person in a run of zones."""

    @abstractmethod
    def form(self, zone: ZonePersons, number: int) -> Seating:
        """Form the households of the zone with this number."""

    def solve(self, area: int, seed: int) -> Solved:
        builder = self.builder
        run = self.run(area)
        seeds = self.streams(area, seed, "form")
        profiles = self.persons(run, seeds)
        starts = offsets(self.population[run]).tolist()
        stated = [table.stated(run) for table in builder.tables]
        person, household, role = np.empty((3, len(profiles)), np.int32)
        ages = builder.profiles.youngest[profiles]
        recipes = [np.empty(0, np.int32)]
        counts = np.zeros(len(seeds), np.int64)
        made = 0
        for z in np.flatnonzero(self.population[run]).tolist():
            in_zone = slice(starts[z], starts[z + 1])
            seating = self.form(
                zone := ZonePersons(profiles[in_zone], [table[z] for table in stated], seeds[z:]), run.start + z
            )
            if builder.profiles.banded:
                tapers = builder.profiles.tapers[zone.profiles]
                people = builder.people(zone)
                draw_ages(seating, people, builder.norms, tapers, zone.rng, ages[in_zone])
            person[in_zone] = seating.person + starts[z]
            role[in_zone] = seating.role
            household[in_zone] = np.where(seating.role < 0, -1, seating.household + made)
            counts[z] = np.count_nonzero(seating.role == HEAD)
            recipes.append(seating.recipe[: counts[z]])
            made += int(counts[z])
        formed = Formed(person, profiles[person], household, role, ages[person], np.concatenate(recipes), counts, seed)
        return Solved(Ids(made, len(person)), formed)

    def households(self, area: int, formed: Formed, first: int) -> dict[str, Array | pa.Array]:
        return (
            {"household_id": new_ids(first, len(formed.recipe))}
            | self.zones.repeat(self.run(area), formed.counts)
            | {"type": gather(self.builder.recipes.names.values, formed.recipe)}
            | {"size": np.bincount(formed.household + 1, minlength=1)[1:]}
        )

    def links(self, area: int, household: Codes, role: Codes, first: int) -> dict[str, pa.Array]:
        run = self.run(area)
        ids = pa.array(household + np.int64(first), mask=household < 0 if (household < 0).any() else None)
        return {"household_id": ids} | self.zones.repeat(run, self.population[run]) | {"role": coded(role, ROLES)}

    def _seated(self, formed: Formed, zone: Array, first_id: int) -> Seated:
        profiles = self.builder.profiles
        placed = formed.household >= 0
        household, role, profile, age = (
            column[placed] for column in (formed.household, formed.role, formed.profile, formed.age)
        )
        starts = np.append(np.flatnonzero(role == HEAD), len(role))
        seating = Seating(starts, household, np.arange(len(role), dtype=np.int32), role, formed.recipe)
        youngest = oldest = age
        if not profiles.has_age.all():
            has_age = profiles.has_age[profile]
            youngest, oldest = (np.where(has_age, age, ends[profile]) for ends in (profiles.youngest, profiles.oldest))
        sexes = profiles.column("sex")[1].text.to_pylist() if profiles.table.find("sex") else []
        return Seated(seating, People(youngest, oldest, profiles.sex[profile], profile), zone[placed], sexes, first_id)

    def score(self, area: int, formed: Formed, wrong_size: Array, first_id: int, part: Part) -> None:
        """Add the shares, the tables and the pictures. ``wrong_size`` counts persons by zone."""
        run = self.run(area)
        profiles = self.builder.profiles
        options = self.builder.options
        population = self.population[run]
        heads = np.flatnonzero(formed.role == HEAD)
        zone = np.repeat(np.arange(len(population)), population)
        unplaced = np.bincount(zone[formed.household < 0], minlength=len(population))
        for name, count, among, cause in (
            ("unplaced", unplaced, population, Cause.NO_HOUSEHOLDS),
            ("wrong_size", wrong_size, population - unplaced, Cause.PERSONS),
        ):
            share = count / np.maximum(among, 1)
            why = cause if options.refine else Cause.UNREFINED
            part.fit.append(self.block(area, name, [f"{name} share".replace("_", "-")], 0 * share, share, why))
            part.fit[-1].tolerance = EXACT
        for table in self.builder.tables:
            seats = np.flatnonzero(formed.role == table.role)
            cells = table.cells(formed.profile[heads[formed.household[seats]]], formed.profile[seats])
            results = tabulate(zone[seats], cells, len(population), table.size).reshape(-1, *table.shape)
            both = (values[:, :-1, :-1] for values in (table.targets(table.stated(run), results), results))
            part.fit.append(self.block(area, table.name, table.counts.categories, *both, Cause.DRAWN))  # type: ignore[call-arg]

        norms = self.builder.norms
        by_zone = add_oddities(self, area, self._seated(formed, zone, first_id), norms, part)
        part.findings.warn_each(
            f"Members break a limit on ages: heads or partners under {norms.min_head_age}, children within "
            f"{norms.min_parent_gap} years of the older parent or the mother or over {norms.max_parent_gap} from both, "
            "or what a recipe says",
            "No exchange was found that mends it." if options.refine else "The default, refine = true, avoids it.",
            by_zone,
            lambda z: f"{by_zone[z]:,} in {self.zones.describe(run.start + z)}",
        )
        figures = {"persons": population, "unplaced": unplaced, "wrong_size": wrong_size, "implausible": by_zone}
        part.tables["zones"] = self.zone_table(area, {"households": formed.counts} | figures)
        names = self.builder.recipes.names.text.to_pylist()
        by_type = np.bincount(formed.recipe, minlength=len(names)).tolist()
        part.pictures["Households by type"] = {"result": dict(zip(names, by_type, strict=True))}
        if profiles.table.find("age"):
            partners = np.flatnonzero(formed.role == PARTNER)
            part.pictures |= couples_picture(formed.age[partners - 1], formed.age[partners])
