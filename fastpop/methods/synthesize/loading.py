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
from fastpop.methods.synthesize.inputs.bounds import Expansion
from fastpop.methods.synthesize.inputs.control import (
    QUARTERS,
    Control,
    by_columns,
    control_names,
    count_columns,
    total_kinds,
    validate,
)
from fastpop.methods.synthesize.inputs.counting import count_rows
from fastpop.methods.synthesize.inputs.held_out import HeldOut
from fastpop.methods.synthesize.inputs.model import Encoded, Model, make_model
from fastpop.methods.synthesize.inputs.options import FitOptions, Fitter
from fastpop.methods.synthesize.inputs.sample import UNDRAWN, Sample
from fastpop.methods.synthesize.inputs.targets import read_targets
from fastpop.methods.synthesize.reconcile.ratios import find_ratios
from fastpop.methods.synthesize.reconcile.steps import reconcile
from fastpop.methods.synthesize.reconcile.totals import choose_sizing, counts_rows, refuse_without_size, sizing_controls
from fastpop.methods.synthesize.reconcile.warnings import doubt_weights
from fastpop.tables.arguments.keys import build
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import REGION, Geography, with_coarser_levels
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.bands import are_ranges
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.shaping.links import households_of
from fastpop.tables.shaping.totals import CountTable, without_totals, without_zones
from fastpop.tables.table import Table

RESERVED_NAMES = ("household_id", "person_id", "sample_row", "weight", REGION)


@dataclass(frozen=True, kw_only=True)
class SampleArguments(CommonArguments):
    """The arguments that :func:`fastpop.synthesize` and :func:`fastpop.fit_weights` share."""

    households: TableSource | None = None
    persons: TableSource | None = None
    household_id: str | None = None
    weight: str | None = None
    relative_weights: bool = False
    geography: TableSource | None = None
    levels: Sequence[str] = ()
    sample_level: str | None = None
    borrow: bool | float = False
    controls: Sequence[Control]
    fitter: Fitter = "entropy"
    min_weight: float | None = None
    max_weight: float | None = None
    expansion: Mapping[str, object] | None = None
    group_quarters: str | None = None

    def options(self, rounding: Rounding | None, refine: bool) -> FitOptions:
        expansion = build(Expansion, dict(self.expansion), "expansion") if self.expansion else None
        return FitOptions(self.fitter, rounding, refine, self.min_weight, self.max_weight, expansion, self.borrow)


def load(
    inputs: Inputs, given: SampleArguments, options: FitOptions, *, some_zones: bool = False
) -> tuple[Model, Sample]:
    """With ``some_zones``, the region is the zones that the controls list, whatever else the other tables have."""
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
    if given.group_quarters is not None:
        if units[0] != "households":
            raise InputError("group_quarters is a condition on households, and there are none. Give households.")
        units.append(QUARTERS)
    _check_arguments(inputs, units, levels, given.sample_level, controls, options)
    if given.geography is not None and not levels:
        raise InputError("There is a geography, but no levels. List its columns in levels, from coarse to fine.")
    unit = units[0]
    names = control_names(controls)
    candidates = sizing_controls(controls, levels[-1] if levels else None, unit)
    keeps_weights = not levels or given.sample_level == levels[-1]  # where no control gives the sizes
    if not candidates and not keeps_weights:
        refuse_without_size(levels[-1], unit)

    tables: dict[int, Table] = {}
    banded: dict[str, bool] = {}  # sample columns that long tables read, and whether by band
    for i, control in enumerate(controls):
        with findings.catching():
            table = inputs.load(control.table, f"control {names[i]!r}", Wanted(levels, list(by_columns(control))))
            banded |= {
                theirs: are_ranges(Labels.encode(table.column(in_table))[1])
                for in_table, theirs in by_columns(control).items()
            }
            tables[i] = table
    sample = geography = listing = None
    with findings.catching():
        sample = _load_sample(inputs, given, sources, [name for name in banded if not banded[name]], is_flat)
    with findings.catching():
        listing = None if given.geography is None else inputs.load(given.geography, "geography", Wanted(levels))
    counting = [_count_table(controls[i], table, levels, sample, unit) for i, table in tables.items()]
    trimmed, total_zones = without_totals(counting, _listed_zones(listing, list(tables.values()), levels))
    tables = dict(zip(tables, trimmed, strict=True))
    with findings.catching():
        listing = None if listing is None else without_zones(listing, total_zones)
        region = not levels or any(control.level is None and not control.validate for control in controls)
        sizes = tables.get(candidates[0]) if candidates else sample.rows if sample else None
        if some_zones and listing is not None and sizes is not None:
            listing = with_coarser_levels(sizes, listing, levels)
        if listing is not None or given.geography is None:
            geography = _geography(listing, sizes, levels, region)
    if geography is None:  # nothing further can be checked without the zones
        findings.raise_errors()
    assert geography
    counted = {}
    held_out = []
    parts = [str(name) for table in (sample.tables.values() if sample else ()) for name in table.frame]
    for i, table in tables.items():
        with findings.catching():
            control = controls[i]
            zones = geography if control.level or REGION in geography.levels else Geography(None, [], region=True)
            targets, long = read_targets(control, names[i], control.unit or unit, table, zones, parts, findings)
            if sample and control.validate:
                held_out.append(HeldOut(count_rows(control, targets, long, sample, findings), zones, geography))
            elif sample:
                counted[i] = count_rows(control, targets, long, sample, findings)
    inputs.release()
    with findings.catching():
        if sample and all(i in counted for i in candidates[:1]):
            chosen = choose_sizing(
                [counted[i].targets for i in candidates if i in counted],
                [counts_rows(controls[i], unit) for i in candidates if i in counted],
            )
            sizing = None
            if chosen is not None:
                number = [i for i in candidates if i in counted][chosen]
                marked = replace(counted[number].targets, gives_sizes=counts_rows(controls[number], unit))
                sizing = counted[number] = counted[number]._replace(targets=marked)
            elif not keeps_weights:
                refuse_without_size(levels[-1], unit)
            sample_level = geography.levels.index(given.sample_level) if given.sample_level else None
            are_free = sizing is not None and not sizing.targets.gives_sizes
            ratios = find_ratios(list(counted.values()), sample, are_free)
            fitted = [*counted.values(), *(ratio.base for ratio in ratios if ratio.base)]
            encoded = Encoded(sample, geography, fitted, held_out, sample_level)
            model = make_model(encoded, replace(options, free_sizes=are_free, threads=inputs.threads), findings)
            model = reconcile(model, sample, list(counted.values()), sizing, ratios, findings)
            if given.weight is not None and not (given.relative_weights or some_zones):
                doubt_weights(model, sample)
    findings.raise_errors()
    assert sample
    if some_zones:
        findings.withdraw(UNDRAWN)
    return model, sample


