"""Known flows: the persons of each zone and category are dealt to the destinations that the table gives them."""

import numpy as np
import pyarrow.compute as pc

from fastpop.arrays import Array, Codes, Floats, expand_runs, in_runs, offsets, sum_by_code
from fastpop.errors import SHOWN_LABELS, InputError, number, refuse_each
from fastpop.kernels.assign.metric import Metric
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.core.rounding import Options, deal
from fastpop.kernels.core.trees import grow, nearest
from fastpop.limits import MAX_FLOWS, require_within
from fastpop.methods.assign.arguments import Arguments
from fastpop.methods.assign.outcome import Chooser, Reference
from fastpop.methods.assign.sides import Seekers
from fastpop.methods.assign.space import Locator, Space, mean_by_zone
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
LENDERS = 3  # zones, so that the chance of one small neighbour does not decide
MOST_BORROWING = 0.5  # of the persons and of the zones. With more, the table is of another region, or spelt otherwise


class KnownFlows(Chooser):
    """A *class* is a home zone with a label of each further column. A *flow* is a class with a location.

    Seekers of a class that has no flows follow all flows of their zone, and those of a zone that has none follow the
    flows of the nearest. Their ``class_of`` is -1.
    """

    cause = Cause.UNKNOWN  # of a flow that is missed

    def __init__(self, table: Table, given: Arguments, seekers: Seekers, locator: Locator, inputs: Inputs) -> None:
        require_within(f"The number of rows in {table.name}", len(table), MAX_FLOWS)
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
        self.lenders = _lenders(table.name, seekers, sum_by_code(zone_of, len(zones), counts), listed, locator)
        self.follows_others = self.lenders[:, 0] != np.arange(len(zones))
        problem = f"{table.name} has no flows from some zones, whose persons follow those of the nearest"
        borrowers = sum_by_code(seekers.zone_of, len(zones)) * self.follows_others
        findings.warn_each(problem, "", borrowers, lambda zone: f"{borrowers[zone]:,} in {zones.describe(zone)}")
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
        findings.warn_each(problem, "", sizes * (totals == 0) * ~self.follows_others[keys[0][examples]], describe)
        unused = np.bincount(zone_codes, counts * (zone_of < 0), len(listed))
        problem = f"{table.name} has flows from a {zones.name} where none of the persons live, which are not used"
        findings.warn_each(problem, "", unused, listed.__getitem__)

    @property
    def peers(self) -> Codes:  # type: ignore[override]
        """The zones follow the classes, as further groups."""
        return np.where(self.class_of >= 0, self.class_of, int(self.classes.max()) + 1 + self.seekers.zone_of)

    def ranked_among(self) -> tuple[Codes, Codes | None]:
        return self.peers, self.seekers.zone_of

    def keep_within(self, space: Space) -> None:
        """Take a flow that is too long from the middle of its zone's homes for none. The others get its persons."""
        centres = space.homes[:0] if space.is_skim else mean_by_zone(space.homes, self.seekers)
        starts = self.zone_of[:, None].astype(np.float64) if space.is_skim else np.nan_to_num(centres[self.zone_of])
        counts = self.counts * ~np.isinf(space.metric.to(starts, self.location_of))
        has_any = np.bincount(self.classes, counts)[self.classes] > 0
        self.counts = np.where(has_any, counts, self.counts)
        self.cause = Cause.OUT_OF_REACH

    def choose(self, seed: int, in_parallel: Mapper) -> Codes:
        """Flows are in order of class, and so of zone too."""
        zones = len(self.seekers.zones)
        by_class = np.bincount(self.classes)
        lengths = np.append(np.bincount(self.zone_of, minlength=zones), 0)
        is_followed = sum_by_code(self.seekers.zone_of[self.class_of < 0], zones) > 0
        lent = lengths[self.lenders] * is_followed[:, None]
        followed = expand_runs(offsets(lengths)[self.lenders].ravel(), lent.ravel())
        options = Options(offsets(np.append(by_class, lent.sum(axis=1))), np.append(self.counts, self.counts[followed]))
        seeds = numbered_streams(seed, "flows", len(by_class) + zones)
        flow_of = deal(self.seekers.in_order(self.peers), options, seeds)
        return self.seekers.out_of_order(recode(flow_of, np.append(self.location_of, self.location_of[followed])))

    def made(self, chosen: Codes) -> Array:
        """Count the persons of each flow afresh."""
        width = np.int64(len(self.locations))
        flows = self.classes * width + self.location_of
        made = np.zeros(len(flows), np.int32)
        for run in in_runs(len(chosen)):
            pairs = np.sort((self.class_of[run] * width + chosen[run])[(self.class_of[run] >= 0) & (chosen[run] >= 0)])
            found = flows.searchsorted(pairs).clip(max=len(flows) - 1)
            np.add.at(made, found[flows[found] == pairs], 1)
        return made

    def fit_of(self, flows: slice, made: Array) -> FitBlock:
        zones = self.seekers.zones
        pieces = [zones.text.take(self.zone_of[flows]), " to ", self.locations.text.take(self.location_of[flows])]
        pieces += [piece for codes, labels in self.categories for piece in (", ", labels.text.take(codes[flows]))]
        names = pc.binary_join_element_wise(*pieces, "")
        return FitBlock("flows", self.level, names, ["persons"], self.targets[flows, None], made[:, None], self.cause)

    def reference(self, metric: Metric, homes: Floats) -> Reference:
        """A flow starts at one home of its zone that stands for it, drawn evenly from those that it has."""
        order, starts = group_rows(self.seekers.zone_of, len(self.seekers.zones))
        sizes = np.maximum(np.diff(starts), 1)[self.zone_of]
        starting = order.take(starts[self.zone_of] + np.arange(len(sizes)) % sizes, mode="clip")
        return Reference("the flows", metric.to(homes[starting], self.location_of), self.targets)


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


def _lenders(name: str, seekers: Seekers, totals: Array, listed: Labels, locator: Locator) -> Codes:
    """Return (zones, LENDERS): those whose flows each follows, or -1. One that has flows follows its own."""
    zones = seekers.zones
    lenders = np.full((len(zones), LENDERS), -1, np.int32)
    lenders[:, 0] = np.arange(len(zones))
    lacking = sum_by_code(seekers.zone_of, len(zones)) * (totals == 0)
    advice = f"Add some, or leave its persons out with who. The table's zones are spelt like {listed[0]}."
    share = min(lacking.sum() / max(seekers.count, 1), np.mean(lacking > 0))
    if 0 < share <= MOST_BORROWING:
        centres = locator.zone_centres()
        advice = f"To have it follow the nearest zones' flows, give the persons coordinates, or give zones. {advice}"
        if centres is not None and len(known := np.flatnonzero((totals > 0) & ~np.isnan(centres[:, 0]))):
            borrowers = np.flatnonzero((lacking > 0) & ~np.isnan(centres[:, 0]))
            lenders[borrowers] = recode(nearest(grow(centres[known]), centres[borrowers], LENDERS)[0], known)
            lacking[borrowers] = 0
    problem = f"{name} has no flows from a {zones.name}"
    refuse_each(problem, advice, lacking, lambda zone: f"{zones[zone]}, with {lacking[zone]:,} persons")
    return lenders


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
