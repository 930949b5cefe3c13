"""Reads and checks the inputs of synthesis, listing all the faults that it can find at once."""

import re
from dataclasses import replace
from itertools import chain

from fastpop.arrays import first_of
from fastpop.errors import InputError
from fastpop.methods.synthesize.arguments import SampleArguments, check_arguments, check_crosswalks
from fastpop.methods.synthesize.inputs.control import (
    QUARTERS,
    Control,
    by_columns,
    control_names,
    count_columns,
)
from fastpop.methods.synthesize.inputs.counting import Counted, count_rows
from fastpop.methods.synthesize.inputs.crosswalks import Overlaps, read_overlaps
from fastpop.methods.synthesize.inputs.held_out import HeldOut
from fastpop.methods.synthesize.inputs.model import Encoded, Model, make_model
from fastpop.methods.synthesize.inputs.options import FitOptions
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import read_targets
from fastpop.methods.synthesize.reconcile.agreement import (
    choose_sizing,
    counts_rows,
    refuse_without_size,
    sizing_controls,
)
from fastpop.methods.synthesize.reconcile.crossing import with_crosswalks
from fastpop.methods.synthesize.reconcile.ratios import find_ratios
from fastpop.methods.synthesize.reconcile.steps import doubt_weights, reconcile
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.zones import REGION, Geography, with_coarser_levels
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.bands import are_ranges
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.readings import as_toml
from fastpop.tables.shaping.links import households_of
from fastpop.tables.shaping.totals import CountTable, without_totals, without_zones
from fastpop.tables.shelved import DiskShelf, HeldShelf
from fastpop.tables.table import Table, fold

_TOTAL = r"(tot|total|num|n)?[ _]?({})([ _]?total)?"
NAMED_FOR = {
    "persons": re.compile(
        _TOTAL.format("persons|people|pop|population|inhabitants|residents|einwohner|inwoners|habitants")
    ),
    "households": re.compile(_TOTAL.format("households|hhs?|haushalte|huishoudens|ménages|hogares")),
}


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
    crossing_levels = check_crosswalks(given, options, some_zones)
    check_arguments(inputs, units, levels, crossing_levels, given.sample_level, controls, options)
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
            table = inputs.load(
                control.table, f"control {names[i]!r}", Wanted([*levels, *crossing_levels], list(by_columns(control)))
            )
            banded |= {
                theirs: are_ranges(Labels.encode(table.column(in_table))[1])
                for in_table, theirs in by_columns(control).items()
            }
            tables[i] = table
            _doubt_unit(given.controls[i], control.unit or unit, units, table)
    sample = geography = listing = None
    with findings.catching():
        sample = _load_sample(inputs, given, sources, [name for name in banded if not banded[name]], is_flat)
    with findings.catching():
        listing = None if given.geography is None else inputs.load(given.geography, "geography", Wanted(levels))
    listed = _listed_zones(listing, list(tables.values()), levels)
    crosswalk_tables = []
    for crosswalk in given.crosswalks:
        with findings.catching():
            table = inputs.load(
                crosswalk.table,
                f"crosswalk {crosswalk.level!r}",
                Wanted([*levels, crosswalk.level], read=list(filter(None, [crosswalk.share]))),
            )
            listed[crosswalk.level] = table.labels(crosswalk.level)[1]
            crosswalk_tables.append((crosswalk, table))
    counting = [
        _count_table(controls[i], table, [*levels, *crossing_levels], sample, unit) for i, table in tables.items()
    ]
    trimmed, total_zones = without_totals(counting, listed)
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
    overlaps: dict[str | None, Overlaps] = {}
    for crosswalk, table in crosswalk_tables:
        with findings.catching():
            overlaps[crosswalk.level] = read_overlaps(crosswalk, table, geography.zones[-1], findings)
            if crosswalk.boundaries is not None:
                inputs.add_map(overlaps[crosswalk.level].zones, crosswalk.boundaries)
    if len(overlaps) < len(crossing_levels):
        findings.raise_errors()
    counted = {}
    crossed: dict[str | None, list[Counted]] = {level: [] for level in overlaps}
    held_out = []
    parts = [str(name) for table in (sample.tables.values() if sample else ()) for name in table.headers]
    for i, table in tables.items():
        with findings.catching():
            control = controls[i]
            zones = geography if control.level or REGION in geography.levels else Geography(None, [], region=True)
            is_crossed = control.level in overlaps
            zones = overlaps[control.level].geography if is_crossed else zones
            targets, long = read_targets(
                control, names[i], control.unit or unit, table, zones, parts, findings, may_lack_zones=is_crossed
            )
            if sample and control.validate:
                held_out.append(HeldOut(count_rows(control, targets, long, sample, findings), zones, geography))
            elif sample and is_crossed:
                crossed[control.level].append(count_rows(control, targets, long, sample, findings))
            elif sample:
                counted[i] = count_rows(control, targets, long, sample, findings)
        if sample:
            sample.release()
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
            encoded = Encoded(sample, geography, fitted, held_out, sample_level, list(chain(*crossed.values())))
            model = make_model(
                encoded, replace(options, some_zones=some_zones, free_sizes=are_free, threads=inputs.threads), findings
            )
            model = reconcile(
                model, sample, list(counted.values()), sizing, ratios, findings, is_crossed=bool(overlaps)
            )
            if overlaps:
                model = with_crosswalks(
                    model, sample, [(overlaps[level], crossed[level]) for level in overlaps], findings
                )
            if given.weight is not None and not (given.relative_weights or some_zones):
                doubt_weights(model, sample)
            model = _with_guesses(model, sample)
    findings.raise_errors()
    assert sample
    return model, sample


def _doubt_unit(control: Control, unit: str, units: list[str], table: Table) -> None:
    """Doubt a total that is named for the other unit than the one that it would count by default."""
    other = "persons" if unit == "households" else "households"
    if (
        control.unit is None
        and control.total
        and other in (*units, "persons")
        and NAMED_FOR[other].fullmatch(fold(control.total))
    ):
        summed = f"columns = {as_toml({control.total: 'sum(SIZE)'})} in place of total, with the column of their size"
        answers = {
            f"it counts {other}": f"give its control {f'unit = {as_toml(other)}' if other in units else summed}",
            f"it counts the sample's {unit}": f"give its control unit = {as_toml(unit)}",
        }
        table.reading.doubt(f"column {control.total!r} would be a total of {unit}", answers)


def _with_guesses(model: Model, sample: Sample) -> Model:
    """Give each table that is held back its baseline. A zone without rows of its own is like those that it borrows."""
    if not model.held_out:
        return model
    own = [each.rows[~each.is_borrowed | each.is_borrowed.all()] for each in model.subsamples.values()]
    subsample_of = model.subsample_of(model.leaf_level)
    return replace(
        model, held_out=[each.with_guess(own, sample.weights, subsample_of, model.sizes) for each in model.held_out]
    )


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
    shelf = HeldShelf() if given.sample_level is None else DiskShelf()
    if len(sources) == 2 and key is not None:
        linked = inputs.load_linked(sources["households"], sources["persons"], key, wanted, shelf=shelf)
        tables = dict(zip(sources, linked, strict=True))
    else:
        tables = {unit: inputs.load_records(source, unit, wanted, shelf=shelf) for unit, source in sources.items()}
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
