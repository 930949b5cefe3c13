"""Reads and checks the inputs of synthesis, listing all the faults that it can find at once."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np

from fastpop.arrays import first_of
from fastpop.errors import InputError
from fastpop.methods.synthesize.arguments import SampleArguments, check_arguments, check_crosswalks
from fastpop.methods.synthesize.inputs.control import (
    QUARTERS,
    Control,
    by_columns,
    control_names,
    count_columns,
    total_kinds,
)
from fastpop.methods.synthesize.inputs.counting import Counted, count_rows
from fastpop.methods.synthesize.inputs.crosswalks import Crosswalk, Overlaps, read_overlaps
from fastpop.methods.synthesize.inputs.held_out import HeldOut
from fastpop.methods.synthesize.inputs.options import FitOptions
from fastpop.methods.synthesize.inputs.sample import Sample
from fastpop.methods.synthesize.inputs.targets import Targets, read_targets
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


class Loaded(NamedTuple):
    """The inputs as they were given, before the tables are held against each other."""

    sample: Sample
    geography: Geography
    options: FitOptions
    nested: list[Counted]  # the controls at the levels that nest
    sizing: Counted | None  # the one of those from which the zones get their sizes
    crosswalks: list[tuple[Overlaps, list[Counted]]]
    held_out: list[HeldOut]
    sample_level: int | None
    weights_add_up: bool  # to the region, for all that the user has said


def load(inputs: Inputs, given: SampleArguments, options: FitOptions, *, some_zones: bool = False) -> Loaded:
    """With ``some_zones``, the region is the zones that the controls list, whatever else the other tables have.

    A control that cannot be read is left out, with an error in the findings, so that the others can still be checked.
    """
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
    loaded = None
    with findings.catching():
        if sample and knows_sizes:
            loaded = loader.loaded(counted, sample, geography, overlaps)
    if loaded is None:
        findings.raise_errors()
    assert loaded
    return loaded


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

    def loaded(
        self, controls: list[CountedControl], sample: Sample, geography: Geography, overlaps: dict[str | None, Overlaps]
    ) -> Loaded:
        given = self.given
        held_out = [HeldOut(each.counted, each.zones, geography) for each in controls if each.of.control.validate]
        fitted = [each for each in controls if not each.of.control.validate]
        crossed = {level: [each.counted for each in fitted if each.of.control.level == level] for level in overlaps}
        nested, sizing = self._with_sizing([each for each in fitted if each.of.control.level not in overlaps])
        are_free = sizing is not None and not sizing.targets.gives_sizes
        return Loaded(
            sample=sample,
            geography=geography,
            options=replace(self.options, free_sizes=are_free),
            nested=nested,
            sizing=sizing,
            crosswalks=[(overlaps[level], crossed[level]) for level in overlaps],
            held_out=held_out,
            sample_level=geography.levels.index(given.sample_level) if given.sample_level else None,
            weights_add_up=given.weight is not None and not (given.relative_weights or self.options.some_zones),
        )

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


def sizing_controls(controls: Sequence[Control], finest: str | None, unit: str) -> list[int]:
    """Return the controls that say something of how large each zone is, best first. The first lists the zones.

    A total of the ``unit`` at the finest level is best, then a table of it there, then any other control there.
    """
    at_finest = [
        i
        for i, control in enumerate(controls)
        if control.level == finest
        and not (control.rescale or control.validate or control.unit == QUARTERS or "mean" in total_kinds(control))
    ]
    return sorted(at_finest, key=lambda i: (not counts_rows(controls[i], unit), not controls[i].total))


def choose_sizing(candidates: Sequence[Targets], count_rows: Sequence[bool]) -> int | None:
    """Take the first, unless it leaves out sample rows and a later one does not. Losses say nothing of a size."""
    usable = [i for i, targets in enumerate(candidates) if not targets.signed]
    for i in usable:
        targets = candidates[i]
        is_whole = targets.disjoint and targets.complete and not np.isnan(targets.values).any()
        if count_rows[i] and (is_whole or (i == 0 and targets.disjoint and targets.complete)):
            return i
    return first_of(usable)


def refuse_without_size(finest: str, unit: str) -> NoReturn:
    raise InputError(
        f"No control says how many {unit} each {finest} has. "
        f'Add one with level = "{finest}" and total = "<column>", or remove {finest} from levels. '
        f'If the sample has a column {finest}, sample_level = "{finest}" keeps the sum of its weights in each.'
    )


def counts_rows(control: Control, unit: str) -> bool:
    return (control.unit or unit) == unit and not any(total_kinds(control)) and control.universe is None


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
