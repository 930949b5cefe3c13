"""A PopulationSim project's folder as the values of a project file."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.populationsim.controls import Spec, read_spec, spec_column, translate_controls
from fastpop.interop.populationsim.folders import Folders
from fastpop.interop.populationsim.needs import needed_columns
from fastpop.interop.populationsim.outputs import is_asked, output_files
from fastpop.interop.populationsim.region import GEOGRAPHY, cut_sample, cut_to_common_zones
from fastpop.interop.populationsim.settings import Settings, read_settings
from fastpop.interop.populationsim.sources import Source, read_source, recoded
from fastpop.tables.expressions.parsing import as_name
from fastpop.tables.table import row_name

SAMPLE = ("households", "persons", GEOGRAPHY)  # the tables that a repopulation takes from the earlier run


class Translation(NamedTuple):
    values: dict[str, Any]  # of a project file, in which a table that had to be changed is a DataFrame
    settings: Settings
    spec: Spec
    sources: dict[str, Source]
    paths: list[Path]  # of the settings and controls
    entries: dict[str, dict[str, Any]]  # of the input table list, by table, each with its file's full name


def translate(
    folders: Folders, findings: Findings, earlier_entries: Callable[[], dict[str, Any]], *, for_files: bool = False
) -> Translation:
    """A translation ``for_files`` has only those columns of the sample that the controls and output files need."""
    settings, paths = read_settings(folders, findings)
    entries = earlier_entries() if settings.repopulates else {}
    entries |= {str(entry.get("tablename")): entry for entry in settings.input_table_list}
    controls = settings.repop_control_file_name if settings.repopulates else settings.control_file_name
    needed = needed_columns(settings, entries, folders.config_file(controls)) if for_files else {}
    sources: dict[str, Source] = {}

    def load(names: Iterable[str]) -> None:
        for name in sorted(names, key=lambda table: list(entries).index(table) if table in entries else 0):
            with findings.catching():
                if name not in entries:
                    raise InputError(f"settings.yaml, input_table_list, has no table {name}. Add it.")
                if name not in sources:
                    path = folders.data_file(str(entries[name].get("filename")), settings.data_dir, findings)
                    source = read_source(entries[name], path, findings, needed.get(name))
                    sources[name] = (
                        recoded(source, entries[name], sources) if settings.recode_pipeline_columns else source
                    )
        findings.raise_errors()

    recodes = any(entry.get("recode_columns") for entry in entries.values())
    load([*SAMPLE, *(name for name in entries if recodes or is_asked(settings, name))])
    paths.append(folders.config_file(controls))
    rows = read_spec(paths[-1], findings)
    fields = dict(zip(spec_column(rows, "target"), spec_column(rows, "control_field"), strict=True))
    require_choice("settings.yaml, total_hh_control", settings.total_hh_control, fields)
    controlled = spec_column(rows, "geography")
    tables = {level: f"{level}_control_data" for level in settings.geographies[::-1] if level in controlled}
    load(tables.values())
    if settings.repopulates:  # the earlier run's households come from the sample of its whole region
        cut_sample(settings, sources, Findings())
        cut_to_common_zones(settings, tables, fields[settings.total_hh_control], sources, Findings())
    else:
        cut_to_common_zones(settings, tables, fields[settings.total_hh_control], sources, findings)
        cut_sample(settings, sources, findings)
    spec = translate_controls(rows, settings, sources, findings)
    findings.raise_errors()
    for level, name in tables.items():
        counted = [target.field for target in spec.targets if target.level == level and (target.counts >= 0).all()]
        sources[name] = _without_negatives(sources[name], counted, findings)
    values = {
        "method": "fit_weights" if settings.NO_INTEGERIZATION_EVER else "synthesize",
        "seed": settings.rng_base_seed,
        "households": sources["households"].given,
        "persons": sources["persons"].given,
        "household_id": settings.household_id_col,
        "weight": settings.household_weight_col,
        "relative_weights": True,  # PopulationSim scales them to each seed zone
        "geography": sources[GEOGRAPHY].given,
        "levels": settings.geographies,
        "sample_level": settings.seed_geography,
        "expansion": settings.expansion(),
        "controls": [{"table": sources[tables[control["level"]]].given} | control for control in spec.controls],
        "files": output_files(settings, sources, findings),
    }
    named = {name: entries[name] | {"filename": str(sources[name].path.absolute())} for name in SAMPLE}
    return Translation(values, settings, spec, sources, paths, named)


def _without_negatives(source: Source, fields: list[str], findings: Findings) -> Source:
    derive = {}
    for name in fields:
        values = source.table.numbers(name)
        if (values < 0).any():
            derive[source.table.header(name)] = f"clip({as_name(source.table.header(name))}, 0)"
            findings.warn_each(
                f"{source.table.name} has negative targets, which are taken as 0",
                "",
                np.where(values < 0, values, 0),
                lambda row, name=name, values=values: f"{values[row]:g} for {name} in {row_name(row)}",  # type: ignore[misc]
            )
    return source.deriving(derive)
