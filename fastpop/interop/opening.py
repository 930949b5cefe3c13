"""Opens a project in whichever form it is given."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from fastpop.interop.populationsim.folders import Folders
from fastpop.project.projects import Call, Project, ProjectFile
from fastpop.tables.arguments import as_path

ProjectSource: TypeAlias = str | os.PathLike[str] | Mapping[str, object]


def open_project(source: ProjectSource | Folders, output: Path | None = None) -> Project:
    """A PopulationSim project may repopulate the run in ``output``."""
    if isinstance(source, Mapping):
        return Call(source)
    if not isinstance(source, Folders):
        path = as_path(source, "The project")
        if not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises for a name that is too long)
            return ProjectFile(path)
        source = Folders(path.resolve(), output=output)
    from fastpop.interop.populationsim.project import PopulationSim

    return PopulationSim(source)
