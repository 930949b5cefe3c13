"""The preparation of assign, and its job, whichever way persons choose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Floats
from fastpop.errors import Findings
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.destinations import Destinations
from fastpop.methods.assign.flows import KnownFlows
from fastpop.methods.assign.gravity import Gravity, Groups
from fastpop.methods.assign.markets import AtRandom, Markets
from fastpop.methods.assign.nearest import NearestSeat
from fastpop.methods.assign.outcome import Chooser
from fastpop.methods.assign.seekers import Seekers
from fastpop.methods.assign.space import Space, read_space
from fastpop.methods.assign.summary import Summary, at_centroids
from fastpop.methods.extending import Choices, Extending, NewColumns, require_new, require_rows, take_or_null
from fastpop.methods.fit import FitBlock
from fastpop.methods.job import Mapper
from fastpop.population.loading import load_roster
from fastpop.tables.counting.matching import read_pairs
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import Inputs


@dataclass
class Assigning(Extending):
    seekers: Seekers
    destinations: Destinations
    space: Space | None
    mapped: Space | None
    chooser: Chooser

    @property
    def column(self) -> str:
        return next(iter(self.destinations.described))

    def levels(self, columns: Sequence[str]) -> list[Level]:
        zones = self.seekers.zones
        return [zones] if zones.column is not None or columns else []

    def inspect(self, findings: Findings) -> None:
        self.chooser.inspect(findings)

    def choose(self, seed: int, in_parallel: Mapper) -> Choices:
        chosen = self.chooser.choose(seed, in_parallel)
        distances = None if self.space is None else self.space.metric.to(self.space.homes, chosen)
        summary = Summary(
            self.seekers, self.destinations, self.space, self.mapped, self.chooser, chosen, distances
        ).part()
        by_row = (chosen,) if distances is None else (chosen, distances)
        if isinstance(self.chooser, KnownFlows):
            return Choices(by_row, summary, self.chooser.made(chosen))
        return Choices(by_row, summary)

    def further_fit(self, targets: slice, results: Array) -> list[FitBlock]:
        assert isinstance(self.chooser, KnownFlows)
        return [self.chooser.fit_of(targets, results)]

    def added(self, *by_row: Array) -> NewColumns:
        chosen: Codes = by_row[0]
        distances: list[Floats] = list(by_row[1:])
        name = self.destinations.name
        columns = take_or_null({name: self.destinations.ids}, chosen)
        columns |= {f"{name}_distance": pa.array(values, from_pandas=True) for values in distances}
        return columns | take_or_null(self.destinations.carried, chosen)


def prepare(given: Arguments, inputs: Inputs) -> Assigning:
    given.check()
    pairs = read_pairs(given.match, "match", "person", "destination", may_be_alike=True)
    labels = [name for name in (given.zone, given.location, *(name for pair in pairs for name in pair)) if name]
    roster = load_roster({"households": given.households, "persons": given.persons}, given.household_id, labels, inputs)
    require_rows(roster, "persons")
    added = [str(given.location), *(f"{given.location}_{name}" for name in ("distance", *given.carry))]
    require_new(added, roster.tables["persons"], "Give location another name, or rename that column.")
    seekers = Seekers(roster, given.who, given.zone, inputs.findings)
    table = None
    if given.destinations is not None:
        table = inputs.load_records(given.destinations, "destinations", Wanted(labels=labels))

    chooser: Chooser
    if given.flows is not None:
        chooser = KnownFlows(inputs.load(given.flows, "flows", Wanted(labels=labels)), given, seekers, inputs)
        destinations = Destinations.of_flows(chooser.locations, table, given, inputs.findings)
        space = read_space(given, seekers, destinations, inputs)
    else:
        assert table is not None
        destinations = Destinations.of_table(table, given, [name for _, name in pairs])
        markets = Markets(seekers, destinations, pairs, given, inputs.findings)
        space = read_space(given, seekers, destinations, inputs)
        if space is not None:
            space.require_pairs(markets.of_seekers, np.where(markets.capacities > 0, markets.of_destinations, -1))
        if space is None:
            chooser = AtRandom(markets)
        elif given.mean_distance is None:
            chooser = NearestSeat(markets, space)
        else:
            groups = Groups.read(given.mean_distance, given.by, seekers, inputs.findings)
            chooser = Gravity(markets, space, groups, inputs.findings)

    mapped = space if space is not None and space.skim is None else None
    if mapped is None and given.boundaries is not None:
        mapped = at_centroids(inputs.boundaries(given.boundaries), seekers, destinations)
    return Assigning(
        roster, "persons", seekers.meets, seekers, destinations._replace(table=None), space, mapped, chooser
    )
