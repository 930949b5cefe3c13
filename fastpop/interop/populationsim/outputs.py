"""The files that the settings ask for, with the columns and order that PopulationSim gives them."""

from typing import Any

from fastpop.errors import Findings, InputError
from fastpop.interop.populationsim.settings import Settings
from fastpop.interop.populationsim.sources import Source
from fastpop.methods.synthesize.sample import own_columns
from fastpop.tables import keys
from fastpop.tables.output import source_names


def output_files(settings: Settings, sources: dict[str, Source], findings: Findings) -> list[dict[str, Any]]:
    levels = settings.geographies[settings.geographies.index(settings.seed_geography) :]
    asked = (
        list(settings.output_tables.get("tables") or ()) if settings.output_tables.get("action") == "include" else []
    )
    if settings.NO_INTEGERIZATION_EVER:
        prefix = settings.output_tables.get("prefix", "final_")
        tables = _weights(settings, levels)
        written = [name for name in tables if name == f"{levels[-1]}_weights" or name in asked]
        files = [{"name": f"{prefix}{name}.csv", "table": "weights"} | tables[name] for name in written]
    else:
        written = []
        files = [_population(unit, settings, levels, sources[unit], findings) for unit in ("households", "persons")]
    if others := [str(name) for name in asked if name not in written]:
        problem = f"settings.yaml, output_tables: fastpop does not write {', '.join(others)}"
        findings.warn(problem, "fit.csv has every control's target and result in each zone.")
    return files


def _weights(settings: Settings, levels: list[str]) -> dict[str, dict[str, Any]]:
    key = settings.household_id_col
    tables = {}
    identifier = {key: "source_" * (key in ("weight", "sample_row")) + key}
    for level in reversed(levels):
        above = settings.geographies[: settings.geographies.index(level)]
        columns = identifier | {level: level, "balanced_weight": "weight"} | {name: name for name in reversed(above)}
        tables[f"{level}_weights"] = {"columns": columns} | ({} if level == levels[-1] else {"sum": "balanced_weight"})
    total = f"{levels[0]}_balanced_weight"
    return tables | {"summary_hh_weights": {"columns": identifier | {total: "weight"}, "sum": total}}


def _population(unit: str, settings: Settings, levels: list[str], source: Source, findings: Findings) -> dict[str, Any]:
    section = settings.output_synthetic_population
    where = f"settings.yaml, output_synthetic_population, {unit}"
    options = keys.convert(section.get(unit) or {}, dict, where)
    listed = (
        keys.convert(options.get("columns") or [], list[str], where) if section else list(source.table.frame.columns)
    )
    identifier = section.get("household_id", "HH_ID")
    if identifier.lower() in map(str.lower, listed):
        raise InputError(f"{where} lists {identifier}, which is also the new household_id. Rename one.")
    for name in (name for name in listed if name not in source.table.frame):
        findings.warn(f"{where} lists {name!r}, which {source.table.name} lacks, so it is left out")
    ours = source_names(source.headers, own_columns(unit, settings.geographies))
    listed = [name for name in listed if name in source.table.frame and name not in levels]
    front = {level: level for level in levels} | {key: ours[key] for key in listed if key == settings.household_id_col}
    new = {identifier: "household_id"}
    columns = (new | front if unit == "households" else front | new) | {name: ours[name] for name in listed}
    return {"name": options.get("filename", f"{unit}.csv"), "table": unit, "columns": columns}
