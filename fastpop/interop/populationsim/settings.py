"""``settings.yaml``: what is honoured, what cannot be, and what only steers PopulationSim's own solver."""

from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

from fastpop.errors import Findings, InputError
from fastpop.tables import keys

SOLVER = """
    GROUP_BY_INCIDENCE_SIGNATURE INTEGERIZE_WITH_BACKSTOPPED_CONTROLS INTEGERIZER_TIMEOUT INTEGIZER_TIMEOUT
    MAX_BALANCE_ITERATIONS_SEQUENTIAL MAX_BALANCE_ITERATIONS_SIMULTANEOUS NUMBA_PRECISION
    SUB_BALANCE_WITH_FLOAT_SEED_WEIGHTS USE_CVXPY USE_NUMBA USE_SIMUL_INTEGERIZER
"""
HOUSEKEEPING = """
    benchmarking cache_dir checkpoints chunk_size cleanup_pipeline_after_run cleanup_trace_files_on_resume
    create_input_store fail_fast inherit_settings instrument keep_mem_logs memory_profile multiprocess
    multiprocess_steps num_processes pipeline_file_name resume_after rotate_logs slice_geography strict
    total_per_control trace_geography repop repop_control_file_name repop_input_table_list recode_pipeline_columns
"""
UNSUPPORTED = {
    "input_store": "Export the tables to CSV or Parquet, and give each a filename.",
    "households_sample_size": "Remove it, or cut the sample's file.",
}
STEPS = """
    input_pre_processor setup_data_structures initial_seed_balancing meta_control_factoring final_seed_balancing
    integerize_final_seed_weights sub_balancing expand_households summarize write_tables write_synthetic_population
    write_data_dictionary track_skim_usage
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
    data_dir: str = "data"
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

    def expansion(self) -> dict[str, Any]:
        bounds = {
            "min": self.min_expansion_factor,
            "max": self.max_expansion_factor,
            "absolute_min": self.absolute_lower_bound,
            "absolute_max": self.absolute_upper_bound,
            "hard": self.USE_HARD_CONSTRAINTS,
        }
        return {key: value for key, value in bounds.items() if value}


def read_settings(path: Path, findings: Findings) -> Settings:
    import yaml

    if not path.is_file():
        raise InputError(
            f"{path.parents[1]} is a folder without configs/settings.yaml. Name a project file, or a PopulationSim "
            "project's folder."
        )
    try:
        values = yaml.safe_load(keys.decode_settings(path.read_bytes()))
    except (yaml.YAMLError, ValueError, RecursionError) as error:  # a date that does not exist is a ValueError
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}.") from None
    keys.require_shallow(values, path.name)
    values = {key: value for key, value in keys.convert(values, dict, path.name).items() if value is not None}
    honoured = [own.name for own in fields(Settings)]
    for key in values:
        if key in UNSUPPORTED and values[key]:
            findings.refuse(f"{path.name}: fastpop does not support {key}", UNSUPPORTED[key])
        elif key not in [*honoured, *UNSUPPORTED, *SOLVER.split(), *HOUSEKEEPING.split()]:
            findings.warn(f"{path.name} has {key!r}, which fastpop does not know, and so cannot honour")
    settings = keys.build(Settings, {key: values[key] for key in honoured if key in values}, path.name)
    for step in map(str, settings.models or settings.run_list.get("steps") or ()):
        name, _, argument = step.removeprefix("_").partition(".")
        if name not in STEPS.split() or (argument and name != "sub_balancing"):
            advice = "Repopulation and steps of your own need PopulationSim."
            findings.refuse(f"{path.name}: fastpop does not support the step {step!r}", advice)
    return settings
