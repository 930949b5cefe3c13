"""Reads and checks the inputs of synthesis, listing all the faults that it can find at once."""

import re
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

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
from fastpop.methods.synthesize.inputs.crosswalks import Crosswalk, Overlaps, read_overlaps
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


class ControlTable(NamedTuple):
    """A control with its table."""

    control: Control
    name: str
    unit: str  # that it counts
    table: Table
    sizing_rank: int | None  # 0 for the control that says most of the zones' sizes; None for one that says nothing


class CrosswalkTable(NamedTuple):
    crosswalk: Crosswalk
    table: Table
    zones: Labels  # that it lists at its own level


class CountedControl(NamedTuple):
    of: ControlTable
    counted: Counted
    zones: Geography  # that its table counts in


def load(
    inputs: Inputs, given: SampleArguments, options: FitOptions, *, some_zones: bool = False
) -> tuple[Model, Sample]:
    """With ``some_zones``, the region is the zones that the controls list, whatever else the other tables have."""
    findings = inputs.findings
    loader = Loader(inputs, given, replace(options, some_zones=some_zones, threads=inputs.threads))
    controls = loader.control_tables()
    sample = loader.sample(controls)
    listing = loader.listing()
    crosswalks = loader.crosswalk_tables()
    controls, total_zones = loader.without_totals(controls, sample, listing, crosswalks)
    geography = loader.geography(controls, sample, listing, total_zones)
    if geography is None:  # nothing further can be checked without the zones
        findings.raise_errors()
    assert geography
    overlaps = loader.overlaps(crosswalks, geography)
    counted = loader.count(controls, sample, geography, overlaps)
    inputs.release()
    knows_sizes = not loader.sizing or any(each.of.sizing_rank == 0 for each in counted)
    with findings.catching():
        if sample and knows_sizes:
            model = loader.model(counted, sample, geography, overlaps)
    findings.raise_errors()
    assert sample
    return model, sample


