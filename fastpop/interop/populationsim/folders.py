"""Where a PopulationSim project's files are, in its own order of precedence."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError


@dataclass(frozen=True)
class Folders:
    """The first of several folders that has a file goes before the others."""

    working: Path
    configs: Sequence[Path] = ()
    data: Sequence[Path] = ()
    output: Path | None = None
    settings_file: str = "settings.yaml"

    def configs_with(self, name: str) -> list[Path]:
        folders = self.configs or [self.working / "configs"]
        if absent := first_of([folder for folder in self.configs if not folder.is_dir()]):
            raise InputError(f"There is no folder of configs {absent}.")
        return [folder / name for folder in folders if (folder / name).is_file()]

    def config_file(self, name: str) -> Path:
        if found := self.configs_with(name):
            return found[0]
        if not self.configs and name == self.settings_file:
            raise InputError(
                f"{self.working} is a folder without configs/{name}. Name a project file, or a PopulationSim project's "
                "folder, or give its configs with -c."
            )
        raise InputError(f"There is no {name} in {' or '.join(map(str, self.configs or [self.working / 'configs']))}.")

    def data_file(self, name: str, data_dir: str | None, findings: Findings) -> Path:
        """PopulationSim ignores the setting ``data_dir``, so that serves only for a file that it would not find."""
        folders = self.data or [self.working / "data"]
        found = next((folder / name for folder in folders if (folder / name).is_file()), None)
        spare = self.working / (data_dir or "data") / name
        if (
            found
            and data_dir
            and spare.is_file()
            and not spare.samefile(found)
            and spare.parent != self.working / "data"
        ):
            findings.warn(
                f"data_dir is {data_dir!r}, but the data are read from {found.parent}, as PopulationSim does",
                f"To use the others, run with -d {data_dir}.",
            )
        if not found and not (data_dir and spare.is_file()):
            raise InputError(f"There is no file {name} in {' or '.join(map(str, folders))}. Give its folder with -d.")
        return found or spare
