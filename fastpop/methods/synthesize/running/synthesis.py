"""Whole copies of sample rows, as household and person tables."""

from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from fastpop.arrays import Array, Codes, Ints, offsets, plain, run_starts
from fastpop.kernels.integerize.spread import list_classes, list_members, spread_rows
from fastpop.limits import MAX_FORMED_ROWS, MAX_RUN_ROWS, require_within
from fastpop.methods.job import AREA_ROWS, Ids, Part
from fastpop.methods.ranges import CONTROL_COUNTS, Apartness
from fastpop.methods.synthesize.inputs.columns import Columns
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.model import Model, SampleExcerpt
from fastpop.methods.synthesize.results.causes import Carry
from fastpop.methods.synthesize.results.leaving_out import count_columns, measure_apartness
from fastpop.methods.synthesize.results.usage import Extent, Reuse, finish_usage, marked_rows, note_copies
from fastpop.methods.synthesize.running.areas import Areas, Weighed, reports_among
from fastpop.tables.output import Copies, new_ids

PROBED_ROWS = 10_000  # of a bootstrap's population, whose counts are kept: many times the categories


class Picked(NamedTuple):
    """The households of an area."""

    offered: Codes  # the sample rows that its assignment draws on
    homes: Ints  # (offered) the subsample that offers each
    picks: Codes  # (households) positions among those
    copies: Ints  # (offered)
    counts: list[Ints]  # the further columns that `arrange` gives
    classes: Codes  # (offered)


