"""A share of a population's households, for a model that runs on a sample."""

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Flags, offsets
from fastpop.errors import InputError
from fastpop.kernels.core.counting import group_rows
from fastpop.population.roster import Roster
from fastpop.tables.labels.encoding import Labels


def share_of(roster: Roster, fraction: float, zone: str | None) -> Roster:
    """Persons who have no table of households stay together by their ``household_id``, if they have one."""
    if not 0 < fraction <= 1:
        raise InputError(f"fraction must be above 0 and at most 1, such as 0.1 for a tenth, not {fraction}.")
    unit, table = next(iter(roster.items()))
    zone_of = np.zeros(len(table), np.int32) if zone is None else Labels.encode(table.column(zone))[0] + np.int32(1)
    if unit == "persons" and unit in roster.household_ids:
        household_of = pd.factorize(table.column(roster.household_ids[unit]), use_na_sentinel=False)[0]
        kept = _stratified(zone_of[np.unique(household_of, return_index=True)[1]], fraction)[household_of]
    else:
        kept = _stratified(zone_of, fraction)
    if not kept.any():
        raise InputError(f"A fraction of {fraction} leaves none of the {len(table):,} {unit}. Give a larger one.")
    return roster.only_households(kept)


def _stratified(zone_of: Codes, fraction: float) -> Flags:
    """Each zone's number is its share, rounded up or down. Its rows are cut into so many runs, and each gives one."""
    rows, starts = group_rows(zone_of, int(zone_of.max(initial=0)) + 1)
    counts = np.diff(np.floor(starts * fraction + 1 / 2)).astype(np.int64)
    zones = np.repeat(np.arange(len(counts)), counts)
    run = np.arange(len(zones)) - offsets(counts)[zones]
    first, end = (edge * np.diff(starts)[zones] // counts[zones] for edge in (run, run + 1))
    within = pd.util.hash_array(np.arange(len(zones))) % (end - first).astype(np.uint64)
    kept = np.zeros(len(zone_of), bool)
    kept[rows[starts[zones] + first + within.astype(np.int64)]] = True
    return kept
