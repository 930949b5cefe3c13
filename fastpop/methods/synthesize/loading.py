"""Reads and checks the inputs of synthesis, listing all the faults that it can find at once."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import get_args

from fastpop.arrays import first_of
from fastpop.errors import InputError, require_choice
from fastpop.kernels.core.rounding import Rounding
from fastpop.methods.job import CommonArguments
from fastpop.methods.synthesize.bounds import Expansion
from fastpop.methods.synthesize.control import Control, by_columns, control_names, validate
from fastpop.methods.synthesize.counting import count_rows
from fastpop.methods.synthesize.model import Model
from fastpop.methods.synthesize.options import FitOptions, Fitter
from fastpop.methods.synthesize.sample import Sample
from fastpop.methods.synthesize.sizing import settle_sizes
from fastpop.methods.synthesize.targets import read_targets
from fastpop.methods.synthesize.totals import counts_rows, sizing_control
from fastpop.tables.bands import has_ranges
from fastpop.tables.geography import REGION, Geography
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.keys import build
from fastpop.tables.links import households_of
from fastpop.tables.table import Table

OWN_NAMES = ("household_id", "person_id", "sample_row", "weight", REGION)


@dataclass(frozen=True, kw_only=True)
class SampleArguments(CommonArguments):
    """The arguments that :func:`fastpop.synthesize` and :func:`fastpop.fit_weights` share."""

    households: TableSource | None = None
    persons: TableSource | None = None
    household_id: str | None = None
    weight: str | None = None
    geography: TableSource | None = None
    levels: Sequence[str] = ()
    sample_level: str | None = None
    controls: Sequence[Control]
    fitter: Fitter = "entropy"
    min_weight: float | None = None
    max_weight: float | None = None
    expansion: Mapping[str, object] | None = None

    def options(self, rounding: Rounding | None, refine: bool) -> FitOptions:
        expansion = build(Expansion, dict(self.expansion), "expansion") if self.expansion else None
        return FitOptions(self.fitter, rounding, refine, self.min_weight, self.max_weight, expansion)


def load(inputs: Inputs, given: SampleArguments, options: FitOptions) -> tuple[Model, Sample]:
    findings = inputs.findings
    levels = list(given.levels)
    controls = list(given.controls)
    samples = {"households": given.households, "persons": given.persons}
    sources = {unit: source for unit, source in samples.items() if source is not None}
    units = list(sources)
    # One flat file of persons: its households are copied whole, and controls count persons unless they say otherwise.
    is_flat = units == ["persons"] and given.household_id is not None and options.whole and options.fitter != "ipf"
    if is_flat:
        units = ["households", "persons"]
        controls = [replace(control, unit=control.unit or "persons") for control in controls]
    _check_arguments(inputs, units, levels, given.sample_level, controls, options)
    if given.geography is not None and not levels:
        raise InputError("There is a geography, but no levels. List its columns in levels, from coarse to fine.")
    unit = units[0]
    names = control_names(controls)
    sizing = sizing_control(controls, levels[-1] if levels else None, unit)

    tables: dict[int, Table] = {}
    banded: dict[str, bool] = {}  # sample columns that long tables read, and whether by band
    for i, control in enumerate(controls):
        with findings.catching():
            table = inputs.load(control.table, f"control {i + 1}", text=[*levels, *by_columns(control)])
            banded |= {theirs: has_ranges(table.labels(own)[1]) for own, theirs in by_columns(control).items()}
            tables[i] = table
    sample = geography = None
    with findings.catching():
        text = [*levels, *filter(None, [given.household_id])]
        labels = [name for name in banded if not banded[name]]
        loaded = {unit: inputs.load(source, unit, text=text, labels=labels) for unit, source in sources.items()}
        if is_flat:
            households = households_of(loaded["persons"], str(given.household_id), [given.weight, given.sample_level])
            loaded = {"households": households} | loaded
        sample = Sample(loaded, given.household_id, given.weight, findings)
    with findings.catching():
        region = not levels or any(control.level is None for control in controls)
        if given.geography is not None:
            geography = Geography(inputs.load(given.geography, "geography", text=levels), levels, region=region)
        elif not levels:
            geography = Geography(None, levels, region=region)
        elif sizing in tables:
            if level := first_of([own for own in levels[:-1] if tables[sizing].find(own) is None]):
                raise InputError(f"Nothing says which {level} each {levels[-1]} lies in. Give a geography table.")
            geography = Geography(tables[sizing], levels, region=region)

    if geography is None:  # nothing further can be checked without the zones
        findings.raise_errors()
    assert geography
    counted = {}
    for i, table in tables.items():
        with findings.catching():
            targets, long = read_targets(controls[i], names[i], controls[i].unit or unit, table, geography, findings)
            targets.gives_sizes = i == sizing and counts_rows(controls[i], unit)
            if sample:
                counted[i] = count_rows(controls[i], targets, long, sample, findings)
    inputs.release()
    with findings.catching():
        if sample and (sizing is None or sizing in counted):
            sample_level = geography.levels.index(given.sample_level) if given.sample_level else None
            model = Model(sample, geography, list(counted.values()), sample_level, options, findings)
            settle_sizes(model, sample, list(counted.values()), None if sizing is None else counted[sizing], findings)
    findings.raise_errors()
    assert sample
    return model, sample


def _check_arguments(
    inputs: Inputs,
    units: list[str],
    levels: list[str],
    sample_level: str | None,
    controls: list[Control],
    options: FitOptions,
) -> None:
    if not units:
        raise InputError("There is no sample. Give households, persons or both.")
    if len(set(levels)) < len(levels):
        raise InputError(f"levels must list each geographic level once, from coarse to fine, not {levels}.")
    if name := first_of([level for level in levels if level in OWN_NAMES]):
        raise InputError(f"A level cannot be called {name!r}, which the output uses. Rename it.")
    require_choice("sample_level", sample_level, [*levels, None])
    require_choice("fitter", options.fitter, get_args(Fitter))
    least = options.min_weight
    most = options.max_weight
    if not all(side is None or (isinstance(side, Real) and side >= 0) for side in (least, most)) or most == 0:
        raise InputError(f"min_weight and max_weight must be positive numbers, not {least} and {most}.")
    if least == math.inf:
        raise InputError("min_weight must be finite.")
    if (least or 0) > (most or math.inf):
        raise InputError(f"min_weight ({least}) is above max_weight ({most}). Swap them.")
    if options.expansion and (least or most or sample_level is None):
        raise InputError("expansion needs a sample_level, and takes the place of min_weight and max_weight.")
    for number, control in enumerate(controls, 1):
        with inputs.findings.catching():
            validate(control, f"Control {number}", levels, units)
            if not control.by and control.count != Control.count:
                inputs.findings.warn(f"Control {number} has count, which only a long table uses", "Remove it.")
            if options.fitter == "ipf" and (control.unit or units[0]) != units[0]:
                raise InputError(f'Control {number} counts persons, which IPF cannot fit. Use "entropy" or "ipu".')
            if options.fitter != "entropy" and control.moe is not None:
                raise InputError(f'Control {number} has moe, which only fitter = "entropy" can weigh. Remove either.')
    inputs.findings.raise_errors()
