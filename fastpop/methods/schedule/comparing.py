"""The report's sections: the days beside the survey's, and what had to give way."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from fastpop.arrays import Array, Codes, Flags, Floats
from fastpop.errors import number
from fastpop.methods.job import Rows, Section
from fastpop.methods.schedule.clock import HOUR
from fastpop.methods.schedule.diaries import Diaries

AGES = {"under 5": 0, "5 to 15": 5, "16 to 24": 16, "25 to 44": 25, "45 to 64": 45, "65 and over": 65}
FIRST_HOUR, LAST_HOUR = 3, 24  # which also have all that are earlier, and later
HOURS = ["before 4:00", *(f"{hour}:00" for hour in range(FIRST_HOUR + 1, LAST_HOUR)), "after midnight"]
LENGTHS = np.array([0.25, 0.5, 1, 2, 5, 10])  # times the survey's median trip, where each band ends
SIDES = "result", "survey"
GAVE_WAY = {
    "mode": "Trips that got another mode, since their donor's does not go so far or is not for children",
    "duration": "Trips that take another time than their donor's",
    "departure": "Trips that start later than their donor's",
    "length": "Trips to other places that are under half or over twice as long as their donor's",
    "household": "Members for whom their household's donors had no day that fits",
    "work": "Persons who go to work without having a workplace, and got one for the day",
    "school": "Persons who go to school without having one, and got one for the day",
}

Sums = dict[str, list[float]]  # which add up over areas


class Trips(NamedTuple):
    ages: Floats
    modes: Codes
    purposes: Codes
    departures: Array
    lengths: Floats
    is_joint: Flags
    weights: Floats | None = None


class DayComparison:
    def __init__(self, diaries: Diaries, typical: float, unit: str) -> None:
        self.modes = diaries.modes.text.to_pylist()
        self.purposes = diaries.purposes.text.to_pylist()
        self.ends = LENGTHS * float(f"{typical:.1g}")
        self.unit = unit

    def sums(self, trips: Trips, ages: Floats, weights: Floats | None = None) -> Sums:
        """``ages`` and ``weights`` are those of the persons, with or without trips."""

        def count(codes: Array, size: int, amounts: Array | None = trips.weights) -> list[float]:
            return list(np.bincount(codes, amounts, size).astype(np.float64).tolist())

        def bands(years: Floats) -> Array:
            return np.where(np.isnan(years), len(AGES), np.searchsorted(list(AGES.values())[1:], years, "right"))

        cells = self.ends.searchsorted(trips.lengths) * len(self.modes) + trips.modes
        return {
            "persons": count(bands(ages), len(AGES) + 1, weights),
            "by_age": count(bands(trips.ages), len(AGES) + 1),
            "by_hour": count(
                np.clip(trips.departures // HOUR, FIRST_HOUR, LAST_HOUR).astype(np.int64) - FIRST_HOUR, len(HOURS)
            ),
            "by_mode": count(cells, (len(LENGTHS) + 1) * len(self.modes)),
            "by_purpose": count(trips.purposes, len(self.purposes)),
            "lengths": count(
                trips.purposes, len(self.purposes), trips.lengths * (1 if trips.weights is None else trips.weights)
            ),
            "joint": count(
                trips.purposes[trips.is_joint],
                len(self.purposes),
                None if trips.weights is None else trips.weights[trips.is_joint],
            ),
        }

    def sections(
        self, of_areas: list[Sums], survey: Sums, gave_way: Counter[str], among: Counter[str]
    ) -> list[Section]:
        sides = [
            {name: np.sum([sums[name] for sums in side], axis=0) for name in survey} for side in (of_areas, [survey])
        ]
        rates = {
            name: {
                label: round(trips / persons, 2)
                for label, trips, persons in zip(
                    [*AGES, "all"], _with_total(side["by_age"]), _with_total(side["persons"]), strict=True
                )
                if persons
            }
            for name, side in zip(SIDES, sides, strict=True)
        }
        hours = {
            name: dict(zip(HOURS, (100 * _shares(side["by_hour"])).tolist(), strict=True))
            for name, side in zip(SIDES, sides, strict=True)
        }
        both = "Each cell has the result, and then the survey."
        note = "The survey's figures are weighted. The two differ where the persons are another mix."
        counts = [
            [text, f"{gave_way[name]:,}", f"{gave_way[name] / among[name]:.1%}"]
            for name, text in GAVE_WAY.items()
            if among[name]
        ]
        return [
            Section(
                "The days beside the survey",
                note,
                {"Trips of a person, by age": rates, "Percent of the departures, by hour": hours},
            ),
            Section("Modes by distance", both, table=self._by_distance(sides)),
            Section(
                "Lengths and joint trips by purpose",
                f"{both} A joint trip is made with others of the household.",
                table=self._by_purpose(sides),
            ),
            Section(
                "What had to give way",
                "The persons' own places come first, and a diary cannot always be kept there.",
                table=[["", "number", "share"], *counts],
            ),
        ]

    def _by_distance(self, sides: list[dict[str, Array]]) -> Rows:
        ends = [number(end) for end in self.ends]
        labels = [
            f"up to {ends[0]}",
            *(f"{low} to {high}" for low, high in zip(ends, ends[1:], strict=False)),
            f"over {ends[-1]}",
            "all",
        ]
        counts = [side["by_mode"].reshape(-1, len(self.modes)) for side in sides]
        shares = [_shares(np.vstack([each, each.sum(axis=0)])) for each in counts]
        rows = [
            [label, *(f"{ours:.0%} / {theirs:.0%}" for ours, theirs in zip(*pair, strict=True))]
            for label, *pair in zip(labels, *shares, strict=True)
            if pair[0].any() or pair[1].any()
        ]
        return [[f"distance{self.unit and f' in {self.unit}'}", *self.modes], *rows]

    def _by_purpose(self, sides: list[dict[str, Array]]) -> Rows:
        rows = [["purpose", "share of the trips", f"mean length{self.unit and f' in {self.unit}'}", "joint"]]
        for code, purpose in enumerate(self.purposes):
            trips = [side["by_purpose"][code] for side in sides]
            shares = (f"{_shares(side['by_purpose'])[code]:.1%}" for side in sides)
            means = (
                number(float(f"{side['lengths'][code] / (count or 1):.3g}"))
                for side, count in zip(sides, trips, strict=True)
            )
            joint = (f"{side['joint'][code] / (count or 1):.0%}" for side, count in zip(sides, trips, strict=True))
            rows.append([purpose, *map(" / ".join, (shares, means, joint))])
        return rows


def _with_total(by_age: Array) -> list[float]:
    return [*by_age[:-1].tolist(), float(by_age.sum())]


def _shares(counts: Array) -> Array:
    totals = counts.sum(axis=-1, keepdims=True)
    return np.asarray(counts / np.where(totals > 0, totals, 1))
