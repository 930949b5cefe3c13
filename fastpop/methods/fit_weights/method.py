"""The arguments of fit_weights, and its fractional weights of sample rows as a long table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, Floats, Ints, offsets
from fastpop.kernels.integerize.spread import share_rows
from fastpop.methods.job import Ids, Part
from fastpop.methods.synthesize.arguments import SampleArguments
from fastpop.methods.synthesize.inputs.control import QUARTERS
from fastpop.methods.synthesize.inputs.model import Model, SampleExcerpt
from fastpop.methods.synthesize.inputs.sample import ByRow, Excerpt
from fastpop.methods.synthesize.loading import load
from fastpop.methods.synthesize.reconcile.steps import reconcile
from fastpop.methods.synthesize.results.usage import Extent, Usage, report_thin, report_usage
from fastpop.methods.synthesize.running.areas import Areas, Weighed
from fastpop.tables.inputs import Inputs
from fastpop.tables.output import gather, source_columns, unshared

Arguments = SampleArguments


class Sheet(NamedTuple):
    """One piece's weights: for each of its leaves that has anybody, its subsample's rows in the sample's order."""

    rows: Codes
    classes: Codes  # (rows)
    row_shares: Floats  # (rows) of the class's weight
    weights: Floats  # (subzones, classes)
    subzones: Ints  # (leaves)
    leaf_shares: Floats  # (leaves) of the subzone's weight

    def take(self, first: int, end: int) -> tuple[Codes, Floats]:
        """Return the sample rows and weights of a run of the table's rows."""
        width = len(self.rows)
        leaves = slice(first // width, -(-end // width))
        cut = slice(first - leaves.start * width, end - leaves.start * width)
        rows = cut if leaves.stop - leaves.start == 1 else slice(None)
        by_class = self.weights[self.subzones[leaves]] * self.leaf_shares[leaves, None]
        weights = (by_class.take(self.classes[rows], axis=1) * self.row_shares[rows]).ravel()
        if rows is cut:
            return self.rows[cut], weights
        return np.tile(self.rows, len(by_class))[cut], weights[cut]


Runs = list[tuple[Sheet, int, int]]  # of an area: each sheet, with the first of its rows and their end


class Weighting(Areas[Runs]):
    def __init__(self, model: Model, identifiers: Mapping[str, ByRow]) -> None:
        self.subsample_rows = np.array([len(subsample.rows) for subsample in model.subsamples.values()])[
            model.subsample_of(model.leaf_level)
        ]
        super().__init__(model)
        self.identifiers = identifiers

    def excerpt_rows(self, of_model: SampleExcerpt) -> dict[str, object]:
        return {"identifiers": {name: Excerpt(values, of_model.rows) for name, values in self.identifiers.items()}}

    def rows_by_leaf(self, leaves: slice) -> Array:
        return np.asarray((self.sizes[leaves] > 0) * self.subsample_rows[leaves])

    def divide(self, weighed: list[Weighed], extents: list[Extent], seed: int, report: Part) -> list[tuple[Ids, Runs]]:
        """Each area gets the runs of sheets that it is made of."""
        sheets = [self._sheet(piece) for piece in weighed]
        self._note_usage(weighed, sheets, report)
        starts = offsets([len(sheet.rows) * len(sheet.subzones) for sheet in sheets])
        divided = []
        for extent in extents:
            ends = (starts.clip(extent.rows.start, extent.rows.stop)).tolist()
            runs = zip(sheets, starts.tolist(), ends, ends[1:], strict=False)
            divided.append((Ids(), [(sheet, a - start, b - start) for sheet, start, a, b in runs if a < b]))
        return divided

    def _note_usage(self, weighed: list[Weighed], sheets: list[Sheet], report: Part) -> None:
        figures = []
        for piece, sheet in zip(weighed, sheets, strict=True):
            classes = sheet.weights.shape[1]
            used = np.bincount(sheet.classes, sheet.row_shares > 0, classes)
            squares = np.bincount(sheet.classes, sheet.row_shares**2, classes)
            subsample = self.model.subsamples[piece.subsample]
            borrowed = np.bincount(
                sheet.classes, sheet.row_shares * subsample.is_borrowed[subsample.sample_order()], classes
            )
            by_share = np.argsort(-sheet.row_shares, kind="stable")
            heaviest = by_share[np.unique(sheet.classes[by_share], return_index=True)[1]]  # of each class
            zones = np.flatnonzero(sheet.weights.any(axis=1))
            weights = sheet.weights[zones]
            top = weights * sheet.row_shares[heaviest]
            figures.append(
                Usage(
                    zones=piece.subzones.start + zones,
                    sizes=weights.sum(axis=1),
                    borrowed=(weights * borrowed).sum(axis=1),
                    used=((weights > 0) * used).sum(axis=1).astype(np.int64),
                    effective=weights.sum(axis=1) ** 2 / (weights**2 * squares).sum(axis=1),
                    top_rows=sheet.rows[heaviest[top.argmax(axis=1)]][:, None],
                    top_weights=top.max(axis=1)[:, None],
                )
            )
        usage = Usage(*map(np.concatenate, zip(*figures, strict=True)))
        report_usage(self.model, self.model.subzone_level, usage, report)
        report_thin(self.model, self.model.subzone_level, usage, report)

    def _sheet(self, piece: Weighed) -> Sheet:
        subsample = self.model.subsamples[piece.subsample]
        lengths = np.diff(self.model.subsamples[piece.subsample].starts)
        shares = subsample.weights / np.repeat(subsample.priors, lengths)
        if piece.bounds and self.model.options.expansion:  # other bounds are in proportion to the weights
            share_rows(subsample.class_rows(piece.bounds), piece.weights.sum(axis=0), shares)
        order = subsample.sample_order()
        starts = self.first_leaves[piece.subzones.start : piece.subzones.stop + 1]
        sizes = self.sizes[starts[0] : starts[-1]]
        subzones = np.repeat(np.arange(len(piece.weights)), np.diff(starts))
        leaf_shares = sizes[sizes > 0] / np.bincount(subzones, sizes)[subzones[sizes > 0]]
        classes = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        return Sheet(
            subsample.rows[order], classes[order], shares[order], piece.weights, subzones[sizes > 0], leaf_shares
        )

    def add_rows(self, extent: Extent, rows: Runs, first: Ids, part: Part) -> None:
        taken = [sheet.take(start, end) for sheet, start, end in rows]
        sample_rows = np.concatenate([np.empty(0, np.int64), *(taken_rows for taken_rows, _ in taken)])
        weights = np.concatenate([np.empty(0), *(taken_weights for _, taken_weights in taken)])
        if self.model.held_out:
            self.count_held_out(extent, sample_rows, weights, part)
        names = {}
        if self.identifiers:
            positions, offered = pd.factorize(sample_rows)
            names = {name: gather(values.take(offered), positions) for name, values in self.identifiers.items()}
        part.sample_rows = self.model.sample_rows
        places = self.zone_columns(extent.leaves, extent.counts)
        part.tables["weights"] = pa.table(places | {"sample_row": sample_rows} | names | {"weight": weights})


def prepare(given: Arguments, inputs: Inputs) -> Weighting:
    loaded = load(inputs, given, given.options(rounding=None, refine=True))
    model, sample = reconcile(loaded, inputs.findings), loaded.sample
    named = sample.rows.column(given.household_id).to_frame() if given.household_id else pd.DataFrame()
    marks = {} if sample.quarters is None else {QUARTERS: pa.array(sample.quarters)}
    columns = source_columns(named, [*model.zone_columns, "sample_row", "weight", *marks])
    return Weighting(model, {name: unshared(values) for name, values in columns.items()} | marks)
