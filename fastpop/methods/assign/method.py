"""The preparation of assign."""

import numpy as np

from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.destinations import Destinations
from fastpop.methods.assign.flow_map import at_centroids
from fastpop.methods.assign.flows import KnownFlows
from fastpop.methods.assign.gravity import Gravity
from fastpop.methods.assign.groups import Groups
from fastpop.methods.assign.job import Assigning
from fastpop.methods.assign.markets import AtRandom, Markets
from fastpop.methods.assign.nearest import NearestSeat
from fastpop.methods.assign.outcome import Chooser
from fastpop.methods.assign.seekers import Seekers
from fastpop.methods.assign.space import read_space
from fastpop.methods.extending import require_new, require_rows
from fastpop.population.loading import load_roster
from fastpop.tables.counting.matching import read_pairs
from fastpop.tables.files.options import Wanted
from fastpop.tables.inputs import Inputs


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
