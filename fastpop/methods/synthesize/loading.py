"""Reads and checks the inputs of synthesis, listing all the faults that it can find at once."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import get_args

from fastpop.errors import InputError, require_choice
from fastpop.methods.synthesize.control import Control, by_columns, control_names, read_targets, validate
from fastpop.methods.synthesize.incidence import count_rows
from fastpop.methods.synthesize.model import Model
from fastpop.methods.synthesize.sample import Sample
from fastpop.methods.synthesize.totals import sizing_control
from fastpop.methods.synthesize.weighting import Fitter, Options
from fastpop.tables.bands import has_ranges
from fastpop.tables.geography import Geography
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.table import Table


def load(
    inputs: Inputs,
    households: TableSource | None,
    persons: TableSource | None,
    household_id: str | None,
    weight: str | None,
    geography: TableSource | None,
    levels: Sequence[str],
    sample_level: str | None,
    controls: Sequence[Control],
    options: Options,
) -> tuple[Model, Sample]:
    findings, levels = inputs.findings, [levels] if isinstance(levels, str) else list(levels)
    sources = {unit: t for unit, t in (("households", households), ("persons", persons)) if t is not None}
    controls = [controls] if isinstance(controls, Control) else list(controls)
    _check_arguments(inputs, list(sources), levels, sample_level, controls, options)
    unit, names = next(iter(sources)), control_names(controls)
    sizing = sizing_control(controls, levels[-1], unit)

    tables: dict[int, Table] = {}
    banded: dict[str, bool] = {}  # sample columns that long tables read, and whether by band
    for i, control in enumerate(controls):
        with findings.catching():
            table = inputs.load(control.table, f"control {i + 1}", text=[*levels, *by_columns(control)])
            banded |= {theirs: has_ranges(table.labels(own)[1]) for own, theirs in by_columns(control).items()}
            tables[i] = table
    sample = zones = None
    with findings.catching():
        text, labels = [*levels, household_id or levels[0]], [name for name in banded if not banded[name]]
        loaded = {unit: inputs.load(source, unit, text=text, labels=labels) for unit, source in sources.items()}
        sample = Sample(loaded, household_id, weight, findings)
    with findings.catching():
        if geography is not None:
            zones = Geography(inputs.load(geography, "geography", text=levels), levels)
        elif sizing in tables:
            for level in (level for level in levels[:-1] if tables[sizing].find(level) is None):
                raise InputError(f"Nothing says which {level} each {levels[-1]} lies in. Give a geography table.")
            zones = Geography(tables[sizing], levels)

    counted = {}
    for i, table in tables.items():
        with findings.catching():
            if zones:
                targets, long = read_targets(controls[i], names[i], controls[i].unit or unit, table, zones, findings)
                if sample:
                    counted[i] = targets, count_rows(controls[i], targets, long, sample, findings)
    inputs.release()
    with findings.catching():
        if sample and zones and sizing in counted:
            index = None if sample_level is None else levels.index(sample_level)
            model = Model(sample, zones, list(counted.values()), counted[sizing][0], index, options, findings)
    findings.raise_errors()
    assert sample
    return model, sample


def _check_arguments(
    inputs: Inputs,
    units: list[str],
    levels: list[str],
    sample_level: str | None,
    controls: list[Control],
    options: Options,
) -> None:
    if not units:
        raise InputError("There is no sample. Give households, persons or both.")
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"levels must list each geographic level once, from coarse to fine, not {levels}.")
    for name in set(levels) & {"household_id", "person_id", "sample_row", "weight"}:
        raise InputError(f"A level cannot be called {name!r}, which the output uses. Rename it.")
    require_choice("sample_level", sample_level, [*levels, None])
    require_choice("fitter", options.fitter, get_args(Fitter))
    least, most = options.min_weight, options.max_weight
    if not all(side is None or (isinstance(side, Real) and side >= 0) for side in (least, most)) or most == 0:
        raise InputError(f"min_weight and max_weight must be positive numbers, not {least} and {most}.")
    if (least or 0) > (most or math.inf):
        raise InputError(f"min_weight ({least}) is above max_weight ({most}). Swap them.")
    if options.expansion and (least or most or sample_level is None):
        raise InputError("expansion needs a sample_level, and takes the place of min_weight and max_weight.")
    for number, control in enumerate(controls, 1):
        with inputs.findings.catching():
            validate(control, f"Control {number}", levels, units)
            if options.fitter == "ipf" and (control.unit or units[0]) != units[0]:
                raise InputError(f'Control {number} counts persons, which IPF cannot fit. Use "entropy" or "ipu".')
    inputs.findings.raise_errors()