class Synthesis(Areas[Picked]):
    counts: tuple[str, ...] = ()  # the further columns that `arrange` gives

    def __init__(self, model: Model, columns: Columns) -> None:
        super().__init__(model)
        self.columns = columns
        if columns.has_members:
            self._limit_persons()
        self.reuse = Reuse(model, self.pieces.subsamples, self.assignment_starts)
        self.apartness: list[Apartness] | None = None  # measured for the first bootstrap

    def bootstrapped(self, seed: int) -> Self:
        if self.apartness is None:
            self.apartness = measure_apartness(self.model)
        return super().bootstrapped(seed)

    def _limit_persons(self) -> None:
        model = self.model
        means = np.array(
            [
                np.average(self.columns.sizes(subsample.rows), weights=subsample.weights)
                for subsample in model.subsamples.values()
            ]
        )
        require_within("The number of persons", self.sizes @ means[model.subsample_of(model.leaf_level)], MAX_RUN_ROWS)
        in_an_area = min(self.sizes.sum(), AREA_ROWS) * means.max()
        require_within(f"The number of persons in {AREA_ROWS:,} households", in_an_area, MAX_FORMED_ROWS)

    def rows_by_leaf(self, leaves: slice) -> Array:
        return self.sizes[leaves]

    def divide(
        self, weighed: list[Weighed], extents: list[Extent], seed: int, report: Part
    ) -> list[tuple[Ids, Picked]]:
        """Each area gets the sample rows on offer, and each of its households' position among them."""
        picks = np.empty(extents[-1].rows.stop, np.int32)
        done = 0
        subsamples = list(dict.fromkeys(piece.subsample for piece in weighed))
        subsample_starts = offsets([len(self.model.subsamples[subsample].rows) for subsample in subsamples])
        for piece in weighed:
            of_piece = picks[done : done + int(piece.weights.sum())]
            self._copy_rows(piece, seed, of_piece)
            of_piece += subsample_starts[piece.subsample - subsamples[0]]
            done += len(of_piece)
        offered = np.concatenate([self.model.subsamples[subsample].rows for subsample in subsamples])
        homes = np.repeat(subsamples, np.diff(subsample_starts))
        is_borrowed = np.concatenate([self.model.subsamples[subsample].is_borrowed for subsample in subsamples])
        classes = np.concatenate([self.model.subsamples[subsample].row_classes() for subsample in subsamples])
        counts = self.arrange(picks, offered, extents)
        copies = [np.bincount(picks[extent.rows], minlength=len(offered)) for extent in extents]
        self.reuse.note(subsamples, np.split(sum(copies), subsample_starts[1:-1]), report)
        note_copies(self.model, extents, marked_rows(offered, is_borrowed), picks, report)
        return [
            (
                self._new_ids(offered, copy),
                Picked(offered, homes, picks[extent.rows], copy, [count[extent.rows] for count in counts], classes),
            )
            for extent, copy in zip(extents, copies, strict=True)
        ]

    def arrange(self, picks: Codes, offered: Codes, extents: list[Extent]) -> list[Ints]:
        """A subclass may sort an assignment's households within their zones, and return their ``counts``."""
        return []

    def _copy_rows(self, piece: Weighed, seed: int, picks: Codes) -> None:
        """Fill in the position in the subsample of the row that each of a piece's households copies."""
        list_classes(plain(piece.weights, np.int64), self.streams(seed, "order", piece.subzones), picks)
        seeds = self.streams(seed, "spread", piece.subzones)
        lot_starts = offsets(piece.weights.sum(axis=1))
        lots = np.array([0, len(seeds)])
        if self.model.sample_level is None and piece.bounds is not None:  # they hold in each of the finest zones
            model = self.model
            lots = run_starts(
                model.geography.above(
                    model.subzone_level, model.finest_level, piece.subzones.start, piece.subzones.stop
                )
            )
        spread_rows(
            self.model.subsamples[piece.subsample].class_rows(piece.bounds), lot_starts[lots], seeds[lots[:-1]], picks
        )

    def _new_ids(self, rows: Codes, copies: Ints) -> Ids:
        if not self.columns.has_members:
            return Ids(**{self.columns.unit: int(copies.sum())})
        return Ids(int(copies.sum()), int(copies @ self.columns.sizes(rows)))

    def add_rows(self, extent: Extent, rows: Picked, first: Ids, part: Part) -> None:
        offered, homes, picks, copies, counts, classes = rows
        if self.apartness:
            part.tables[CONTROL_COUNTS] = self._control_counts(classes[picks], getattr(first, self.columns.unit))
        if self.model.held_out:
            self.count_held_out(extent, offered[picks], None, part)
        counted = dict(zip(self.counts, counts, strict=True))
        used = copies > 0
        copies = copies[used]
        picks = (np.cumsum(used, dtype=np.int32) - 1).take(picks)
        unit = self.columns.unit
        originals = self.columns.take(offered[used], homes[used])

        def table(of_unit: str, new: dict[str, Array], per_leaf: Array, positions: Codes) -> Copies:
            places = self.zone_columns(extent.leaves, per_leaf)
            return Copies(new | places, originals.of[of_unit], positions, self.columns.gappy(of_unit))

        if self.columns.has_quarters:
            part.group_quarters = int(copies @ originals.of[unit][QUARTERS].to_numpy(zero_copy_only=False))
        ids = {f"{unit[:-1]}_id": new_ids(getattr(first, unit), len(picks))}
        part.tables[unit] = table(unit, ids | counted, extent.counts, picks)
        part.distinct[unit] = pa.table(originals.of[unit]), copies
        if self.columns.has_members:
            household, member = np.empty((2, copies @ originals.sizes), np.int32)
            list_members(picks, offsets(originals.sizes), household, member)
            per_leaf = np.diff(np.searchsorted(household, offsets(extent.counts).astype(np.int32)))
            ids = {
                "person_id": new_ids(first.persons, len(member)),
                "household_id": household + np.int64(first.households),
            }
            ids |= {name: values[household] for name, values in counted.items()}
            part.tables["persons"] = table("persons", ids, per_leaf, member)
            part.distinct["persons"] = pa.table(originals.of["persons"]), np.repeat(copies, originals.sizes)
            part.distinct["households"] = pa.table({"size": originals.sizes}), copies

    def _control_counts(self, classes: Codes, first: int) -> pa.Table:
        """Return what every so-manieth of an area's rows adds to each category."""
        step = int(self.model.sizes.sum() // PROBED_ROWS) + 1
        probed = slice(-first % step, None, step)
        counts = self.model.incidence.amounts(classes[probed]) * self.model.incidence.units
        names = [f"{self.columns.unit[:-1]}_id", *count_columns(self.model)]
        return pa.table([new_ids(first, len(classes))[probed], *counts.T], names)

    def excerpt_rows(self, of_model: SampleExcerpt) -> dict[str, object]:
        return {"columns": self.columns.excerpt(of_model)}

    def finish(self, carries: list[Carry]) -> Part:
        part = super().finish(carries)
        part.apartness = self.apartness or []
        self.reuse.finish(reports_among(carries), part)
        finish_usage(self.model, reports_among(carries), part)
        return part
