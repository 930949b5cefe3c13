"""Where a PopulationSim project's files are, in its own order of precedence, and what its settings say."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from fastpop.arrays import first_of
from fastpop.errors import Findings, InputError, require_choice
from fastpop.tables.arguments import as_utf8, build, conform, require_shallow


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


# ``settings.yaml``: what is honoured, what cannot be, and what only steers PopulationSim's own solver.


SOLVER = """
    INTEGERIZE_WITH_BACKSTOPPED_CONTROLS INTEGERIZER_TIMEOUT INTEGIZER_TIMEOUT
    MAX_BALANCE_ITERATIONS_SEQUENTIAL MAX_BALANCE_ITERATIONS_SIMULTANEOUS NUMBA_PRECISION
    SUB_BALANCE_WITH_FLOAT_SEED_WEIGHTS USE_CVXPY USE_NUMBA USE_SIMUL_INTEGERIZER
"""
HOUSEKEEPING = """
    benchmarking cache_dir checkpoints chunk_size cleanup_pipeline_after_run cleanup_trace_files_on_resume
    create_input_store fail_fast inherit_settings instrument keep_mem_logs memory_profile multiprocess
    multiprocess_steps num_processes pipeline_file_name resume_after rotate_logs slice_geography strict
    total_per_control repop include_settings households_sample_size
"""
UNSUPPORTED = {
    "input_store": "Export the tables to CSV or Parquet, and give each a filename.",
}
STEPS = """
    input_pre_processor setup_data_structures initial_seed_balancing meta_control_factoring final_seed_balancing
    integerize_final_seed_weights sub_balancing expand_households summarize write_tables write_synthetic_population
    write_data_dictionary track_skim_usage repop_setup_data_structures repop_balancing
"""


@dataclass(frozen=True)
class Settings:
    geographies: list[str]
    seed_geography: str
    household_weight_col: str
    household_id_col: str
    total_hh_control: str
    input_table_list: list[dict[str, Any]]
    control_file_name: str = "controls.csv"
    repop_control_file_name: str = "repop_controls.csv"
    data_dir: str | None = None
    GROUP_BY_INCIDENCE_SIGNATURE: bool = False
    recode_pipeline_columns: bool = True
    trace_geography: dict[str, Any] = field(default_factory=dict)
    rng_base_seed: int = 0
    NO_INTEGERIZATION_EVER: bool = False
    USE_HARD_CONSTRAINTS: bool = False
    min_expansion_factor: float | None = None
    max_expansion_factor: float | None = None
    absolute_lower_bound: float | None = None
    absolute_upper_bound: float | None = None
    models: list[str] = field(default_factory=list)
    run_list: dict[str, Any] = field(default_factory=dict)
    output_tables: dict[str, Any] = field(default_factory=dict)
    output_synthetic_population: dict[str, Any] = field(default_factory=dict)

    @property
    def steps(self) -> dict[str, list[str]]:
        """Each step with its arguments."""
        steps: dict[str, list[str]] = {}
        for step in map(str, self.models or self.run_list.get("steps") or ()):
            name, _, arguments = step.removeprefix("_").partition(".")
            steps.setdefault(name, []).extend(filter(None, arguments.replace(" ", "").split(";")))
        return steps

    @property
    def repopulates(self) -> bool:
        return "repop_setup_data_structures" in self.steps or "repop_balancing" in self.steps

    @property
    def levels(self) -> list[str]:
        """Those that the output has: the seed geography and finer ones."""
        return self.geographies[self.geographies.index(self.seed_geography) :]

    def expansion(self) -> dict[str, Any]:
        bounds = {
            "min": self.min_expansion_factor,
            "max": self.max_expansion_factor,
            "absolute_min": self.absolute_lower_bound,
            "absolute_max": self.absolute_upper_bound,
            "hard": self.USE_HARD_CONSTRAINTS,
        }
        return {key: value for key, value in bounds.items() if value}


def read_settings(folders: Folders, findings: Findings) -> tuple[Settings, list[Path]]:
    """Also return the files that they came from."""
    paths: list[Path] = []
    name = folders.settings_file
    values = {key: value for key, value in _layered(folders, name, paths).items() if value is not None}
    table_list = _table_list(values)
    values["input_table_list"] = values.pop(table_list, [])
    honoured = [setting.name for setting in fields(Settings)]
    for key in values:
        if key in UNSUPPORTED and values[key]:
            findings.refuse(f"{name}: fastpop does not support {key}", UNSUPPORTED[key])
        elif key not in [*honoured, *UNSUPPORTED, *SOLVER.split(), *HOUSEKEEPING.split(), "repop_input_table_list"]:
            findings.warn(f"{name} has {key!r}, which fastpop does not know, and so cannot honour")
    settings = build(Settings, {key: values[key] for key in honoured if key in values}, name)
    require_choice(f"{name}, seed_geography", settings.seed_geography, settings.geographies)
    if unknown := [repr(step) for step in settings.steps if step not in STEPS.split()]:
        advice = "A step of your own needs PopulationSim. Run its code on fastpop's files instead."
        findings.refuse(f"{name}: fastpop does not support the step {', '.join(unknown)}", advice)
    return settings, paths


def _table_list(values: dict[str, Any]) -> str:
    """Return the setting that lists the input tables, which a step may name."""
    steps = values.get("models") or conform(values.get("run_list", {}), dict, "run_list").get("steps")
    named = re.search(r"input_pre_processor\.[^']*table_list=(\w+)", str(steps))
    return named[1] if named else "input_table_list"


def _layered(folders: Folders, name: str, paths: list[Path]) -> dict[str, Any]:
    """A file's settings go before those that it includes or inherits."""
    name = name if name.lower().endswith(".yaml") else f"{name}.yaml"
    folders.config_file(name)
    values: dict[str, Any] = {}
    for path in folders.configs_with(name):
        if path in paths:
            raise InputError(f"{path} includes or inherits from itself.")
        paths.append(path)
        stated = _read_yaml(path)
        if included := stated.get("include_settings"):
            stated = _layered(folders, str(included), paths) | stated
        values = stated | values
        inherited = stated.get("inherit_settings")
        if isinstance(inherited, str):
            return _layered(folders, inherited, paths) | values | {"inherit_settings": False}
        if not inherited:
            break
    return values


def _read_yaml(path: Path) -> dict[str, Any]:
    import yaml

    text = as_utf8(path.read_bytes(), path.name)
    try:
        values = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError) as error:  # a date that does not exist is a ValueError
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}.") from None
    require_shallow(values, path.name)
    return dict(conform(values or {}, dict, path.name))
