"""PopulationSim's further tables: summaries, weights, and its inputs as it holds them."""

import base64
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Ints, run_starts
from fastpop.errors import require_choice
from fastpop.interop.populationsim.outputs import COPIES, EXPANDED, listed_tables, weight_columns
from fastpop.interop.populationsim.sources import originals
from fastpop.interop.populationsim.translating import Translation
from fastpop.methods.fit_weights.method import Weighting
from fastpop.methods.job import Ids, Part
from fastpop.methods.synthesize.inputs.model import SampleExcerpt
from fastpop.methods.synthesize.inputs.sample import ByRow, Excerpt
from fastpop.methods.synthesize.results.causes import Carry
from fastpop.methods.synthesize.running.areas import Extent
from fastpop.methods.synthesize.running.synthesis import Picked, Synthesis
from fastpop.tables.geography.zones import Geography, Level
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.shaping.links import link_persons
from fastpop.tables.table import Table

INSIDES = ("incidence_table", "household_groups", "slice_crosswalk", "checkpoints")  # mirror its solver
BALANCED = "balanced_weight"
PRELIMINARY = "preliminary_balanced_weight"

TABLE_PREFIX = "populationsim_"  # keeps its tables' names apart from the method's own


class ZoneWeights(NamedTuple):
    """The weight of a sample household in a zone."""

    zones: Array
    rows: Array
    weights: Array


