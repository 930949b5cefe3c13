"""What synthesis and weighting have in common: pieces are solved in runs, and each run's rows are decoded in areas."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Floats, Seeds, offsets, pack_runs, run_starts, sum_runs
from fastpop.limits import MAX_COPIED_ROWS, require_within
from fastpop.methods.job import AREA_ROWS, Assignment, Ids, Job, Mapper, Part, Solved
from fastpop.methods.synthesize.crossing.copying import Brief, WeightedRun
from fastpop.methods.synthesize.crossing.settling import Settled, settle
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.model import Model, SampleExcerpt, bootstrapped
from fastpop.methods.synthesize.inputs.options import Bounds
from fastpop.methods.synthesize.partition.pieces import cut
from fastpop.methods.synthesize.partition.quotas import Need, find_need, find_quotas
from fastpop.methods.synthesize.results.causes import FLOOR, Carry, FitReport, SolvedSubzones
from fastpop.methods.synthesize.results.crossed import diagnose_pieces, report_crossed
from fastpop.methods.synthesize.results.usage import Extent
from fastpop.methods.synthesize.solve.piece import Diagnosis, solve_piece
from fastpop.tables.counting.counts import round_in_order
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.encoding import draw_start, streams
from fastpop.tables.output import repeat_zones

Item = TypeVar("Item")
Result = TypeVar("Result")
Rows = TypeVar("Rows")  # what an area's tables are made from
WHOLE_AREAS = 4  # a run of pieces with fewer areas' worth of rows than this stays one area
# Each area has its files and its tally, which cost as much as thousands of rows. So a large region has larger areas.
ENOUGH_AREAS = 64  # to keep many workers busy
MOST_LOAD = 3.5  # in areas' worth of rows or of work, which keeps such a run of pieces one area


class Weighed(NamedTuple):
    """One piece's weights, or whole copies."""

    subsample: int
    subzones: slice
    weights: Array  # (subzones, classes)
    bounds: Bounds | None  # by row


class AreaRows(NamedTuple, Generic[Rows]):
    """What an area is decoded from. The first area of an assignment reports on all."""

    extent: Extent
    rows: Rows
    report: Part


class AreaExcerpt(NamedTuple):
    of_model: SampleExcerpt
    attributes: dict[str, object]


