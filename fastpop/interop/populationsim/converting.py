"""Writes a PopulationSim project as a project file."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError
from fastpop.interop.populationsim.translating import translate
from fastpop.tables.inputs import AlreadyRead


def convert(folder: Path, project: Path) -> Findings:
    """A table that had to be cut is saved beside the project file. The others stay where they are."""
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
        return {key: portable(item, str(value.get("level", key))) for key, item in value.items()}

    values = portable(translate(folder, findings)[0], "")
    if path := first_of([own for own in (project, *cut) if own.exists()]):
        raise InputError(f"{path} exists. Remove it, or choose another name with -o.")
    project.parent.mkdir(parents=True, exist_ok=True)
    for path, frame in cut.items():
        frame.to_parquet(path)
    project.write_text(tomli_w.dumps(values), encoding="utf-8")
    return findings