class Catalogue:
    """Knows every table by name, and makes those that are asked for from the weights by finest zone."""

    def __init__(self, translation: Translation, geography: Geography, balance: Callable[[], ZoneWeights]) -> None:
        self.settings = translation.settings
        self.spec = translation.spec
        self.sources = translation.sources
        self.geography = geography
        self.whole = not self.settings.NO_INTEGERIZATION_EVER
        self.key = self.settings.household_id_col
        self.sample = self.sources["households"].table
        self._balance = balance
        self._finest: dict[str, ZoneWeights] = {}

    def makers(self) -> dict[str, Callable[[], pd.DataFrame]]:
        settings = self.settings
        seed, *below = settings.levels
        top = settings.geographies[0]
        makers: dict[str, Callable[[], pd.DataFrame]] = {name: partial(self._input, name) for name in self.sources}
        makers |= {"crosswalk": self._crosswalk, "control_spec": self.spec.table.frame.copy, EXPANDED: self._expanded}
        makers |= {f"{level}_controls": partial(self._controls, level) for level in settings.geographies}
        makers |= {f"{seed}_weights": self._seed_weights, "summary_hh_weights": self._household_weights}
        makers |= {
            f"summary_{top}_{self._zones(top)[zone]}": partial(self._top_summary, zone) for zone in self._filled(top)
        }
        for level in below:
            makers[f"{level}_weights"] = partial(self._weights, level)
            if self.whole:
                makers[f"{level}_weights_sparse"] = partial(self._weights, level, sparse=True)
            if level in settings.trace_geography:
                makers[f"trace_{level}_weights"] = partial(self._weights, level, traced=True)
            makers[f"summary_{level}_aggregate"] = self._aggregate
            makers[f"summary_{level}"] = partial(self._summary, level)
            for above in settings.geographies[: settings.geographies.index(seed) + 1]:
                makers[f"summary_{level}_{above}"] = partial(self._summary, above)
        return makers

    def make(self, names: Iterable[str], copies: ZoneWeights | None) -> dict[str, pd.DataFrame]:
        self._finest = self._finest | ({COPIES: copies} if copies else {})
        makers = self.makers()
        decodes = listed_tables(self.settings) or {}
        return {name: self._decoded(name, makers[name](), decodes.get(name, {})) for name in names}

    def _decoded(self, name: str, frame: pd.DataFrame, columns: Mapping[str, str]) -> pd.DataFrame:
        for column, instruction in columns.items() if self.settings.recode_pipeline_columns else ():
            table, _, key = instruction.rpartition("|")[2].strip().rpartition(".")
            require_choice(f"output_tables, {name}, decode_columns", table or name, self.sources)
            values = originals(self.sources[table or name], key).to_numpy()
            codes = Table(frame, name).column(column).to_numpy(np.int64)
            frame = frame.assign(**{column: np.where(codes < 0, codes, values[codes])})
            frame = frame.drop(columns=f"_original_{key}", errors="ignore") if table in ("", name) else frame
        return frame

    def _level(self, level: str) -> int:
        return self.geography.levels.index(level)

    def _zones(self, level: str) -> Level:
        return self.geography.zones[self._level(level)]

    def _ids(self, level: str, zones: Array, within: str | None = None) -> Array:
        """Return the identifiers of some zones, or of those of ``level`` that hold zones of the level ``within``."""
        if within is not None:
            zones = self.geography.above(self._level(within), self._level(level))[zones]
        return np.asarray(self._zones(level).values.to_numpy(zero_copy_only=False)[zones])

    @cached_property
    def _stated(self) -> dict[str, tuple[Array, Array]]:
        """For each target, the zones of its table's rows and their values."""
        tables = {target.level: self.sources[f"{target.level}_control_data"].table for target in self.spec.targets}
        zones = {level: self._zones(level).locate(table) for level, table in tables.items()}
        stated = {}
        for target in self.spec.targets:
            table = tables[target.level]
            kind = np.int64 if table.column(target.field).dtype.kind in "iu" else np.float64
            stated[target.name] = zones[target.level], np.nan_to_num(table.numbers(target.field)).astype(kind)
        return stated

    def _targets(self, level: str) -> pd.DataFrame:
        """Return, by zone, the targets of a level and of those within it."""
        columns = {}
        for target in self.spec.targets:
            if self._level(target.level) >= self._level(level):
                above = self.geography.above(self._level(target.level), self._level(level))
                zones, values = self._stated[target.name]
                columns[target.name] = np.bincount(above[zones], values).astype(values.dtype)
        return pd.DataFrame(columns, pd.RangeIndex(len(self._zones(level))))

    def _listed_targets(self, level: str) -> pd.DataFrame:
        """The seed level also lists each target above it, shared among the seed zones as their results are."""
        targets = self._targets(level)
        if level != self.settings.seed_geography:
            return targets
        for target in self.spec.targets:
            if target.name not in targets:
                above = self.geography.above(self._level(level), self._level(target.level))
                results = self._results(level, self._kinds[-1], [target.name])[target.name].to_numpy()
                totals = np.bincount(above, results)[above]
                shares = np.divide(results, totals, out=1 / np.bincount(above)[above], where=totals > 0)
                zones, values = self._stated[target.name]
                stated = np.bincount(zones, values)[above]
                targets[target.name] = np.rint(shares * stated).astype(np.int64)
        return targets[[target.name for target in self.spec.targets]]

    def _filled(self, level: str) -> Array:
        totals = self._targets(level).get(self.settings.total_hh_control)
        return np.arange(len(self._zones(level))) if totals is None else np.flatnonzero(totals > 0)

    @cached_property
    def _incidence(self) -> dict[str, Array]:
        household_of = link_persons(self.sample, self.sources["persons"].table, self.key)
        return {
            target.name: target.counts
            if target.unit == "households"
            else np.bincount(household_of, target.counts, len(self.sample))
            for target in self.spec.targets
        }

    def _entries(self, kind: str) -> ZoneWeights:
        if kind not in self._finest:
            self._finest[kind] = self._balance()
        return self._finest[kind]

    def _above(self, level: str, entries: ZoneWeights) -> Array:
        return np.asarray(self.geography.above(len(self.geography.levels) - 1, self._level(level))[entries.zones])

    def _results(self, level: str, kind: str, names: Iterable[str]) -> pd.DataFrame:
        entries = self._entries(kind)
        zones = self._above(level, entries)
        count = len(self._zones(level))
        results = pd.DataFrame(
            {name: np.bincount(zones, self._incidence[name][entries.rows] * entries.weights, count) for name in names}
        )
        return results.astype(np.int64) if kind == COPIES and (results % 1 == 0).all(axis=None) else results

    def _summary(self, level: str) -> pd.DataFrame:
        zones = self._filled(level)
        targets = self._listed_targets(level)
        targets = targets.astype(np.result_type(*targets.dtypes))
        results = self._results(level, self._kinds[-1], targets.columns)
        sides = targets.add_suffix("_control"), results.add_suffix("_result"), (results - targets).add_suffix("_diff")
        front = pd.DataFrame({"geography": level, "id": self._ids(level, zones)}, zones)
        return pd.concat([front, *(side.iloc[zones] for side in sides)], axis=1)

    def _top_summary(self, zone: int) -> pd.DataFrame:
        top = self.settings.geographies[0]
        targets = self._targets(top).iloc[zone]
        results = {kind: self._results(top, kind, targets.index).iloc[zone] for kind in self._kinds}
        columns = {"control_value": targets, f"{top}_{PRELIMINARY}": results[BALANCED]}
        columns |= {f"{level}_{kind}": results[kind] for level in (top, *self.settings.levels[1:]) for kind in results}
        return pd.DataFrame(columns).rename_axis("control_name").reset_index()

    @property
    def _kinds(self) -> list[str]:
        return [BALANCED, COPIES] if self.whole else [BALANCED]

    def _by_zone(self, level: str) -> tuple[Array, Array, dict[str, Array]]:
        """Return each zone of a level with each household that it draws on, and their weights of each kind."""
        keys = {
            kind: self._above(level, entries := self._entries(kind)) * len(self.sample) + entries.rows
            for kind in self._kinds
        }
        pairs = np.unique(keys[BALANCED])
        sums = {
            kind: np.bincount(np.searchsorted(pairs, keys[kind]), self._entries(kind).weights, len(pairs))
            for kind in keys
        }
        zones, rows = np.divmod(pairs, len(self.sample))
        return (
            zones,
            rows,
            {kind: weights.astype(np.int64) if kind == COPIES else weights for kind, weights in sums.items()},
        )

    def _column(self, name: str, rows: Array) -> Any:
        return self.sample.column(name).array.take(rows)

    def _weights(self, level: str, *, sparse: bool = False, traced: bool = False) -> pd.DataFrame:
        zones, rows, weights = self._by_zone(level)
        columns = {self.key: self._column(self.key, rows), level: self._ids(level, zones)} | weights
        frame = pd.DataFrame(
            columns | {above: self._ids(above, zones, level) for above in weight_columns(self.settings, level)}
        )
        if traced:
            return frame[zones == self._zones(level).find(Labels.of([self.settings.trace_geography[level]]))[0]]
        return frame[frame[COPIES] > 0] if sparse else frame

    def _seed_weights(self) -> pd.DataFrame:
        """There is no preliminary fit, so that column repeats the final one."""
        seed = self.settings.seed_geography
        zones, rows, weights = self._by_zone(seed)
        ids = self._column(self.key, rows)
        columns = {self.key: ids, seed: self._ids(seed, zones), PRELIMINARY: weights[BALANCED]}
        columns |= {"sample_weight": self._column(self.settings.household_weight_col, rows), f"{self.key}.1": ids}
        return pd.DataFrame(columns | weights)

    def _household_weights(self) -> pd.DataFrame:
        weights = self._seed_weights()
        columns = {f"{level}_{kind}": weights[kind] for level in self.settings.levels for kind in self._kinds}
        return weights[[self.key]].assign(**columns)

    def _aggregate(self) -> pd.DataFrame:
        seed = self.settings.seed_geography
        weights = self._seed_weights()
        columns = {f"{seed}_{kind}": weights[kind] for kind in (PRELIMINARY, *self._kinds)}
        return weights[[self.key, seed, *self._kinds, "sample_weight"]].assign(**columns)

    def _expanded(self) -> pd.DataFrame:
        if not self.whole:
            return pd.DataFrame({self.key: []})
        copies = self._entries(COPIES)
        zones, rows, counts = (np.repeat(copy, copies.weights) for copy in copies)
        columns = {level: self._ids(level, zones, self.settings.levels[-1]) for level in self.settings.levels}
        columns[self.key] = self._column(self.key, rows)
        return pd.DataFrame(columns if self.settings.GROUP_BY_INCIDENCE_SIGNATURE else columns | {COPIES: counts})

    def _controls(self, level: str) -> pd.DataFrame:
        zones = self._filled(level)
        return pd.concat(
            [pd.DataFrame({level: self._ids(level, zones)}, zones), self._listed_targets(level).iloc[zones]], axis=1
        )

    def _crosswalk(self) -> pd.DataFrame:
        finest = self.settings.levels[-1]
        return pd.DataFrame(
            {level: self._ids(level, self._filled(finest), finest) for level in self.settings.geographies}
        )

    def _input(self, name: str) -> pd.DataFrame:
        return self.sources[name].table.frame


class Listing(NamedTuple):
    catalogue: Catalogue | None  # which holds the whole sample, and so stays with the run itself
    names: list[str]
    kept: dict[str, pd.DataFrame]  # the tables of an earlier run that a repopulation does not make again

    def names_alone(self) -> "Listing":
        return Listing(None, self.names, {})

    def add_to(self, part: Part, copies: ZoneWeights | None) -> Part:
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
        copies = ZoneWeights(*np.divmod(keys[starts[:-1]], self.columns.rows), weights=np.diff(starts))  # type: ignore[misc]
        return self.listing.add_to(super().finish(carries), copies)