class Loader:
    """The steps of ``load``. Each notes its faults in the findings, and leaves out what it could not read."""

    def __init__(self, inputs: Inputs, given: SampleArguments, options: FitOptions) -> None:
        self.inputs = inputs
        self.findings = inputs.findings
        self.given = given
        self.options = options
        self.levels = list(given.levels)
        self.controls = list(given.controls)
        samples = {"households": given.households, "persons": given.persons}
        self.sources = {unit: source for unit, source in samples.items() if source is not None}
        self.units = list(self.sources)
        # A flat file of persons: its households are copied whole, and controls count persons by default.
        copies_households = given.household_id is not None and options.whole and options.fitter != "ipf"
        self.is_flat = self.units == ["persons"] and copies_households
        if self.is_flat:
            self.units = ["households", "persons"]
            self.controls = [replace(control, unit=control.unit or "persons") for control in self.controls]
        if given.group_quarters is not None:
            if self.units[:1] != ["households"]:
                raise InputError("group_quarters is a condition on households, and there are none. Give households.")
            self.units.append(QUARTERS)
        crossing_levels = check_crosswalks(given, options, options.some_zones)
        check_arguments(inputs, self.units, self.levels, crossing_levels, given.sample_level, self.controls, options)
        if given.geography is not None and not self.levels:
            raise InputError("There is a geography, but no levels. List its columns in levels, from coarse to fine.")
        self.zone_columns = [*self.levels, *crossing_levels]
        self.unit = self.units[0]
        self.sizing = sizing_controls(self.controls, self.levels[-1] if self.levels else None, self.unit)
        if not self.sizing:
            self._require_sizes_from_weights()

    def _require_sizes_from_weights(self) -> None:
        """Where no control gives the sizes, each finest zone must have a sample of its own."""
        if self.levels and self.given.sample_level != self.levels[-1]:
            refuse_without_size(self.levels[-1], self.unit)

    def control_tables(self) -> list[ControlTable]:
        loaded = []
        for i, (control, name) in enumerate(zip(self.controls, control_names(self.controls), strict=True)):
            with self.findings.catching():
                wanted = Wanted(self.zone_columns, list(by_columns(control)))
                table = self.inputs.load(control.table, f"control {name!r}", wanted)
                for column in by_columns(control):
                    table.header(column)  # which must be there
                unit = control.unit or self.unit
                _doubt_unit(self.given.controls[i], unit, self.units, table)
                loaded.append(
                    ControlTable(control, name, unit, table, self.sizing.index(i) if i in self.sizing else None)
                )
        return loaded

    def sample(self, controls: list[ControlTable]) -> Sample | None:
        """A column that long tables read holds labels, unless they read it by band."""
        is_banded = {
            theirs: are_ranges(Labels.encode(each.table.column(in_table))[1])
            for each in controls
            for in_table, theirs in by_columns(each.control).items()
        }
        with self.findings.catching():
            labels = [name for name, by_band in is_banded.items() if not by_band]
            return _load_sample(self.inputs, self.given, self.sources, labels, self.is_flat)
        return None

    def listing(self) -> Table | None:
        """Return the table that is given as the geography."""
        with self.findings.catching():
            if self.given.geography is not None:
                return self.inputs.load(self.given.geography, "geography", Wanted(self.levels))
        return None

    def crosswalk_tables(self) -> list[CrosswalkTable]:
        loaded = []
        for crosswalk in self.given.crosswalks:
            with self.findings.catching():
                wanted = Wanted([*self.levels, crosswalk.level], read=list(filter(None, [crosswalk.share])))
                table = self.inputs.load(crosswalk.table, f"crosswalk {crosswalk.level!r}", wanted)
                loaded.append(CrosswalkTable(crosswalk, table, table.labels(crosswalk.level)[1]))
        return loaded

    def without_totals(
        self,
        controls: list[ControlTable],
        sample: Sample | None,
        listing: Table | None,
        crosswalks: list[CrosswalkTable],
    ) -> tuple[list[ControlTable], dict[str, list[str]]]:
        """Also return the zones that were left out as totals."""
        listed = _listed_zones(listing, [each.table for each in controls], self.levels)
        listed |= {each.crosswalk.level: each.zones for each in crosswalks}
        tables, total_zones = without_totals(
            [_count_table(each, self.zone_columns, sample) for each in controls], listed
        )
        return [each._replace(table=table) for each, table in zip(controls, tables, strict=True)], total_zones

    def geography(
        self,
        controls: list[ControlTable],
        sample: Sample | None,
        listing: Table | None,
        total_zones: dict[str, list[str]],
    ) -> Geography | None:
        sizes = sample.rows if sample else None
        if self.sizing:
            sizes = next((each.table for each in controls if each.sizing_rank == 0), None)
        region = not self.levels or any(control.level is None and not control.validate for control in self.controls)
        with self.findings.catching():
            listing = None if listing is None else without_zones(listing, total_zones)
            if self.options.some_zones and listing is not None and sizes is not None:
                listing = with_coarser_levels(sizes, listing, self.levels)
            if listing is not None or self.given.geography is None:
                return _geography(listing, sizes, self.levels, region)
        return None

    def overlaps(self, crosswalks: list[CrosswalkTable], geography: Geography) -> dict[str | None, Overlaps]:
        """By the crosswalk's level. Nothing further can be checked without them all."""
        overlaps: dict[str | None, Overlaps] = {}
        for crosswalk, table, _ in crosswalks:
            with self.findings.catching():
                overlaps[crosswalk.level] = read_overlaps(crosswalk, table, geography.zones[-1], self.findings)
                if crosswalk.boundaries is not None:
                    self.inputs.add_map(overlaps[crosswalk.level].zones, crosswalk.boundaries)
        if len(overlaps) < len(self.given.crosswalks):
            self.findings.raise_errors()
        return overlaps

    def count(
        self,
        controls: list[ControlTable],
        sample: Sample | None,
        geography: Geography,
        overlaps: dict[str | None, Overlaps],
    ) -> list[CountedControl]:
        """Read each control's targets, and find what each row of the sample adds to them."""
        findings = self.findings
        parts = [str(name) for table in (sample.tables.values() if sample else ()) for name in table.headers]
        counted = []
        for each in controls:
            control, name, unit, table, _ = each
            with findings.catching():
                is_crossed = control.level in overlaps
                zones = geography if control.level or REGION in geography.levels else Geography(None, [], region=True)
                zones = overlaps[control.level].geography if is_crossed else zones
                targets, long = read_targets(
                    control, name, unit, table, zones, parts, findings, may_lack_zones=is_crossed
                )
                if sample:
                    counted.append(CountedControl(each, count_rows(control, targets, long, sample, findings), zones))
            if sample:
                sample.release()
        return counted

    def model(
        self, controls: list[CountedControl], sample: Sample, geography: Geography, overlaps: dict[str | None, Overlaps]
    ) -> Model:
        given, findings = self.given, self.findings
        held_out = [HeldOut(each.counted, each.zones, geography) for each in controls if each.of.control.validate]
        fitted = [each for each in controls if not each.of.control.validate]
        crossed = {level: [each.counted for each in fitted if each.of.control.level == level] for level in overlaps}
        nested, sizing = self._with_sizing([each for each in fitted if each.of.control.level not in overlaps])
        are_free = sizing is not None and not sizing.targets.gives_sizes
        ratios = find_ratios(nested, sample, are_free)
        bases = [ratio.base for ratio in ratios if ratio.base]
        sample_level = geography.levels.index(given.sample_level) if given.sample_level else None
        encoded = Encoded(sample, geography, nested + bases, held_out, sample_level, list(chain(*crossed.values())))
        model = make_model(encoded, replace(self.options, free_sizes=are_free), findings)
        model = reconcile(model, sample, nested, sizing, ratios, findings, is_crossed=bool(overlaps))
        if overlaps:
            model = with_crosswalks(model, sample, [(overlaps[level], crossed[level]) for level in overlaps], findings)
        if given.weight is not None and not (given.relative_weights or self.options.some_zones):
            doubt_weights(model, sample)
        return _with_guesses(model, sample)

    def _with_sizing(self, controls: list[CountedControl]) -> tuple[list[Counted], Counted | None]:
        """Choose the control from which the zones get their sizes. It is marked if it gives them exactly."""
        candidates = [each for each in controls if each.of.sizing_rank is not None]
        candidates.sort(key=lambda each: each.of.sizing_rank or 0)
        count_the_rows = [counts_rows(each.of.control, self.unit) for each in candidates]
        chosen = choose_sizing([each.counted.targets for each in candidates], count_the_rows)
        if chosen is None:
            self._require_sizes_from_weights()
            return [each.counted for each in controls], None
        best = candidates[chosen]
        sizing = best.counted._replace(targets=replace(best.counted.targets, gives_sizes=count_the_rows[chosen]))
        return [sizing if each is best else each.counted for each in controls], sizing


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
    if listing is None or any(listing.held is table.held or listing.name == table.name for table in tables):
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


def _count_table(loaded: ControlTable, levels: list[str], sample: Sample | None) -> CountTable:
    control, _, unit, table, _ = loaded
    categories: dict[str, Labels | None] = {}
    for in_table, theirs in by_columns(control).items():
        rows = sample.evaluator(unit).table if sample else None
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
