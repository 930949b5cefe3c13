"""Leaves out the zones and sample rows that PopulationSim leaves out, before anything is judged."""

import numpy as np

from fastpop.errors import Findings
from fastpop.interop.populationsim.settings import Settings
from fastpop.interop.populationsim.sources import Source
from fastpop.tables.expressions.parsing import as_name
from fastpop.tables.labels.encoding import Labels, recode
from fastpop.tables.table import row_name

GEOGRAPHY = "geo_cross_walk"


def cut_to_common_zones(
    settings: Settings, tables: dict[str, str], total_field: str, sources: dict[str, Source], findings: Findings
) -> None:
    """As in PopulationSim, the region is the zones that both the crosswalk and the finest control table list."""

    def cut(name: str, level: str, to: str) -> None:
        (codes, zones) = sources[name].table.labels(level)
        theirs = sources[to].table.labels(level)[1]
        absent = np.asarray(theirs.find(zones) < 0)
        if absent.any() and not absent.all():
            problem = f"{sources[name].table.name} has a {level} that {sources[to].table.name} lacks, which is left out"
            findings.warn_each(problem, "", absent, zones.__getitem__)
            sources[name] = sources[name].only(~absent[codes])

    if (finest := settings.geographies[-1]) in tables:
        _cut_empty_orphans(settings.geographies, tables[finest], total_field, sources)
        cut(GEOGRAPHY, finest, tables[finest])
        _cut_empty_zones(finest, tables, total_field, sources, findings)
    for level, name in tables.items():
        cut(name, level, GEOGRAPHY)


def _cut_empty_orphans(levels: list[str], finest_table: str, total_field: str, sources: dict[str, Source]) -> None:
    """A zone without households, such as a lake or an external station, need not lie in any larger one."""
    crosswalk, totals = sources[GEOGRAPHY].table, sources[finest_table].table
    is_orphan = np.any([crosswalk.column(level).isna() for level in levels], axis=0)
    if is_orphan.any() and totals.find(total_field) is not None:
        codes, listed = totals.labels(levels[-1])
        households = np.bincount(codes, np.nan_to_num(totals.numbers(total_field)).clip(0), len(listed))
        zone_of, zones = crosswalk.labels(levels[-1], allow_missing=True)
        found = recode(zone_of, listed.find(zones))
        is_cut = is_orphan & (np.append(households, 0)[found] == 0)
        sources[GEOGRAPHY] = sources[GEOGRAPHY].only(~is_cut)
        sources[finest_table] = sources[finest_table].only(~np.isin(codes, found[is_cut]))


def _cut_empty_zones(
    finest: str, tables: dict[str, str], total_field: str, sources: dict[str, Source], findings: Findings
) -> None:
    """A zone without households needs no row in its level's table. One that has a row stays, to show in the fit."""
    totals = sources[tables[finest]].table
    if totals.find(total_field) is None:
        return
    total_codes, listed = totals.labels(finest)
    households = np.bincount(total_codes, np.nan_to_num(totals.numbers(total_field)).clip(0), len(listed))
    for level, name in tables.items():
        crosswalk = sources[GEOGRAPHY].table
        finest_codes, finest_zones = crosswalk.labels(finest)
        codes, zones = crosswalk.labels(level)
        held = np.bincount(codes, households[listed.find(finest_zones)[finest_codes]], len(zones))
        is_cut = (held == 0) & (sources[name].table.labels(level)[1].find(zones) < 0)
        if is_cut.any():
            problem = f"{sources[name].table.name} lacks a {level} without households, which is left out"
            findings.warn_each(problem, "", is_cut, zones.__getitem__)
            sources[GEOGRAPHY] = sources[GEOGRAPHY].only(~is_cut[codes])
            totals_kept = sources[GEOGRAPHY].table.labels(finest)[1].find(listed)[total_codes] >= 0
            sources[tables[finest]] = sources[tables[finest]].holding(totals.frame[totals_kept].reset_index(drop=True))


def cut_sample(settings: Settings, sources: dict[str, Source], findings: Findings) -> None:
    """Keep the households with a weight above 0 and a seed zone of the crosswalk, and their persons.

    A sample is meant to have weights of 0 and other regions, so only the report's section on the inputs counts those.
    """
    _cut_orphans(settings, sources, findings)
    sample = sources["households"].table
    weight = sample.header(settings.household_weight_col)
    seed = sample.header(settings.seed_geography)
    weights = sample.numbers(weight)
    codes, zones = Labels.encode(sample.column(seed))
    for problem, is_faulty in ((f"no {weight}, or a negative one", ~(weights >= 0)), (f"no {seed}", codes < 0)):
        findings.warn_each(f"{sample.name} has households with {problem}, which are left out", "", is_faulty, row_name)
    is_inside = sources[GEOGRAPHY].table.labels(settings.seed_geography)[1].find(zones) >= 0
    tests = [] if (weights > 0).all() else [f"({as_name(weight)} > 0).fillna(False)"]
    if is_inside.any() and not (is_inside.all() and (codes >= 0).all()):
        inside = zones.values.filter(is_inside).to_pylist()
        tests.append(f"{as_name(seed)}.isin({inside!r}).fillna(False)")
    if tests:
        sources["households"] = sources["households"].keeping(" and ".join(tests))
        key = settings.household_id_col
        persons = sources["persons"]
        codes, labels = persons.table.references(key)
        is_kept = sources["households"].table.identifiers(key).find(labels)[codes] >= 0
        cut = persons.only(is_kept)
        follows = "where" in sources["households"].given  # the persons of a household that ``where`` drops go with it
        sources["persons"] = persons._replace(table=cut.table) if follows else cut


def _cut_orphans(settings: Settings, sources: dict[str, Source], findings: Findings) -> None:
    key = settings.household_id_col
    households = sources["households"].table
    codes, labels = Labels.encode(sources["persons"].table.column(key))
    is_orphan = np.append(Labels.encode(households.column(key))[1].find(labels) < 0, True)
    if is_orphan[codes].any():
        problem = (
            f"{sources['persons'].table.name} has persons whose {key} is not in {households.name}, who are left out"
        )
        counts = np.bincount(codes % len(is_orphan), minlength=len(is_orphan)) * is_orphan
        findings.warn_each(problem, "", counts, lambda code: labels[code] if code < len(labels) else "none")
        sources["persons"] = sources["persons"].only(~is_orphan[codes])
