"""PopulationSim's flags, which ``run``, ``check`` and ``convert`` share."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fastpop.errors import InputError

if TYPE_CHECKING:
    from fastpop.interop.populationsim.settings import Folders

_FOLDER = click.Path(path_type=Path)
_OPTIONS = [
    click.option("-w", "--working_dir", type=_FOLDER, help="PopulationSim: the folder that other paths start from."),
    click.option("-c", "--config", type=_FOLDER, multiple=True, help="PopulationSim: configs. The first goes first."),
    click.option("-d", "--data", type=_FOLDER, multiple=True, help="PopulationSim: data. The first goes first."),
    click.option("-s", "--settings_file", metavar="NAME", help="PopulationSim: in place of settings.yaml."),
    click.option(
        "-m", "--multiprocess", type=int, is_flag=False, flag_value=-1, help="PopulationSim: adds configs_mp."
    ),
    # These have nothing to steer.
    click.option("-r", "resume_after", hidden=True, expose_value=False),
    click.option("-p", "--pipeline", hidden=True, expose_value=False),
    click.option("-e", "--ext", multiple=True, hidden=True, expose_value=False),
    click.option("--households_sample_size", hidden=True, expose_value=False),
    click.option("--fast", is_flag=True, hidden=True, expose_value=False),
]


def populationsim_flags(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


@dataclass(frozen=True)
class PopulationSimFlags:
    working_dir: Path | None = None
    config: Sequence[Path] = ()
    data: Sequence[Path] = ()
    settings_file: str | None = None
    multiprocess: int | None = None

    def locate(self, project: Path | None, output: Path | None) -> tuple["Path | Folders", Path | None]:
        """Return the project and the output folder."""
        from fastpop.interop.populationsim.settings import Folders

        start = self.working_dir or Path()
        output = output and start / output
        working = start / project if project else start
        if project and not os.path.isdir(working):  # noqa: PTH112 (Path.is_dir raises for a name that is too long)
            if self.config or self.data or self.settings_file:
                raise InputError(f"-c, -d and -s are for a PopulationSim project, and {working} is not a folder.")
            return working, output

        def within(paths: Sequence[Path]) -> list[Path]:
            return [(working / path if (working / path).exists() else start / path).resolve() for path in paths]

        configs = within(self.config)
        spare = (working / "configs_mp").resolve()
        if self.multiprocess and spare.is_dir() and spare not in configs:
            configs = [spare, *(configs or within([Path("configs")]))]
        output = output or working / "output"
        return Folders(
            working.resolve(), configs, within(self.data), output, self.settings_file or "settings.yaml"
        ), output
