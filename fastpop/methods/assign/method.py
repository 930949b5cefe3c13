"""The preparation of assign, and its job, whichever way persons choose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Floats, Seeds
from fastpop.errors import Findings
from fastpop.kernels.assign.metric import NO_SKIM, Metric
from fastpop.kernels.core.trees import grow
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.exchanging import Exchange
from fastpop.methods.assign.flows import KnownFlows
from fastpop.methods.assign.gravity import Gravity, Groups
from fastpop.methods.assign.markets import AtRandom, Markets, Matches
from fastpop.methods.assign.nearest import NearestSeat
from fastpop.methods.assign.outcome import Chooser
from fastpop.methods.assign.sides import Destinations, Seekers
from fastpop.methods.assign.space import Locator, Space
from fastpop.methods.assign.summary import Summary, at_centroids
from fastpop.methods.extending import Choices, Extending, NewColumns, require_new, require_rows, take_or_null
from fastpop.methods.fit import FitBlock
from fastpop.methods.job import Mapper
from fastpop.population.loading import load_roster
from fastpop.population.roster import Roster
from fastpop.tables.counting.matching import read_pairs
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.coordinates import XY, system_of_file, with_axes_in
from fastpop.tables.geography.zones import Level
from fastpop.tables.inputs import CRS, GEOMETRIES, LOCATIONS, Inputs
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import numbered_streams
from fastpop.tables.systems import stated_system
from fastpop.tables.table import Table, fold

MOST_BEYOND = 0.5  # of the persons. With more, the two steps spell their zones differently


@dataclass
class Assigning(Extending):
    seekers: Seekers
    destinations: Destinations
    space: Space | None
    mapped: Space | None
    chooser: Chooser
    ranks: Floats | None
    family_of: Codes | None  # by seeker, with ``together``

    @property
    def column(self) -> str:
        return next(iter(self.destinations.described))

    def levels(self, columns: Sequence[str]) -> list[Level]:
        zones = self.seekers.zones
        return [zones] if zones.column is not None or columns else []

    def inspect(self, findings: Findings) -> None:
        self.chooser.inspect(findings)

    def choose(self, seed: int, in_parallel: Mapper) -> Choices:
        chosen = self._exchanged(self.chooser.choose(seed, in_parallel), numbered_streams(seed, "exchanges", 1))
        distances = None if self.space is None else self.space.metric.to(self.space.homes, chosen)
        summary = Summary(
            self.seekers, self.destinations, self.space, self.mapped, self.chooser, chosen, distances, self.family_of
        ).part()
        by_row = (chosen,) if distances is None else (chosen, distances)
        if isinstance(self.chooser, KnownFlows):
            return Choices(by_row, summary, self.chooser.made(chosen))
        return Choices(by_row, summary)

    def _exchanged(self, chosen: Codes, rng: Seeds) -> Codes:
        chooser, places = self.chooser, len(self.destinations.row_of)
        is_limited = isinstance(chooser, KnownFlows) and self.space is not None and self.space.has_barred_pairs
        if self.ranks is None and self.family_of is None and not is_limited:
            return chosen
        nowhere = Metric(np.zeros((places, 1)), np.zeros(places), 0.0, NO_SKIM, np.inf, False)
        metric, homes, _ = self.space or Space(nowhere, np.zeros((len(chosen), 1)))

        def among(peers: Codes) -> Exchange:
            return Exchange.of(metric, homes, self.seekers.order, peers, chosen, chooser.room(chosen, places))

        if is_limited:
            (exchange := among(chooser.peers)).off_barred_trips(rng)
            chosen = exchange.outcome(chosen)
            chooser.is_out_of_reach = chosen < 0
        if self.ranks is not None:
            peers, cell_of = chooser.ranked_among()
            cell_of = grow(homes).leaf_of_rows() if cell_of is None else cell_of
            (exchange := among(peers)).by_rank(self.ranks, cell_of, rng, across_cells=not chooser.keeps_total)
            chosen = exchange.outcome(chosen)
        exchange = among(chooser.peers)
        if self.family_of is not None:
            exchange.together(self.family_of, rng)
        chooser.settle(exchange, rng)
        return exchange.outcome(chosen)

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
    table = moved = None
    if given.destinations is not None:
        table = inputs.load_records(given.destinations, "destinations", Wanted(labels=labels))
        moved = _as_carried(table, roster, given, inputs)
    seekers = Seekers(roster, roster.meeting("persons", given.who, inputs.findings), given.zone)
    chooser: Chooser
    if given.flows is not None:
        locator = Locator(given, seekers, inputs)
        chooser = KnownFlows(inputs.load(given.flows, "flows", Wanted(labels=labels)), given, seekers, locator, inputs)
        destinations = Destinations.of_flows(chooser.locations, table, moved, given, inputs.findings)
        space = locator.space(destinations)
        if space is not None and given.max_distance is not None:
            chooser.keep_within(space)
    else:
        assert table is not None and moved is not None
        destinations = Destinations.of_table(table, moved, given, [name for _, name in pairs])
        seekers, matches = _within_earlier_choice(seekers, destinations, pairs, given, inputs)
        space = Locator(given, seekers, inputs).space(destinations)
        markets = Markets(seekers, destinations, matches, space, given, inputs.findings)
        if space is None:
            chooser = AtRandom(markets)
        elif given.mean_distance is None:
            chooser = NearestSeat(markets, space, inputs.threads)
        else:
            groups = Groups.read(given.mean_distance, given.by, seekers, inputs.findings)
            chooser = Gravity(markets, space, groups, inputs.findings)
    mapped = None if space is None or space.is_skim else space
    if mapped is None and given.boundaries is not None:
        mapped = at_centroids(inputs.boundaries(given.boundaries), seekers, destinations)
    ranks = None if given.rank is None else seekers.numbers(given.rank, "rank", inputs.findings)
    family_of = _families(seekers.households(), chooser.peers) if given.together else None
    notes = inputs.origin.notes
    if crs := _system(table, roster, given, inputs):
        notes[CRS] = crs
    notes[LOCATIONS] = [*notes.get(LOCATIONS, []), destinations.name]
    chosen_among = destinations._replace(table=None)
    return Assigning(roster, "persons", seekers.meets, seekers, chosen_among, space, mapped, chooser, ranks, family_of)


def _as_carried(table: Table, roster: Roster, given: Arguments, inputs: Inputs) -> Table:
    """Bring the destinations' ``x`` and ``y`` into the persons' system. Persons who have none take theirs."""
    if table.geometry and (carried := [name for name in given.carry if table.find(name) == table.geometry.column]):
        inputs.origin.notes.setdefault(GEOMETRIES, {})[f"{given.location}_{carried[0]}"] = table.geometry.described
    return with_axes_in(table, _system(table, roster, given, inputs), stated_system(given.crs))


def _system(table: Table | None, roster: Roster, given: Arguments, inputs: Inputs) -> str | None:
    """Return that of the result's ``x`` and ``y``."""
    stated = stated_system(given.crs)
    of_homes = inputs.origin.notes.get(CRS) or (stated if all(roster.has("persons", axis) for axis in XY) else None)
    return of_homes or (None if table is None else system_of_file(table)) or stated


