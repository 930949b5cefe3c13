"""Known flows: the persons of each zone and category are dealt to the destinations that the table gives them."""

import numpy as np
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Flags, Floats, in_runs, offsets, sum_by_code
from fastpop.errors import SHOWN_LABELS, Findings, InputError, number, refuse_each
from fastpop.kernels.assign.metric import Metric
from fastpop.kernels.core.rounding import Options, deal
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.outcome import Reference
from fastpop.methods.assign.seekers import Seekers
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.job import Mapper
from fastpop.tables.counting.counts import USUAL_PARTS, splitting_columns
from fastpop.tables.geography.zones import find_zones
from fastpop.tables.inputs import Inputs
from fastpop.tables.labels.bands import match_labels
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels, numbered_streams, recode, repeats
from fastpop.tables.shaping.totals import CountTable, without_totals
from fastpop.tables.table import Table, row_name

COUNT = "count"


class KnownFlows:
    """A *class* is a home zone with a label of each further column. A *flow* is a class with a location.

    Seekers of a class that has no flows follow all flows of their zone. Their ``class_of`` is -1.
    """

    capacities: Floats | None = None
    lacks_value: Flags | None = None

    def __init__(self, table: Table, given: Arguments, seekers: Seekers, inputs: Inputs) -> None:
        findings = inputs.findings
        self.seekers = seekers
        zones = seekers.zones
        self.level = f"{zones.name} to {given.location}"
        (table,), _ = without_totals([CountTable(table, [COUNT], zones.name, {given.location: None})])
        counts = _counts(table)
        columns = [name for name in table.others([zones.name, given.location, COUNT]) if seekers.has(name)]
        zone_codes, listed = table.labels(zones.name)
        location_of, self.locations = table.labels(given.location, sort=True)
        coded = [table.labels(name, sort=True) for name in columns]
        _check_cells(
            table, [zone_codes, location_of, *(codes for codes, _ in coded)], [zones.name, given.location, *columns]
        )
        table.reading.total = float(counts.sum())
        are_shares = table.is_in_percent(COUNT)

        zone_of = recode(zone_codes, find_zones(zones, listed))
        _require_flows(table.name, seekers, sum_by_code(zone_of, len(zones), counts), listed)
        kept = np.flatnonzero((zone_of >= 0) & (counts > 0))
        view = seekers.view(columns)
        theirs = [_labels_of(view, name, labels, table.name) for name, (_, labels) in zip(columns, coded, strict=True)]
        keys = [np.append(zone_of[kept], seekers.zone_of)]
        keys += [np.append(codes[kept], found) + 1 for (codes, _), found in zip(coded, theirs, strict=True)]
        class_of, examples = number_alike(keys, len(keys[0]))
        flow_of, firsts = number_alike([class_of[: len(kept)], location_of[kept]], len(kept))
        self.classes, self.zone_of, self.location_of = (
            class_of[firsts],
            zone_of[kept[firsts]],
            location_of[kept[firsts]],
        )
        self.counts = np.bincount(flow_of, counts[kept])
        totals = np.bincount(self.classes, self.counts, len(examples))
        class_of = class_of[len(kept) :]
        sizes = sum_by_code(class_of, len(examples))
        self.class_of = recode(class_of, np.where(totals > 0, np.arange(len(totals)), -1))
        self.targets = self.counts * (sizes[self.classes] / totals[self.classes])

        self.categories = [(codes[kept[firsts]], labels) for codes, labels in coded]

        def describe(class_: int) -> str:
            zone, *codes = (key[examples[class_]] for key in keys)
            labels = (labels[code - 1] if code else "no value" for code, (_, labels) in zip(codes, coded, strict=True))
            return f"{', '.join([zones.describe(zone), *labels])} has {sizes[class_]:,} for {number(totals[class_])}"

        problem = f"{table.name} does not add up to the persons, so is followed as shares"
        findings.warn_each(
            problem, "", np.where(totals > 0, np.round(sizes - totals, 6), 0) * (not are_shares), describe
        )
        problem = f"{table.name} has no flows for some kinds of persons, who follow all flows of their zone"
        findings.warn_each(problem, "", sizes * (totals == 0), describe)
        unused = np.bincount(zone_codes, counts * (zone_of < 0), len(listed))
        problem = f"{table.name} has flows from a {zones.name} where none of the persons live, which are not used"
        findings.warn_each(problem, "", unused, listed.__getitem__)

    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        zones = len(self.seekers.zones)
        classes = int(self.classes.max()) + 1
        # The zones' flows follow the classes' as further groups. Flows are in order of class, and so of zone too.
        group_of = np.where(self.class_of >= 0, self.class_of, classes + self.seekers.zone_of)
        starts = offsets(np.append(np.bincount(self.classes), np.bincount(self.zone_of, minlength=zones)))
        seeds = numbered_streams(seed, "flows", classes + zones)
        flow_of = deal(self.seekers.in_order(group_of), Options(starts, np.tile(self.counts, 2)), seeds)
        del group_of
        return self.seekers.out_of_order(recode(flow_of, np.tile(self.location_of, 2)))

    def fit(self, chosen: Codes, distances: Floats | None) -> list[FitBlock]:
        """The flows are too many for one block, and have theirs from ``fit_of``."""
        return []

    def made(self, chosen: Codes) -> Array:
        """Count the persons of each flow afresh."""
        width = np.int64(len(self.locations))
        flows = self.classes * width + self.location_of
        made = np.zeros(len(flows), np.int32)
        for run in in_runs(len(chosen)):
            pairs = np.sort((self.class_of[run] * width + chosen[run])[self.class_of[run] >= 0])
            found = flows.searchsorted(pairs).clip(max=len(flows) - 1)
            np.add.at(made, found[flows[found] == pairs], 1)
        return made

    def fit_of(self, flows: slice, made: Array) -> FitBlock:
        zones = self.seekers.zones
        pieces = [zones.text.take(self.zone_of[flows]), " to ", self.locations.text.take(self.location_of[flows])]
        pieces += [piece for codes, labels in self.categories for piece in (", ", labels.text.take(codes[flows]))]
        names = pc.binary_join_element_wise(*pieces, "")
        return FitBlock(
            "flows", self.level, names, ["persons"], self.targets[flows, None], made[:, None], Cause.UNKNOWN
        )

    def reference(self, metric: Metric, homes: Floats) -> Reference:
        """A flow starts at one home of its zone that stands for it, drawn evenly from those that it has."""
        order = np.argsort(self.seekers.zone_of, kind="stable")
        starts = offsets(np.bincount(self.seekers.zone_of, minlength=len(self.seekers.zones)))
        sizes = np.maximum(np.diff(starts), 1)[self.zone_of]
        starting = order.take(starts[self.zone_of] + np.arange(len(sizes)) % sizes, mode="clip")
        return Reference("the flows", metric.to(homes[starting], self.location_of), self.targets)

    def inspect(self, findings: Findings) -> None:
        """The preparation has found all there is."""


