"""Each person's day: the stops of their donor's diary, at their own places."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from fastpop.arrays import Codes, Floats, Ints, expand_runs, offsets
from fastpop.errors import Findings, InputError, nearest
from fastpop.interop.exports.anchors import Anchors
from fastpop.interop.exports.diaries import COLUMNS, HOME, OTHER, Times, read_diaries
from fastpop.interop.exports.errands import Places
from fastpop.project.projects import read_toml, resolve_files
from fastpop.tables.arguments import build, conform_all, require_keys
from fastpop.tables.files.options import Wanted
from fastpop.tables.geography.coordinates import are_angles
from fastpop.tables.inputs import Inputs, TableSource
from fastpop.tables.labels.encoding import Labels, recode, streams
from fastpop.tables.output import to_frame
from fastpop.tables.systems import is_in_degrees
from fastpop.tables.table import Table, fold

ANCHORED = {"work": "work", "school": "school", "education": "school"}  # purposes, and the place that each is at
UNITS_DIFFER = 5.0  # a ratio of the distances made to those asked for that no town explains


@dataclass(frozen=True, kw_only=True)
class PlanOptions:
    trips: TableSource | None = None
    activities: TableSource | None = None
    donor_id: str = "donor_id"
    times: Times | None = None
    places: TableSource | None = None
    seed: int = 1

    @classmethod
    def read(cls, given: Path | Mapping[str, Any]) -> "PlanOptions":
        if isinstance(given, Path):
            return build(cls, read_toml(given), given.name, {TableSource: partial(resolve_files, given.parent)})
        require_keys(cls, given, "plans")
        return cls(**conform_all(cls, given, "plans: "))


class Stops(NamedTuple):
    starts: Ints  # (persons + 1)
    of_diary: Ints  # (stops) each one's place in the diaries; -1 for a day at home
    points: Floats
    counts: Counter[str]  # for the warnings


class Days:
    def __init__(
        self,
        options: PlanOptions,
        anchors: Anchors,
        axes: Sequence[str],
        crs: str | None,
        findings: Findings,
    ) -> None:
        if (options.trips is None) == (options.activities is None):
            raise InputError("plans needs the donors' trips, or else their activities. Give one of the two.")
        source = anchors.source
        column = source.find("persons", options.donor_id)
        if column is None:
            hint = nearest(options.donor_id, source.columns.get("persons", []))
            raise InputError(
                f"The persons have no {options.donor_id!r} to link them to a diary. Run fuse first. {hint}"
            )
        self.column = column
        self.seed = options.seed
        inputs = Inputs()
        key, given = ("activities", options.activities) if options.trips is None else ("trips", options.trips)
        assert given is not None
        try:
            table = inputs.load_records(given, key, Wanted(labels=[options.donor_id], read=COLUMNS))
            self.diaries = read_diaries(table, key == "trips", options.donor_id, options.times, inputs.findings)
            wanted = Wanted(categories=["kind"], read=axes)
            places = None if options.places is None else inputs.load_records(options.places, "places", wanted)
        except InputError as error:
            inputs.settle(error)
        inputs.settle()
        findings.extend(inputs.findings)
        self.purposes = [fold(purpose) for purpose in self.diaries.purposes.text.to_pylist()]
        self.anchors = {
            code: anchors.coordinates(ANCHORED[purpose], axes)
            for code, purpose in enumerate(self.purposes)
            if purpose in ANCHORED
        }
        needs_kind = np.array([purpose not in (HOME, OTHER, *ANCHORED) for purpose in self.purposes], bool)
        self.places = Places(places, axes, self.diaries.purposes, needs_kind, are_angles(axes) or is_in_degrees(crs))

    def stops(self, persons: pa.Table, ids: pa.Array, homes: Floats) -> Stops:
        """One who has no home has no stops."""
        diaries = self.diaries
        frame = Table(to_frame(persons.select([self.column, *self._anchor_columns()])), "the persons")
        codes, donors = Labels.encode(frame.column(self.column))
        donor_of = recode(codes, diaries.donors.find(donors))
        lengths = np.append(np.diff(diaries.starts), 0)[donor_of]
        counts = Counter(diaries=int((donor_of >= 0).sum()))
        sizes = np.maximum(lengths, 1) * ~np.isnan(homes).any(axis=1)
        starts, person_of = offsets(sizes), np.repeat(np.arange(len(sizes)), sizes)
        of_diary = np.where(lengths[person_of] > 0, expand_runs(diaries.starts[donor_of], sizes), -1)
        purpose_of = recode(of_diary, diaries.purpose_of)

        is_home = np.array([*(purpose == HOME for purpose in self.purposes), True])[purpose_of]
        points = np.where(is_home[:, None], homes[person_of], np.nan)
        leaders = np.arange(len(points))  # a stop without a place is at that of the day's first with its purpose
        for code, columns in self.anchors.items():
            at = np.flatnonzero(purpose_of == code)
            if columns is not None:
                points[at] = np.column_stack([frame.numbers(name) for name in columns])[person_of[at]]
            at = at[np.isnan(points[at]).any(axis=1)]
            leaders[at] = at[np.searchsorted(person_of[at], person_of[at])]
            counts[f"without {ANCHORED[self.purposes[code]]}"] += len(np.unique(person_of[at]))
        keyed = streams(self.seed, "errands", Labels(ids).hashes())[person_of] + of_diary.astype(np.uint64)
        uniforms = pd.util.hash_array(keyed) / 2.0**64
        stops = Stops(starts, of_diary, points, counts)
        self._place_errands(stops, purpose_of, leaders, homes[person_of], uniforms)
        return stops

    def _anchor_columns(self) -> list[str]:
        return sorted({name for columns in self.anchors.values() for name in columns or ()})

    def _place_errands(self, stops: Stops, purpose_of: Codes, leaders: Ints, homes: Floats, uniforms: Floats) -> None:
        """Each round places the first stop of every day that still lacks a place."""
        starts, of_diary, points, counts = stops
        is_first = np.zeros(len(points) + 1, bool)
        is_first[starts] = True
        distances = np.append(np.append(self.diaries.distances, np.nan)[of_diary], np.nan)
        waiting = np.flatnonzero(np.isnan(points).any(axis=1))
        while len(waiting):
            days = np.searchsorted(starts, waiting, "right")
            is_due = np.diff(days, prepend=-1) > 0
            due, waiting = waiting[is_due], waiting[~is_due]
            points[due] = points[leaders[due]]
            due = due[leaders[due] == due]
            origins = np.where(is_first[due, None], homes[due], points[due - 1])
            onward = np.where(is_first[due + 1, None], np.nan, points.take(due + 1, axis=0, mode="clip"))
            wanted = np.where(is_first[due] & ~is_first[due + 1], distances[due + 1], distances[due])
            trips = origins, wanted, onward, distances[due + 1]
            points[due], made = self.places.choose(purpose_of[due], *trips, uniforms[due])
            counts.update(asked=int(np.ceil(wanted.sum())), made=int(np.ceil(made[wanted > 0].sum())))

    def warn(self, counts: Counter[str], findings: Findings) -> None:
        if not counts["diaries"]:
            raise InputError(f"No person's {self.column} has a diary. Those are spelt like {self.diaries.donors[0]}.")
        for purpose in dict.fromkeys(ANCHORED.values()):
            if count := counts[f"without {purpose}"]:
                findings.warn(
                    f"{count:,} persons go to {purpose} but have no such place, and get one at their donor's distance",
                    f"Have assign carry the coordinates, or name its location with --{purpose}.",
                )
        asked, made = counts["asked"], counts["made"]
        if asked and not 1 / UNITS_DIFFER < made / asked < UNITS_DIFFER:
            findings.warn(
                f"The trips to other places are {made / asked:.3g} times as long as the donors'",
                "Give distance in the unit of the coordinates, or in kilometres for degrees, or add places.",
            )
