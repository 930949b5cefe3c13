"""A PopulationSim project's folder as the values of a project file."""

from pathlib import Path
from typing import Any

import numpy as np

from fastpop.errors import Findings, InputError, require_choice
from fastpop.interop.populationsim.controls import read_controls
from fastpop.interop.populationsim.outputs import output_files
from fastpop.interop.populationsim.settings import Settings, read_settings
from fastpop.interop.populationsim.sources import Source, read_source

GEOGRAPHY = "geo_cross_walk"


def translate(folder: Path, findings: Findings) -> tuple[dict[str, Any], list[Path]]:
    """Return the values, in which a table that had to be cut is a DataFrame, and the files that they came from."""
    settings = read_settings(folder / "configs" / "settings.yaml", findings)
    require_choice("settings.yaml, seed_geography", settings.seed_geography, settings.geographies)
    entries = {entry.get("tablename"): entry for entry in settings.input_table_list}
    sources = {}

    def load(names: list[str]) -> None:
        for name in names:
            with findings.catching():
                if name not in entries:
                    raise InputError(f"settings.yaml, input_table_list, has no table {name}. Add it.")
                text = [*settings.geographies, settings.household_id_col]
                sources[name] = read_source(entries[name], folder / settings.data_dir, text)
        findings.raise_errors()

    load(["households", "persons", GEOGRAPHY])
    paths = [folder / "configs" / name for name in ("settings.yaml", settings.control_file_name)]
    controls = read_controls(paths[1], settings, sources, findings)
    tables = {level: f"{level}_control_data" for level in settings.geographies[::-1]}
    tables = {level: name for level, name in tables.items() if any(c["level"] == level for c in controls)}
    load(list(tables.values()))
    _cut_to_common_zones(settings, tables, sources, findings)
    values = {
        "method": "fit_weights" if settings.NO_INTEGERIZATION_EVER else "synthesize",
        "seed": settings.rng_base_seed,
        "households": sources["households"].given,
        "persons": sources["persons"].given,
        "household_id": settings.household_id_col,
        "weight": settings.household_weight_col,
        "geography": sources[GEOGRAPHY].given,
        "levels": settings.geographies,
        "sample_level": settings.seed_geography,
        "expansion": settings.expansion(),
        "controls": [{"table": sources[tables[control["level"]]].given} | control for control in controls],
        "files": output_files(settings, sources, findings),
    }
    return values, paths


def _cut_to_common_zones(
    settings: Settings, tables: dict[str, str], sources: dict[str, Source], findings: Findings
) -> None:
    """As in PopulationSim, the region is the zones that both the crosswalk and the finest control table list."""

    def cut(name: str, level: str, to: str) -> None:
        (codes, own) = sources[name].table.labels(level)
        theirs = sources[to].table.labels(level)[1]
        absent = np.asarray(theirs.find(own) < 0)
        if absent.any() and not absent.all():
            problem = f"{sources[name].table.name} has a {level} that {sources[to].table.name} lacks, which is left out"
            findings.warn_each(problem, "", absent, own.__getitem__)
            sources[name] = sources[name].only(~absent[codes])

    if (finest := settings.geographies[-1]) in tables:
        cut(GEOGRAPHY, finest, tables[finest])
    for level, name in tables.items():
        cut(name, level, GEOGRAPHY)