def _listed_zones(listing: Table | None, tables: list[Table], levels: list[str]) -> dict[str, Labels]:
    """A geography that is one of the tables of counts states nothing more than that table does."""
    if listing is None or any(listing.frame is table.frame or listing.name == table.name for table in tables):
        return {}
    return {level: Labels.encode(listing.column(level))[1] for level in levels if listing.find(level) is not None}


def _load_sample(
    inputs: Inputs, given: SampleArguments, sources: dict[str, TableSource], labels: list[str], is_flat: bool
) -> Sample:
    key = given.household_id
    wanted = Wanted([*given.levels, *filter(None, [key])], labels=labels)
    if len(sources) == 2 and key is not None:
        linked = inputs.load_linked(sources["households"], sources["persons"], key, wanted, narrow=True)
        tables = dict(zip(sources, linked, strict=True))
    else:
        tables = {unit: inputs.load_records(source, unit, wanted) for unit, source in sources.items()}
    if is_flat:
        tables = {"households": households_of(tables["persons"], str(key), [given.weight, given.sample_level])} | tables
    sample = Sample(tables, key, given.weight, inputs.findings)
    if given.group_quarters is not None:
        sample.set_quarters(given.group_quarters, inputs.findings)
    return sample


def _count_table(control: Control, table: Table, levels: list[str], sample: Sample | None, unit: str) -> CountTable:
    categories: dict[str, Labels | None] = {}
    for in_table, theirs in by_columns(control).items():
        rows = sample.evaluator(control.unit or unit).table if sample else None
        categories[in_table] = Labels.encode(rows.column(theirs))[1] if rows and rows.find(theirs) is not None else None
    margins = [control.moe] if isinstance(control.moe, str) else list((control.moe or {}).values())
    return CountTable(table, count_columns(control), control.level, categories, [*levels, *margins])


def _geography(listing: Table | None, sizes: Table | None, levels: list[str], region: bool) -> Geography | None:
    """The table of the zones' ``sizes`` gives the finer levels that a ``listing`` lacks."""
    if not levels or (listing is not None and listing.find(levels[-1]) is not None):
        return Geography(listing, levels, region=region)
    if sizes is None:
        return None
    if listing is not None:
        sizes = with_coarser_levels(sizes, listing, levels)
    if level := first_of([level for level in levels[:-1] if sizes.find(level) is None]):
        raise InputError(f"Nothing says which {level} each {levels[-1]} lies in. Give a geography table.")
    return Geography(sizes, levels, region=region)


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
    if name := first_of([level for level in levels if level in RESERVED_NAMES]):
        raise InputError(f"A level cannot be called {name!r}, which the output uses. Rename it.")
    require_choice("sample_level", sample_level, [*levels, None])
    if not isinstance(options.borrow, bool) and not 0 <= options.borrow < 1:
        raise InputError(f"borrow must be true, false, or a share from 0 to less than 1, not {options.borrow}.")
    if options.borrow and sample_level is None:
        inputs.findings.warn(
            "borrow has no effect without a sample_level, since all zones share the sample", "Remove it."
        )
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
    for number, (control, name) in enumerate(zip(controls, control_names(controls), strict=True), 1):
        where = f"Control {name!r}" if name else f"Control {number}"
        with inputs.findings.catching():
            validate(control, where, levels, units)
            if not control.by and control.count != Control.count:
                inputs.findings.warn(f"{where} has count, which only a long table uses", "Remove it.")
            if control.validate:
                if control.importance != Control.importance:
                    inputs.findings.warn(f"{where} is not fitted, so its importance is not used", "Remove it.")
                continue
            if options.fitter == "ipf" and control.unit == "persons" != units[0]:
                raise InputError(f'{where} counts persons, which IPF cannot fit. Use "entropy" or "ipu".')
            if options.fitter != "entropy" and "mean" in total_kinds(control):
                raise InputError(f'{where} has a mean, which only fitter = "entropy" can meet. Remove either.')
            if options.fitter != "entropy" and control.moe is not None:
                raise InputError(f'{where} has moe, which only fitter = "entropy" can weigh. Remove either.')
    inputs.findings.raise_errors()
