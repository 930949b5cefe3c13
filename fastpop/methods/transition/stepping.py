"""Takes the tables from one year to the next."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, expand_runs, offsets, plain
from fastpop.errors import Findings, InputError, number
from fastpop.kernels.core.counting import group_rows
from fastpop.kernels.turnover import BinRows, Templates, Turnover, change_amounts, change_counts
from fastpop.methods.fit import Cause, FitBlock
from fastpop.methods.job import AreaByArea, FinishedYear, Ids, Job, Part, Solved, Stages
from fastpop.methods.transition.newcomers import NewcomerRules, Newcomers, compare, spare_members, warn_of_drift
from fastpop.methods.transition.totals import Bins
from fastpop.tables.counting.counts import round_in_order
from fastpop.tables.geography.zones import Level
from fastpop.tables.labels.encoding import Labels, derive_seed, draw_start, encode_sorted, streams
from fastpop.tables.output import new_ids
from fastpop.tables.shaping.links import link_persons
from fastpop.tables.table import Table

FEWEST_DONORS = 20  # where none is within a range, so that a bin is not filled with copies of one household


@dataclass(frozen=True)
class _Lender:
    households: Table
    bins: Bins
    rules: NewcomerRules
    values: dict[str, Array]  # of the marginal columns, and of those in `at_most`
    spare: dict[str, float]  # by part

    def lend(self, names: list[str], needy: Array, donors: Array) -> Iterator[tuple[Array, Array]]:
        """Narrow the donors by one column after another. Bins that ask the same share the work."""
        if not names or not len(donors):
            yield needy, donors
            return
        marginal = self.bins.marginals[names[0]]
        asked = np.column_stack([marginal.lows[needy], marginal.ends[needy]])
        ranges, range_of = np.unique(asked, axis=0, return_inverse=True)
        for position, (low, end) in enumerate(ranges.tolist()):
            narrowed = self._nearest(names[0], low, end, self._possible(names[0], low, end, donors))
            yield from self.lend(names[1:], needy[range_of.ravel() == position], narrowed)

    def _possible(self, name: str, low: float, end: float, donors: Array) -> Array:
        """Prefer those whose other counts can stay as they are, such as one worker for a bin of one person."""
        for part, whole in self.rules.at_most.items():
            if name == whole and part not in self.bins.marginals:
                fits = ~(self.values[part][donors] + self.spare[part] >= end)
            elif name == part and whole not in self.bins.marginals:
                fits = ~(self.values[whole][donors] - self.spare[part] < low)
            else:
                continue
            if fits.any() or whole in self.rules.fixed:
                donors = donors[fits]
        return donors

    def _nearest(self, name: str, low: float, end: float, donors: Array) -> Array:
        values = self.values[name][donors]
        inside = (values >= low) & (values < end)
        if inside.any() or name in self.rules.fixed:
            return np.asarray(donors[inside])
        if self.bins.marginals[name].labels is not None or len(donors) <= FEWEST_DONORS:
            return donors
        distances: Floats = np.where(values < low, low - values, values - end + 1)
        return np.asarray(donors[distances <= np.partition(distances, FEWEST_DONORS - 1)[FEWEST_DONORS - 1]])


def borrow(
    households: Table, bins: Bins, needy: Array, offered: Array, rules: NewcomerRules
) -> Iterator[tuple[Array, Array]]:
    """Yield sets of the ``needy`` bins, each with its donors among the ``offered`` households."""
    counts = [*rules.at_most.values(), *rules.at_most]
    values = {name: households.numbers(name) for name in counts}
    values |= {name: marginal.values(households, name) for name, marginal in bins.marginals.items()}

    def turn(name: str) -> tuple[bool, bool, bool, int]:
        """What makes a household goes first. A column with many values, such as the zone, says least of it."""
        ranges = len(np.unique(bins.marginals[name].lows))
        return name not in rules.fixed, name not in counts, name not in rules.lowest, ranges

    lender = _Lender(households, bins, rules, values, spare_members(households, rules))
    return lender.lend(sorted(bins.marginals, key=turn), needy, offered)


def take_rows(frame: pd.DataFrame, rows: Array, changes: dict[Any, tuple[Array, Any]]) -> pd.DataFrame:
    """Return these rows, with new values at some positions of some columns."""
    columns = {}
    for name in frame:
        column = frame[name]
        values = column.to_numpy().take(rows) if isinstance(column.dtype, np.dtype) else column.array.take(rows)
        values = _put(values, *changes[name]) if name in changes else values
        columns[name] = pd.Series(values, dtype=values.dtype, copy=False)
    return pd.DataFrame(columns, copy=False)


def _put(values: Any, positions: Array, new: Any) -> Any:
    if not len(positions):
        return values
    new = np.asarray(new)
    if isinstance(values, pd.Categorical):
        new = _like(values.categories, new)
        values = values.add_categories(pd.Index(new).dropna().unique().difference(values.categories))
    elif not pd.api.types.is_numeric_dtype(values.dtype):
        new = _like(values, new)
    elif values.dtype.kind in "iu" and new.dtype.kind == "f" and np.isnan(new).all():
        values = pd.array(values, "Int64")
    elif values.dtype.kind in "iu":
        limits = np.iinfo(getattr(values.dtype, "numpy_dtype", values.dtype))
        if new.min() < limits.min or new.max() > limits.max:
            values = values.astype(np.int64 if isinstance(values, np.ndarray) else "Int64")
    values[positions] = new if isinstance(values, np.ndarray) else pd.array(new).astype(values.dtype)
    return values


def _like(values: Any, new: Array) -> Array:
    """Write whole numbers as text, if the column holds text."""
    as_text = new.dtype.kind in "iuf" and not np.isnan(new).all() and pd.api.types.infer_dtype(values[:100]) == "string"
    return new.astype(np.int64).astype(str).astype(object) if as_text else new


def is_unplaced(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return np.asarray(~(column.to_numpy() > 0))
    codes, labels = Labels.encode(column)
    return np.asarray(np.append(labels.numbers <= 0, True)[codes])


def nowhere(column: pd.Series) -> Any:
    """Return the location of an unplaced household, as this column can hold it."""
    if not pd.api.types.is_numeric_dtype(column):
        return None
    return 0 if column.dtype.kind in "ub" else -1


@dataclass(frozen=True)
class State:
    households: Table
    persons: Table | None
    household_of: Codes | None  # by person
    highest: Ids  # of all identifiers used so far


@dataclass
class Finished(AreaByArea):
    part: Part
    reloads: tuple[str, ...] = ()
    areas: int = 1

    def solve(self, area: int, seed: int) -> Solved:
        return Solved(Ids(), None)

    def decode(self, area: int, arrays: Any, first: Ids) -> Part:
        return self.part


@dataclass(frozen=True, kw_only=True)
class Stepper:
    total: str
    accounting: str | None
    weight: str | None
    household_id: str
    person_id: str | None
    location: str | None
    rules: NewcomerRules
    compared: dict[str, Floats]  # the bands of the columns that the report shows
    further_locations: Sequence[str] = ()
    position: Sequence[str] = ()  # the columns of a home's coordinates and geometry

    def amounts(self, households: Table) -> Ints | None:
        return None if self.accounting is None else households.whole_counts(self.accounting, 10**8)

    def survey(self, households: Table, year: int, bins: Bins, findings: Findings) -> tuple[Codes, BinRows, Templates]:
        """Put the households in their bins, and find donors for each."""
        bin_of = bins.locate(households)
        count = len(bins.names)
        placed = ~is_unplaced(households.column(self.location)) if self.location else np.zeros(len(bin_of), bool)
        binned = BinRows(*group_rows(2 * bin_of + placed, 2 * count + 2))
        outside = binned.rows[binned.starts[2 * count] :]
        findings.warn_each(
            "Households that are in no bin of the control totals are kept as they are",
            "Add bins that cover them, or check for missing values.",
            np.array([len(outside)]),
            lambda _: f"{len(outside):,} in {year}, with {bins.describe_outside(households, outside)}",
        )
        return bin_of, binned, self._donors(households, year, bins, binned, findings)

    def _donors(self, households: Table, year: int, bins: Bins, binned: BinRows, findings: Findings) -> Templates:
        weights = None if self.weight is None else households.weights(self.weight)
        offered = binned.rows
        starts = binned.starts[:-1:2]
        present = np.diff(starts)
        if weights is not None:
            if not weights.any():
                raise InputError(f"{households.name} has no household with a positive {self.weight} in {year}.")
            starts = offsets(weights[offered] > 0)[starts]
            offered = offered[weights[offered] > 0]
        runs = np.column_stack([starts[:-1], starts[1:]])
        is_needy = (np.diff(starts) == 0) & (bins.targets > (0 if self.accounting else present))
        findings.warn_each(
            "Bins with a target and no households to copy borrow those that are most like them",
            "Merge them with a neighbour to avoid that.",
            bins.targets * is_needy,
            lambda b: f"{bins.names[b]} in {year} ({number(bins.targets[b])})",
        )
        if is_needy.any():
            lent = list(borrow(households, bins, np.flatnonzero(is_needy), offered, self.rules))
            firsts = len(offered) + offsets([len(donors) for _, donors in lent])
            for number_of_set, (needy, _) in enumerate(lent):
                runs[needy] = firsts[number_of_set : number_of_set + 2]
            offered = np.concatenate([offered, *(donors for _, donors in lent)])
        running = np.empty(0) if weights is None else np.append(0, np.cumsum(weights[offered] / weights.max()))
        return Templates(offered, runs, running)

    def step(self, state: State, year: int, bins: Bins, seed: int) -> tuple[State, Part]:
        part = Part()
        households = state.households
        seed = derive_seed(seed, f"year {year}")
        bin_of, binned, donors = self.survey(households, year, bins, part.findings)
        amounts = self.amounts(households)
        count = len(bins.names)
        stays, templates, added = _choose(binned, donors, amounts, bins, seed)
        new_bins = np.repeat(np.arange(count), added)
        leavers = np.flatnonzero(~stays)
        values = Newcomers(households, bins, bin_of, templates, new_bins, self.rules).values(seed)

        rows = np.concatenate([np.flatnonzero(stays), templates])
        new = np.arange(len(rows) - len(templates), len(rows))
        changes = {name: (new[which], taken) for name, (which, taken) in values.items()}
        changes[self.household_id] = new, new_ids(state.highest.households + 1, len(new))
        frame = take_rows(households.frame, rows, changes | self._unplace(households, new))
        highest = state.highest._replace(households=state.highest.households + len(new))
        after = replace(state, households=Table(frame, households.name), highest=highest)
        part.tables["households"] = frame
        if state.persons is not None:
            after = self._follow(after, stays, templates)
            part.tables["persons"] = after.persons.frame  # type: ignore[union-attr]

        part.comparisons = compare(households.frame, frame, len(templates), self.compared)
        if self.rules.draw:
            drawn = [name for name in self.rules.groups if name in self.compared and name not in bins.marginals]
            warn_of_drift(households.frame, frame, templates, drawn, part.findings)

        ids = households.frame[self.household_id].array
        names = pd.Index(bins.names)
        part.tables["added"] = pd.DataFrame(
            {
                self.household_id: frame[self.household_id].array.take(new),
                "template_id": ids.take(templates),
                "bin": pd.Categorical.from_codes(new_bins, names),
            }
        )
        left = pd.Categorical.from_codes(bin_of[leavers], names)
        part.tables["removed"] = pd.DataFrame({self.household_id: ids.take(leavers), "bin": left})
        removed = np.bincount(bin_of[leavers], minlength=count)
        by_bin = {"added": added, "removed": removed}
        part.pictures["Change by bin"] = {k: dict(zip(bins.names, v.tolist(), strict=True)) for k, v in by_bin.items()}

        results = np.diff(binned.starts[:-2:2]) + added - removed
        if amounts is not None:
            results = np.bincount(bin_of, amounts * stays, count + 1)[:-1] + np.bincount(
                new_bins, amounts[templates], count
            )
        causes = np.where(donors.runs[:, 0] == donors.runs[:, 1], Cause.NO_SAMPLE, Cause.UNREACHABLE)
        block = FitBlock(
            self.total, "year", pa.array([str(year)]), bins.names, bins.targets[None], results[None], causes
        )
        part.fit.append(block)
        return after, part

    def _unplace(self, table: Table, new: Array) -> dict[str, tuple[Array, Any]]:
        """No newcomer lives where their model does."""
        changes = {name: (new, np.full(len(new), np.nan)) for name in filter(None, map(table.find, self.position))}
        places = filter(None, map(table.find, filter(None, [self.location, *self.further_locations])))
        return changes | {name: (new, np.full(len(new), nowhere(table.frame[name]))) for name in places}

    def _follow(self, state: State, stays: Flags, templates: Codes) -> State:
        """Remove the persons of those who left, and copy those of the templates."""
        assert state.persons is not None and state.household_of is not None
        order, starts = group_rows(state.household_of, len(stays))
        sizes = np.diff(starts)[templates]
        kept = np.flatnonzero(stays[state.household_of])
        rows = np.concatenate([kept, order[expand_runs(starts[templates], sizes)]])
        new = np.arange(len(kept), len(rows))
        newcomer = np.repeat(np.arange(len(templates)), sizes)
        first_id = state.highest.households - len(templates) + 1
        changes = self._unplace(state.persons, new) | {
            str(state.persons.find(self.household_id)): (new, first_id + newcomer)
        }
        if self.person_id:
            changes[self.person_id] = new, new_ids(state.highest.persons + 1, len(new))
        before = offsets(stays)
        return State(
            state.households,
            Table(take_rows(state.persons.frame, rows, changes), state.persons.name),
            plain(np.concatenate([before[state.household_of[kept]], before[-1] + newcomer]), np.int32),
            state.highest._replace(persons=state.highest.persons + len(new)),
        )


def _choose(
    binned: BinRows, donors: Templates, amounts: Ints | None, bins: Bins, seed: int
) -> tuple[Flags, Codes, Ints]:
    """Return who stays, each newcomer's template in order of bin, and each bin's number of newcomers."""
    targets = round_in_order(bins.targets, draw_start(seed, "totals"))
    seeds = streams(seed, "turnover", Labels.of(bins.names).hashes())
    stays = np.ones(len(binned.rows), bool)
    if amounts is None:
        changes = targets - np.diff(binned.starts[:-2:2])
        changes[(changes > 0) & (donors.runs[:, 0] == donors.runs[:, 1])] = 0
        added = changes.clip(0)
        templates = np.empty(added.sum(), np.int32)
        change_counts(binned, donors, changes, seeds, stays, templates)
        return stays, templates, added
    templates = np.empty(len(stays) // 2 + 1024, np.int32)
    added = np.zeros(len(targets), np.int64)
    while not change_amounts(
        binned._replace(rows=binned.rows.copy()),
        donors,
        amounts,
        targets,
        seeds.copy(),
        Turnover(stays, templates, added),
    ):
        templates = np.empty(4 * len(templates), np.int32)
        added[:] = 0
        stays[:] = True
    return stays, templates[: added.sum()], added


def _types(state: State) -> list[str]:
    frames = [table.frame for table in (state.households, state.persons) if table is not None]
    return [f"{name!r} {kind!r}" for frame in frames for name, kind in frame.dtypes.items()]


class Years(Stages):
    """Steps through the years. Each needs the one before, so a year is solved before the runner sees it."""

    def __init__(self, stepper: Stepper, start: State, bins: dict[int, Bins], labelled: bool) -> None:
        self.stepper = stepper
        self.start = start
        self.bins = bins
        self.labelled = labelled

    def stages(self, seed: int) -> Iterator[tuple[str, Job]]:
        return self._from(self.start, list(self.bins), seed)

    def levels(self, columns: Sequence[str]) -> list[Level]:
        households = self.start.households
        if not columns:
            return []
        named = [name for name in map(households.find, columns) if name not in (None, self.stepper.household_id)]
        if not named:
            raise InputError(f"No property of the boundaries is a column of {households.name}. Rename the zone's.")
        levels = []
        for name in map(str, named):
            column = households.column(name)
            zones = encode_sorted(column[~is_unplaced(column)] if name == self.stepper.location else column)[1]
            levels.append(Level(zones, name, households.name))
        return sorted(levels, key=len)

    def _label(self, year: int) -> str:
        return f"year={year}" if self.labelled else ""

    def _from(self, state: State, years: list[int], seed: int) -> Iterator[tuple[str, Job]]:
        for year in years:
            state, part = self.stepper.step(state, year, self.bins[year], seed)
            part.carry = {"highest": list(state.highest), "types": _types(state)}
            yield self._label(year), Finished(part, () if year == years[-1] else ("households", "persons"))

    def resumed(self, seed: int, finished: Callable[[str], FinishedYear | None]) -> Iterator[tuple[str, Job]]:
        years = list(self.bins)
        stored = list(takewhile(bool, (finished(self._label(year)) for year in years)))
        state = self._restore(stored[-1]) if 0 < len(stored) < len(years) and stored[-1] else None
        done = len(stored) if state or len(stored) == len(years) else 0
        for year in years[:done]:
            yield self._label(year), Finished(Part())
        yield from self._from(state or self.start, years[done:], seed)

    def _restore(self, stored: FinishedYear) -> State | None:
        """Return None where a file has not kept a column's type, since the years would then go on differently."""
        households = stored.read("households")
        persons = None if self.start.persons is None else stored.read("persons")
        if households is None or (persons is None) != (self.start.persons is None):
            return None
        state = State(Table(households, self.start.households.name), None, None, Ids(*stored.carry["highest"]))
        if persons is not None and self.start.persons is not None:
            members = Table(persons, self.start.persons.name)
            household_of = link_persons(state.households, members, self.stepper.household_id)
            state = replace(state, persons=members, household_of=household_of)
        return state if _types(state) == stored.carry["types"] else None

    def inspect(self, findings: Findings) -> None:
        year, bins = next(iter(self.bins.items()))
        self.stepper.survey(self.start.households, year, bins, findings)
