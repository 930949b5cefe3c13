"""The files that are written area by area, with the columns and order that PopulationSim gives them."""

from typing import Any

from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.populationsim.settings import Settings
from fastpop.interop.populationsim.sources import Source
from fastpop.methods.synthesize.inputs.columns import added_columns
from fastpop.tables.arguments import conform
from fastpop.tables.output import source_names

COPIES = "integer_weight"  # of a sample household in its zone
EXPANDED = "expanded_household_ids"


def listed_tables(settings: Settings) -> dict[str, dict[str, str]] | None:
    """Return the tables that ``output_tables`` names, each with its ``decode_columns``, or None if it has no list."""
    listed = settings.output_tables.get("tables")
    if listed is None:
        return None
    entries = [
        entry if isinstance(entry, dict) else {"tablename": entry} for entry in conform(listed, list, "output_tables")
    ]
    return {str(entry.get("tablename")): entry.get("decode_columns") or {} for entry in entries}


def is_asked(settings: Settings, name: str) -> bool:
    if not settings.output_tables or (settings.steps and "write_tables" not in settings.steps):
        return False
    action = settings.output_tables.get("action")
    require_choice("settings.yaml, output_tables, action", action, ["include", "skip"])
    listed = listed_tables(settings)
    return listed is None or (name in listed) == (action == "include")


def file_name(settings: Settings, table: str) -> str:
    return f"{settings.output_tables.get('prefix', 'final_')}{table}.csv"


def weight_columns(settings: Settings, level: str) -> list[str]:
    """Return the zone columns that follow the weights in a level's table: its parent, and then from the top down."""
    above = settings.geographies[: settings.geographies.index(level)]
    return [*above[-1:], *above[:-1]]


def output_files(settings: Settings, sources: dict[str, Source], findings: Findings) -> list[dict[str, Any]]:
    key = settings.household_id_col
    if settings.NO_INTEGERIZATION_EVER:
        finest = settings.levels[-1]
        columns = {
            key: "source_" * (key in ("weight", "sample_row")) + key,
            finest: finest,
            "balanced_weight": "weight",
        }
        columns |= {name: name for name in weight_columns(settings, finest)}
        name = file_name(settings, f"{finest}_weights" if len(settings.levels) > 1 else "weights")
        return [{"name": name, "table": "weights", "columns": columns}]
    files = [_population(unit, settings, sources[unit], findings) for unit in ("households", "persons")]
    if is_asked(settings, EXPANDED) and not (listed_tables(settings) or {}).get(EXPANDED):
        columns = _front(settings, output_names(settings, "households", sources["households"]), [key])
        files.append({"name": file_name(settings, EXPANDED), "table": "households", "columns": columns})
    return files


def output_names(settings: Settings, unit: str, source: Source) -> dict[str, str]:
    """Return what the method's own table calls each column of the sample."""
    return source_names(source.headers, [*added_columns(unit, settings.geographies), COPIES])


def _front(settings: Settings, ours: dict[str, str], listed: list[str]) -> dict[str, str]:
    key = settings.household_id_col
    columns = {level: level for level in settings.levels} | ({key: ours[key]} if key in listed else {})
    return columns if settings.GROUP_BY_INCIDENCE_SIGNATURE else columns | {COPIES: COPIES}


def _population(unit: str, settings: Settings, source: Source, findings: Findings) -> dict[str, Any]:
    section = settings.output_synthetic_population
    where = f"settings.yaml, output_synthetic_population, {unit}"
    options = conform(section.get(unit) or {}, dict, where)
    available = list(source.table.frame.columns)
    listed = conform(options.get("columns") or [], list[str], where) if section else available
    identifier = conform(section.get("household_id", "HH_ID"), str, f"{where}, household_id")
    if identifier.lower() in map(str.lower, listed) and section:
        raise InputError(f"{where} lists {identifier}, which is also the new household_id. Rename one.")
    listed = [name for name in listed if name not in settings.levels]
    for name in (name for name in listed if name not in available):
        findings.warn(f"{where} lists {name!r}, which {source.table.name} lacks, so it is left out")
    ours = output_names(settings, unit, source)
    front = _front(settings, ours, listed)
    new = {identifier: "household_id"}
    columns = (new | front if unit == "households" else front | new) | {
        name: ours[name] for name in listed if name in available
    }
    return {"name": options.get("filename", f"{unit}.csv"), "table": unit, "columns": columns}
