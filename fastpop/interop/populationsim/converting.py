"""Writes a PopulationSim project as a project file."""

import os
from pathlib import Path
from typing import Any, NoReturn

import pandas as pd
import tomli_w

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError
from fastpop.interop.populationsim.folders import Folders
from fastpop.interop.populationsim.outputs import COPIES, EXPANDED, listed_tables
from fastpop.interop.populationsim.translating import translate
from fastpop.output.drafts import drafting
from fastpop.project.projects import relative_name
from fastpop.tables.inputs import AlreadyRead


def convert(folders: Folders, project: Path) -> Findings:
    """A table that had to be changed is saved beside the project file. The others stay where they are."""
    findings = Findings()
    cut = {}

    def portable(value: Any, name: str) -> Any:
        if isinstance(value, pd.DataFrame):
            cut[path := project.with_name(f"{project.stem}-{name}.parquet")] = value
            return path.name
        if isinstance(value, list):
            return [portable(item, name) for item in value]
        if not isinstance(value, dict):
            return value
        if isinstance(value, AlreadyRead):
            return value | {"file": relative_name(Path(value["file"]), project.parent)}
        return {
            key: portable(item, name if key == "file" else str(value.get("level", key))) for key, item in value.items()
        }

    translation = translate(folders, findings, _refuse_repopulation)
    values = portable(translation.values, "")
    for file in values["files"]:
        file["columns"].pop(COPIES, None)
    if translation.settings.output_tables and listed_tables(translation.settings) not in ({}, {EXPANDED: {}}):
        findings.warn(
            "A project file does not write PopulationSim's summaries", "fit.csv and report.html take their place."
        )
    with drafting(project.parent) as drafts:
        if path := first_of([target for target in (project, *cut) if os.path.lexists(target)]):
            raise InputError(f"{path} exists. Remove it, or choose another name with -o.")
        for path, frame in cut.items():
            frame.to_parquet(drafts / path.name)
        (drafts / project.name).write_bytes(tomli_w.dumps(values).encode())
    return findings


def _refuse_repopulation() -> NoReturn:
    raise InputError("Convert the configs of the first run. A project file repopulates with earlier and repopulate.")
