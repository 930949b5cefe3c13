"""Opens a project in whichever form it is given."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from fastpop.project.projects import Call, Project, ProjectFile

ProjectSource: TypeAlias = str | os.PathLike[str] | Mapping[str, object]


def open_project(source: ProjectSource) -> Project:
    if isinstance(source, Mapping):
        return Call(source)
    if not Path(source).is_dir():
        return ProjectFile(Path(source))
    from fastpop.interop.populationsim.project import PopulationSim

    return PopulationSim(Path(source))