def _within_earlier_choice(
    seekers: Seekers, destinations: Destinations, pairs: list[tuple[str, str]], given: Arguments, inputs: Inputs
) -> tuple[Seekers, Matches]:
    """A step that matches on what an earlier one assigned is for those who got that, where it has destinations."""
    matches = Matches.read(seekers, destinations, pairs)
    assigned = set(map(fold, inputs.origin.notes.get(LOCATIONS, [])))
    earlier = [(name, theirs) for name, theirs in pairs if fold(name) in assigned]
    if not earlier:
        return seekers, matches
    outer = matches if earlier == pairs else Matches.read(seekers, destinations, earlier)
    lacks, is_beyond = outer.lacks_value, outer.is_stray
    if not (lacks | is_beyond).any() or is_beyond.sum() >= MOST_BEYOND * (~lacks).sum():
        return seekers, matches
    kinds = outer.kinds_among(is_beyond)
    inputs.findings.warn_each(
        f"{is_beyond.sum():,} persons go where there are no destinations, such as beyond the region, and get none",
        "",
        np.ones(len(kinds)),
        lambda kind: outer.describe(kinds[kind]),
    )
    meets = np.ones(len(seekers.table), bool) if seekers.meets is None else seekers.meets.copy()
    meets[meets.copy()] = ~(lacks | is_beyond)
    seekers = Seekers(seekers.roster, meets, given.zone)
    return seekers, Matches.read(seekers, destinations, pairs)


def _families(household_of: Codes, peers: Codes) -> Codes:
    """Number the members of a household who match the same destinations."""
    family_of = number_alike([household_of + 1, peers + 1], len(peers))[0]
    return np.where((household_of < 0) | (peers < 0), np.int32(-1), family_of)
