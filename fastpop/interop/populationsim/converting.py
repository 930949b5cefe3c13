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
            return value | {"file": Path(os.path.relpath(value["file"], project.parent)).as_posix()}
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
    if path := first_of([own for own in (project, *cut) if own.exists()]):
        raise InputError(f"{path} exists. Remove it, or choose another name with -o.")
    project.parent.mkdir(parents=True, exist_ok=True)
    for path, frame in cut.items():
        frame.to_parquet(path)
    project.write_text(tomli_w.dumps(values), encoding="utf-8")
    return findings


def _refuse_repopulation() -> NoReturn:
    raise InputError("Convert the configs of the first run. A project file repopulates with earlier and repopulate.")