class Areas(Job, Generic[Rows]):
    """Attributes
    ----------
    sizes : of the leaves, as this population has them.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.geography = model.geography
        self.sizes: Array = model.sizes
        self.first_leaves = self.geography.starts[model.subzone_level]
        rows = sum_runs(self.rows_by_leaf(slice(0, len(self.sizes))), self.first_leaves)
        require_within(f"The largest {self.geography.levels[model.subzone_level]}", rows.max(), MAX_COPIED_ROWS)
        self.pieces = cut(model, rows, AREA_ROWS)
        self.assignment_starts = pack_runs(
            self.pieces.loads, np.clip(self.pieces.loads.sum() / ENOUGH_AREAS, 1, MOST_LOAD)
        )
        worth = sum_runs(rows, self.pieces.starts[self.assignment_starts]) // AREA_ROWS
        self.area_starts = offsets(np.where(worth < WHOLE_AREAS, 1, worth))
        self.areas = int(self.area_starts[-1])
        self.subzone_hashes = self.geography.zones[model.subzone_level].hashes()
        self.shared_diagnosis: Diagnosis | None = None
        self.settled: Settled | None = None  # under crosswalks

    @abstractmethod
    def rows_by_leaf(self, leaves: slice) -> Array:
        """Return how many rows of the main table each of these leaves has."""

    @abstractmethod
    def divide(self, weighed: list[Weighed], extents: list[Extent], seed: int, report: Part) -> list[tuple[Ids, Rows]]:
        """Return, for each area of an assignment, its count of new identifiers and what ``add_rows`` needs."""

    @abstractmethod
    def add_rows(self, extent: Extent, rows: Rows, first: Ids, part: Part) -> None:
        """Add an area's tables to its part."""

    def stages(self, seed: int) -> Iterator[tuple[str, Job]]:
        """Leaves stand in the order of the geography, so every zone's size is within one of its decimal total."""
        job = copy(self)
        model = self.model
        if model.crossing is not None:  # whose sizes wait for the fit
            pass
        elif model.options.whole and model.quarters is None:
            job.sizes = round_in_order(model.sizes, draw_start(seed, "sizes"))
        elif model.options.whole and model.quarters is not None:
            quarters = round_in_order(model.quarters, draw_start(seed, QUARTERS))
            job.model = replace(model, quarters=quarters)
            job.sizes = quarters + round_in_order(model.sizes - model.quarters, draw_start(seed, "sizes"))
        yield "", job

    def bootstrapped(self, seed: int) -> Self:
        job = copy(self)
        job.model = bootstrapped(self.model, seed)
        return job

    def assign(self, seed: int, in_parallel: Mapper) -> list[Assignment]:
        pieces = self.pieces
        assignments = [
            Assignment(range(*areas), dict.fromkeys(range(*run)))
            for areas, run in zip(pairwise(self.area_starts), pairwise(self.assignment_starts), strict=True)
        ]
        if self.model.crossing is not None:
            return self._assign_crossed(assignments, seed, in_parallel)
        if not pieces.tied:
            return assignments
        needs = [need for of_run in in_parallel(_find_needs, assignments) for need in of_run]
        seeds = streams(seed, "share", self.subzone_hashes[pieces.starts[:-1]])
        quotas, self.shared_diagnosis = find_quotas(self.model, pieces, needs, self.sizes, seeds)
        return [Assignment(areas, {piece: quotas[piece] for piece in run}) for areas, run in assignments]

    def _assign_crossed(self, assignments: list[Assignment], seed: int, in_parallel: Mapper) -> list[Assignment]:
        def briefed(items: Mapping[int, Item]) -> list[Assignment]:
            briefs = [
                Assignment(areas, {piece: items[piece] for piece in run if piece in items})
                for areas, run in assignments
            ]
            return [assignment for assignment in briefs if assignment.brief]

        def over_pieces(function: Callable[[Model, slice, Item], Result], items: Mapping[int, Item]) -> list[Result]:
            return list(chain.from_iterable(in_parallel(partial(_on_pieces, function), briefed(items))))

        runs = [self.pieces.subzones(piece, piece + 1) for piece in range(len(self.pieces.subsamples))]
        settled = settle(self.model, runs, over_pieces, seed, [self.streams(seed, "round", run) for run in runs])
        self.shared_diagnosis = diagnose_pieces(settled, self.pieces.starts[:-1])
        briefs = dict(enumerate(settled.briefs))
        self.sizes = self._with_sizes(briefs)
        self.settled = settled
        return briefed(briefs)

    def _with_sizes(self, briefs: Mapping[int, Brief]) -> Array:
        """Return the sizes, with those of some pieces as they were settled under crosswalks."""
        if not self.model.options.whole:
            return self.sizes
        sizes = self.sizes.astype(np.int64)
        for piece, brief in briefs.items():
            sizes[self.pieces.subzones(piece, piece + 1)] = brief.sizes
        return sizes

    def common_part(self) -> Self:
        """A sample that all zones draw on is sent once, and not with each area."""
        return self if self.model.sample_level is None else self.with_excerpt(self._excerpt([]))

    def excerpt(self, area: int) -> AreaExcerpt | None:
        if self.model.sample_level is None:
            return None
        assignment = int(np.searchsorted(self.area_starts, area, "right")) - 1
        first, end = self.assignment_starts[assignment : assignment + 2]
        return self._excerpt(self.pieces.subsamples[first:end].tolist())

    def _excerpt(self, subsamples: list[int]) -> AreaExcerpt:
        of_model = self.model.excerpt(subsamples)
        return AreaExcerpt(of_model, self.excerpt_rows(of_model))

    @abstractmethod
    def excerpt_rows(self, of_model: SampleExcerpt) -> dict[str, object]:
        """Return the job's attributes that are as long as the sample, cut down to some subsamples."""

    def with_excerpt(self, excerpt: AreaExcerpt | None) -> Self:
        job = copy(self)
        if excerpt is not None:
            job.model = self.model.with_excerpt(excerpt.of_model)
            vars(job).update(excerpt.attributes)
        return job

    def streams(self, seed: int, stage: str, subzones: slice) -> Seeds:
        return streams(seed, stage, self.subzone_hashes[subzones])

    def solve_assignment(self, assignment: Assignment, seed: int) -> list[Solved]:
        model = self.model
        sizes = self.sizes if model.crossing is None else self._with_sizes(assignment.brief)
        weighed = []
        solutions = []
        on_border = []
        for piece, brief in assignment.brief.items():
            subzones = self.pieces.subzones(piece, piece + 1)
            subsample = int(self.pieces.subsamples[piece])
            seeds = self.streams(seed, "round", subzones)
            bounds = model.bounds[subsample]
            if model.crossing is None:
                solution = solve_piece(model, subzones, self.pieces.shared_tiers, sizes, brief, seeds)
                bounds = (brief and brief.bounds) or bounds
            else:
                solution = WeightedRun(model, subzones, brief).solution(self.pieces.shared_tiers, seeds)
                on_border.append(brief.state.layout.sums(solution.subzone_results).tolist())
            weighed.append(Weighed(subsample, subzones, solution.weights, bounds))
            solutions.append(solution)
        subzones = slice(weighed[0].subzones.start, weighed[-1].subzones.stop)
        leaves = slice(int(self.first_leaves[subzones.start]), int(self.first_leaves[subzones.stop]))
        diagnosis = Diagnosis(*map(np.concatenate, zip(*(solution.diagnosis for solution in solutions), strict=True)))
        solved = SolvedSubzones(
            self.first_leaves[subzones], np.vstack([solution.subzone_results for solution in solutions]), diagnosis
        )
        report = self._report(leaves, sizes, solved)
        report.carry["border"] = on_border
        shared = self._shared_categories()
        report.carry["results"] = [
            solution.subzone_results[:, :shared].sum(axis=0).tolist() for solution in solutions if shared
        ]

        rows = self.rows_by_leaf(leaves)
        are_settled_late = model.options.free_sizes or model.quarters_level is not None or model.crossing is not None
        if model.options.whole and are_settled_late:
            rows = np.concatenate([piece.weights.sum(axis=1) for piece in weighed])
        extents = list(self._extents(leaves, rows, len(assignment.areas)))
        divided = self.divide(weighed, extents, seed, report)
        return [
            Solved(new, AreaRows(extent, rows, Part() if i else report))
            for i, (extent, (new, rows)) in enumerate(zip(extents, divided, strict=True))
        ]

    def _shared_categories(self) -> int:
        shared = [control for control in self.model.fitted if control.level < self.pieces.level]
        return int(shared[-1].columns.stop) if shared else 0

    @property
    def _has_quotas(self) -> bool:
        return self.pieces.tied and self.model.crossing is None

    def _report(self, leaves: slice, sizes: Array, solved: SolvedSubzones) -> Part:
        """Report on the zones that are not cut, and carry their misses to the level above."""
        level = self.pieces.level
        report = FitReport(self.model, sizes, leaves, range(level, self.model.leaf_level + 1), self._has_quotas)
        part = report.part(solved)
        zones = report.zones[level]
        part.floor = float(report.misses[level][:, FLOOR].sum())
        part.carry = {"misses": report.misses[level].sum(axis=0, keepdims=True).tolist(), "first": 0}
        if level > 0:
            above = self.geography.above(level, level - 1, zones.start, zones.stop)
            misses = sum_runs(report.misses[level], run_starts(above))
            part.carry = {"misses": misses.tolist(), "first": int(above[0])}
        return part

    def _extents(self, leaves: slice, rows: Array, areas: int) -> Iterator[Extent]:
        """Cut the rows of some leaves into about equal areas, between two leaves wherever that is near enough."""
        starts = offsets(rows)
        if areas == 1:
            yield Extent(slice(0, int(starts[-1])), leaves, np.diff(starts))
            return
        cuts = np.arange(areas + 1) * starts[-1] // areas
        following = starts[np.searchsorted(starts, cuts)]
        cuts = np.where(following - cuts < starts[-1] / areas / 2, following, cuts).tolist()
        for first, end in zip(cuts, cuts[1:], strict=False):
            first_leaf = int(np.searchsorted(starts, first, "right")) - 1
            end_leaf = int(np.searchsorted(starts, end))
            counts = np.diff(starts[first_leaf : end_leaf + 1].clip(first, end))
            yield Extent(slice(first, end), slice(leaves.start + first_leaf, leaves.start + end_leaf), counts)

    def decode(self, area: int, arrays: AreaRows[Rows], first: Ids) -> Part:
        part = copy(arrays.report)
        part.tables = {}
        self.add_rows(arrays.extent, arrays.rows, first, part)
        part.tables |= arrays.report.tables
        return part

    def count_held_out(self, extent: Extent, rows: Array, weights: Floats | None, part: Part) -> None:
        """Carry what an area's sample rows add to the controls that are only for validation."""
        counts = [control.count(extent.leaf_of_rows(), rows, weights) for control in self.model.held_out]
        part.carry = (part.carry or {}) | {"held_out": counts}

    def levels(self, columns: Sequence[str]) -> list[Level]:
        crosswalks = self.model.crossing.crosswalks if self.model.crossing else []
        return [
            *(crossed.overlaps.zones for crossed in crosswalks),
            *self.geography.zones[: self.model.finest_level + 1],
        ]

    def finish(self, carries: list[Carry]) -> Part:
        reports = reports_among(carries)
        part = self._report_across(reports)
        if self.settled is not None:
            nested_floor = sum(misses[FLOOR] for carry in reports for misses in carry["misses"])
            report_crossed(
                self.settled, [results for carry in reports for results in carry["border"]], nested_floor, part
            )
        for i, control in enumerate(self.model.held_out):
            part.fit.append(control.block([carry["held_out"][i] for carry in carries], self.model.has_margins))
        return part

    def _report_across(self, carries: list[Carry]) -> Part:
        """Report on the zones that are cut into pieces."""
        level = self.pieces.level
        below = np.zeros((len(self.geography.zones[level - 1]) if level else 1, 2))
        for carry in carries:
            below[carry["first"] : carry["first"] + len(carry["misses"])] += carry["misses"]
        part = Part()
        misses = below
        if level > 0:
            solved = None
            if self.shared_diagnosis and self.pieces.tied:
                results = np.array([row for carry in carries for row in carry["results"]])
                solved = SolvedSubzones(self.first_leaves[self.pieces.starts[:-1]], results, self.shared_diagnosis)
            report = FitReport(self.model, self.sizes, slice(0, len(self.sizes)), range(level), self._has_quotas)
            part = report.part(solved, below)
            misses = report.misses[0]
        part.floor = max(float(misses[:, FLOOR].sum() - below[:, FLOOR].sum()), 0.0)
        return part

    def zone_columns(self, leaves: slice, counts: Array) -> dict[str, pa.Array]:
        """Return the zone columns of a table with these numbers of rows for some leaves."""
        columns = {}
        for name in self.geography.columns:
            level = self.geography.levels.index(name)
            zones = self.geography.above(self.model.leaf_level, level, leaves.start, leaves.stop)
            columns[name] = repeat_zones(
                self.geography.zones[level].values[zones[0] : zones[-1] + 1], zones - zones[0], counts
            )
        crossing = self.model.crossing
        for i, crossed in enumerate(crossing.crosswalks if crossing else []):
            assert crossing
            touched, zones = np.unique(crossing.zone_of(i, leaves), return_inverse=True)
            columns[crossed.overlaps.zones.name] = repeat_zones(
                crossed.overlaps.zones.values.take(touched), zones, counts
            )
        return columns


def reports_among(carries: list[Carry]) -> list[Carry]:
    """Return those of each assignment's first area."""
    return [carry for carry in carries if carry and "misses" in carry]


def _find_needs(job: Areas[Rows], assignment: Assignment) -> list[Need]:
    return [find_need(job.model, job.pieces, piece, job.sizes) for piece in assignment.brief]


def _on_pieces(
    function: Callable[[Model, slice, Item], Result], job: Areas[Rows], assignment: Assignment
) -> list[Result]:
    return [
        function(job.model, job.pieces.subzones(piece, piece + 1), item) for piece, item in assignment.brief.items()
    ]