def _counts(table: Table) -> Floats:
    """An empty cell of a matrix is no flow, as is a pair that a list lacks. One that is withheld may be any."""
    counts = table.counts(COUNT, shares=True, allow_missing=table.is_melted and not table.marks.withheld)
    return np.nan_to_num(counts)


def _check_cells(table: Table, codes: list[Codes], names: list[str]) -> None:
    if not len(table):
        raise InputError(f"{table.name} has no rows.")
    cell_of = number_alike(codes, len(table))[0]
    if not splitting_columns(table, cell_of, [*names, COUNT], USUAL_PARTS):
        advice = "Keep one row for each, or if they are to be added, give the table sum_over = []."
        refuse_each(f"{table.name} gives a flow twice", advice, repeats(cell_of), row_name)


def _require_flows(name: str, seekers: Seekers, totals: Array, listed: Labels) -> None:
    zones = seekers.zones
    sizes = sum_by_code(seekers.zone_of, len(zones))
    refuse_each(
        f"{name} has no flows from a {zones.name}",
        f"Add some, or leave its persons out with who. The table's zones are spelt like {listed[0]}.",
        sizes * (totals == 0),
        lambda zone: f"{zones[zone]}, with {sizes[zone]:,} persons",
    )


def _labels_of(view: Table, name: str, labels: Labels, flows: str) -> Codes:
    """Return the label of the flows that each seeker falls under, or -1 for lack of a value."""
    codes, values = Labels.encode(view.column(name))
    found = match_labels(labels, values, f"{flows}, column {name!r}")
    refuse_each(
        f"{view.name}, column {name!r}, has values that {flows} lacks",
        f"It has {', '.join(labels.text[:SHOWN_LABELS].to_pylist())}. Use relabel, or leave them out with who.",
        sum_by_code(codes, len(values)) * (found < 0),
        values.__getitem__,
    )
    view.guard_bands(name, labels, recode(codes, found))
    return recode(codes, found)
