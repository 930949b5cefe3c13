"""Synthesis and weighting that also make PopulationSim's tables."""

import base64
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Ints, run_starts
from fastpop.interop.populationsim.outputs import COPIES
from fastpop.interop.populationsim.tables import Catalogue, Entries
from fastpop.methods.fit_weights.weights import Weighting
from fastpop.methods.job import Ids, Part
from fastpop.methods.synthesize.inputs.excerpts import ByRow, Excerpt
from fastpop.methods.synthesize.inputs.model import SampleExcerpt
from fastpop.methods.synthesize.results.areas import Extent
from fastpop.methods.synthesize.results.carry import Carry
from fastpop.methods.synthesize.results.synthesis import Picked, Synthesis

TABLE_PREFIX = "populationsim_"  # keeps its tables' names apart from the method's own


class Listing(NamedTuple):
    catalogue: Catalogue | None  # which holds the whole sample, and so stays with the run itself
    names: list[str]
    kept: dict[str, pd.DataFrame]  # the tables of an earlier run that a repopulation does not make again

    def names_alone(self) -> "Listing":
        return Listing(None, self.names, {})

    def add_to(self, part: Part, copies: Entries | None) -> Part:
        assert self.catalogue
        tables = self.kept | self.catalogue.make(self.names, copies)
        part.tables |= {TABLE_PREFIX + name: frame.reset_index(drop=True) for name, frame in tables.items()}
        return part


class ListedWeighting(Weighting):
    listing: Listing

    def excerpt_rows(self, of_model: SampleExcerpt) -> dict[str, object]:
        return super().excerpt_rows(of_model) | {"listing": self.listing.names_alone()}

    def finish(self, carries: list[Carry]) -> Part:
        return self.listing.add_to(super().finish(carries), None)


class ListedSynthesis(Synthesis):
    """A zone's households stand in the order of their sample identifiers, each with its number of copies."""

    counts = (COPIES,)
    listing: Listing
    ranks: ByRow  # of the sample's identifiers

    def excerpt_rows(self, of_model: SampleExcerpt) -> dict[str, object]:
        ranks = Excerpt(self.ranks, of_model.rows)
        return super().excerpt_rows(of_model) | {"ranks": ranks, "listing": self.listing.names_alone()}

    def arrange(self, picks: Codes, offered: Codes, extents: list[Extent]) -> list[Ints]:
        leaves = np.concatenate([extent.leaf_of_rows() for extent in extents])
        by_rank = np.argsort(self.ranks.take(offered), kind="stable")
        keys = np.sort(leaves * len(offered) + np.argsort(by_rank)[picks])
        picks[:] = by_rank[keys % len(offered)]
        copies = np.diff(run_starts(keys)) if len(keys) else keys
        return [np.repeat(copies, copies)]

    def add_rows(self, extent: Extent, rows: Picked, first: Ids, part: Part) -> None:
        super().add_rows(extent, rows, first, part)
        if self.listing.names:  # a receipt is JSON, so the households' zones and sample rows travel as text
            keys = extent.leaf_of_rows() * self.columns.rows + rows.offered[rows.picks]
            part.carry = (part.carry or {}) | {"listed": base64.b64encode(keys.astype("<i8").tobytes()).decode()}

    def finish(self, carries: list[Carry]) -> Part:
        if not self.listing.names:
            return self.listing.add_to(super().finish(carries), None)
        keys = np.concatenate([np.frombuffer(base64.b64decode(carry["listed"]), "<i8") for carry in carries])
        starts = run_starts(keys) if len(keys) else np.zeros(1, np.int64)
        copies = Entries(*np.divmod(keys[starts[:-1]], self.columns.rows), weights=np.diff(starts))  # type: ignore[misc]
        return self.listing.add_to(super().finish(carries), copies)
