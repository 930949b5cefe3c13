"""How far and how fast each mode goes in the survey, and who uses it."""

import re

import numpy as np
import pandas as pd

from fastpop.arrays import TINIEST, Codes, Flags, Floats, Ints
from fastpop.methods.schedule.clock import HOUR
from fastpop.methods.schedule.diaries import Diaries
from fastpop.tables.table import fold

BAND_RATIO = 1.6  # from one band of lengths to the next
BANDS = 24  # which then reach from a 280th of the median trip to 280 times it
FEWEST_IN_BAND = 10  # trips of a mode, whose median no stray one moves
USUAL_SHARE = 0.98  # of a mode's trips, by length or by speed. The rest may be mistakes
STRETCH = 1.5  # a trip may be so much longer or shorter than its donor's, and keep its mode and its duration
# Driving is known by its name, or else by its figures: it is common among adults, and among children only a mistake.
DRIVING = r"^(?!.*(passenger|non-?driv)).*(driv(e|er|ing)\b|\bsov\b)"
COMMON_SHARE, STRAY_RATIO = 0.2, 0.02
MOTOR_SPEED = 140  # km/h, at most
TOP_SPEEDS = {
    r"walk|foot|pied|fu(ss|ß)": 12,
    r"bi(ke|cycl)|^cycl|velo|^(fahr)?rad|fiets": 35,
    r"^air|plane|fl(y|ight)": 900,
}


class Modes:
    """The survey's own trips of each length, which a trip falls back on where its donor's does not fit."""

    def __init__(self, diaries: Diaries, weights: Floats, is_young: Flags, metres: float | None) -> None:
        """``weights`` and ``is_young`` are by diary, and ``metres`` are in the unit of the distances."""
        is_trip = diaries.distances > 0
        lengths, diary_of = diaries.distances[is_trip], diaries.diary_of[is_trip]
        self.typical = float(np.median(lengths)) if len(lengths) else 0.0
        self.edges = self.typical * BAND_RATIO ** (np.arange(1, BANDS) - BANDS // 2 - 1 / 2)
        durations = (diaries.arrivals - diaries.departures)[is_trip]
        trips = pd.DataFrame({"length": lengths, "band": self.edges.searchsorted(lengths)})
        trips["mode"] = pd.Categorical(diaries.mode_of[is_trip], range(len(diaries.modes)))
        trips["pace"] = np.where(durations > 0, durations / lengths, np.nan)  # seconds for a unit
        self.usual_speed = float(1 / trips.pace.median()) if trips.pace.notna().any() else None
        names = diaries.modes.text.to_pylist()
        self._find_shares(trips, weights[diary_of], is_young[diary_of], names)

        by_mode = trips.groupby("mode", observed=False)
        speeds = np.array([_top_speed(mode) for mode in names])
        self.longest = STRETCH * by_mode.length.quantile(USUAL_SHARE, "higher").fillna(np.inf).to_numpy()
        # A mode that makes the survey's long trips makes any longer one too.
        self.longest[(speeds >= MOTOR_SPEED) & (self.longest >= trips.length.quantile(USUAL_SHARE) / STRETCH)] = np.inf
        self.paces = np.array([_paces(trips[trips["mode"] == mode]) for mode in range(len(speeds))])
        self.least_paces = by_mode.pace.quantile(1 - USUAL_SHARE, "lower").fillna(0).to_numpy()
        if metres is not None:
            self.least_paces = np.maximum(self.least_paces, HOUR * metres / 1000 / speeds)

    def _find_shares(self, trips: pd.DataFrame, weights: Floats, is_young: Flags, names: list[str]) -> None:
        """``shares`` are by adult or child, band and mode."""
        self.shares = np.zeros((2, BANDS, len(names)))
        np.add.at(self.shares, (is_young.astype(np.int64), trips.band, trips["mode"].cat.codes), weights + TINIEST)
        if not is_young.any() or is_young.all():
            self.shares[:] = self.shares.sum(axis=0)
        of_adults, of_young = (side / max(side.sum(), TINIEST) for side in self.shares.sum(axis=1))
        self.is_for_adults = (of_adults > COMMON_SHARE) & (of_young < STRAY_RATIO * of_adults)
        self.is_for_adults |= [bool(re.search(DRIVING, fold(name).replace("_", " "))) for name in names]
        self.shares[1][:, self.is_for_adults] = 0
        self.is_open = self.shares.sum(axis=1) > 0
        for shares in self.shares:
            shares[:] = shares[_nearest_filled(shares.sum(axis=1) > 0)]

    def fitting(self, mode_of: Codes, lengths: Floats, asked: Floats, is_young: Flags, uniforms: Floats) -> Codes:
        """A trip that is too long for its mode, or a child's drive, gets the mode of a survey's trip of its length."""
        is_too_long = (lengths > self.longest[mode_of]) & (lengths > STRETCH * asked)
        misfits = np.flatnonzero(is_too_long | (is_young & self.is_for_adults[mode_of]))
        kinds = is_young[misfits].astype(np.int64)
        reach = np.where(self.is_open[kinds], self.longest, 0)
        is_fit = reach >= np.minimum(lengths[misfits], reach.max(axis=1, initial=0))[:, None]
        chances = np.cumsum(is_fit * (self.shares[kinds, self.edges.searchsorted(lengths[misfits])] + TINIEST), axis=1)
        mode_of = mode_of.copy()
        mode_of[misfits] = (chances < uniforms[misfits, None] * chances[:, -1:]).sum(axis=1) if len(misfits) else 0
        return mode_of

    def durations(self, mode_of: Codes, lengths: Floats, asked: Floats, theirs: Floats, is_changed: Flags) -> Floats:
        """The donor's duration holds for a trip like the donor's. No trip is faster than its mode's fastest."""
        durations = theirs.copy()
        unlike = np.flatnonzero(is_changed | (lengths > STRETCH * asked) | (asked > STRETCH * lengths))
        usual = self.paces[mode_of[unlike], self.edges.searchsorted(lengths[unlike])] * lengths[unlike]
        durations[unlike] = np.where(usual > 0, usual, theirs[unlike])
        return np.ceil(np.fmax(durations, self.least_paces[mode_of] * lengths).round(3))


def _top_speed(mode: str) -> int:
    return next((top for words, top in TOP_SPEEDS.items() if re.search(words, fold(mode))), MOTOR_SPEED)


def _paces(trips: pd.DataFrame) -> Floats:
    """Return the median of one mode in each band, or in the nearest that has enough trips. No longer trip is slower."""
    by_band = trips.groupby("band").pace.agg(["median", "count"]).reindex(range(BANDS))
    is_filled = (by_band["count"] >= min(FEWEST_IN_BAND, by_band["count"].max())) & by_band["median"].notna()
    return np.minimum.accumulate(by_band["median"].to_numpy(np.float64)[_nearest_filled(is_filled.to_numpy())])


def _nearest_filled(is_filled: Flags) -> Ints:
    filled = np.flatnonzero(is_filled)
    every = np.arange(len(is_filled))
    return filled[np.abs(every[:, None] - filled).argmin(axis=1)] if len(filled) else every
