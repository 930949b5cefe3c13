"""Turns diaries into persons' days, by modes that go as far and as fast as they do in the survey."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import TINIEST, Array, Codes, Flags, Floats, Ints, Seeds, expand_runs, offsets, plain
from fastpop.kernels.schedule.stops import (
    NO_PARTY,
    UNPLACED,
    Sites,
    Stops,
    Timetable,
    keep_times,
    measure_legs,
    place_stops,
)
from fastpop.methods.schedule.clock import HOUR
from fastpop.methods.schedule.diaries import ADULT, ANCHORS, AT_HOME, AT_WORK, FREE, HOME, Diaries, Routines
from fastpop.methods.schedule.places import Places, Whereabouts
from fastpop.methods.schedule.together import are_apart, meetings, parties_of
from fastpop.tables.labels.encoding import streams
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


# Turns diaries into some persons' days: at their own places, by modes that fit, at times that can be kept.


LEAST_STAY = 300  # seconds that are left of a longer stay, where a trip before it takes more time than the donor's
LEAST_TOLERANCE = 0.04  # of the survey's median trip: a leg that is off by so little is not off at all


class Legs(NamedTuple):
    """By trip, person by person."""

    persons: Ints
    of_diaries: Ints  # the stop that it leads to
    origins: Codes  # purposes
    purposes: Codes
    modes: Codes
    departures: Codes
    durations: Codes
    lengths: Floats
    parties: Codes
    xy: Floats  # (trips, 2) where it ends
    origin_xy: Floats  # where it starts, if it is the first of its day and that is not at home. Else NaN


@dataclass
class DayMaker:
    diaries: Diaries
    routines: Routines
    joint: Codes  # by stop
    modes: Modes
    places: Places
    radius: float

    def __post_init__(self) -> None:
        self.meetings = meetings(self.joint)

    def sites(self, own: Floats) -> Sites:
        tree = self.places.tree
        extent = float((tree.highs - tree.lows).max(initial=0)) or 1.0
        tolerance = LEAST_TOLERANCE * (self.modes.typical or LEAST_TOLERANCE * extent)
        return Sites(tree, self.places.running, plain(own.reshape(-1, 3), np.float64), tolerance, self.radius > 0)

    def from_home(
        self, sites: Sites, persons: Ints, purposes: Codes, lengths: Floats, parties: Codes, seeds: Seeds
    ) -> Stops:
        """Place one stop for each of some persons, at a distance from their homes."""
        self.places.require_any(purposes)
        arrays = (-1 - persons).astype(np.int32), self.places.kind_of[purposes], plain(lengths, np.float64), parties
        stops = Stops(np.arange(len(persons) + 1), *arrays, np.full(len(persons), UNPLACED, np.int32))
        if len(persons):
            place_stops(sites, stops, np.full(parties.max() + 1, UNPLACED, np.int32), seeds)
        return stops

    def legs(
        self, where: Whereabouts, diary_of: Codes, household_of: Codes, keys: Seeds, seed: int
    ) -> tuple[Legs, Array]:
        """``diary_of`` is -1 for a person who stays at home, and ``keys`` tell the persons' draws apart.

        Also return how many lack each of their own places, and are given one for the day.
        """
        diaries = self.diaries
        has_home = np.isfinite(where.points[AT_HOME]).all(axis=1)
        sizes = np.append(np.diff(diaries.starts), 0)[diary_of] * has_home
        person_of = np.repeat(np.arange(len(sizes)), sizes)
        of_diaries = expand_runs(diaries.starts[diary_of], sizes)
        is_first = np.diff(person_of, prepend=-1) > 0
        purposes, anchors = diaries.purpose_of[of_diaries], self.routines.anchors[of_diaries]
        is_idle = (anchors == AT_WORK) & (where.works_at_home & np.isnan(where.points[AT_WORK, :, 0]))[person_of]
        anchors[is_idle], purposes[is_idle] = AT_HOME, diaries.purposes.text.index(HOME).as_py()

        wanted = diaries.distances[of_diaries]
        mornings = np.flatnonzero(is_first[:-1] & ~is_first[1:])
        wanted[mornings] = wanted[mornings + 1]  # one who starts away from home is as far off as the first trip is long
        places = np.where(anchors == FREE, UNPLACED, -1 - (anchors * len(sizes) + person_of)).astype(np.int32)
        homes = -1 - np.arange(len(sizes), dtype=np.int32)
        meeting = parties_of(self.meetings[of_diaries], household_of[person_of])
        stops = Stops(offsets(sizes), homes, self.places.kind_of[purposes], wanted, meeting, places)
        sites = self.sites(where.points)
        lacking = np.zeros(len(ANCHORS) + 1, np.int64)
        for anchor, name in ANCHORS.items():
            at = np.flatnonzero((anchors == anchor) & np.isnan(where.points[anchor, person_of, 0]))
            persons, firsts, position = np.unique(person_of[at], return_index=True, return_inverse=True)
            commutes, seeds = self.routines.commutes[diary_of[persons], anchor], streams(seed, name, keys[persons])
            lent = self.from_home(sites, persons, purposes[at[firsts]], commutes, meeting[at[firsts]], seeds)
            places[at], lacking[anchor] = lent.places[position], len(persons)
        self._place(where, sites, stops, purposes, streams(seed, "stops", keys))
        xy = self._xy(where, places)
        parties = _keeping_together(parties_of(self.joint[of_diaries], household_of[person_of]), xy)
        lengths = self._lengths(sites, stops)

        uniforms = pd.util.hash_array(streams(seed, "modes", keys)) / 2.0**64
        own_modes = diaries.mode_of[of_diaries]
        modes = self.modes.fitting(own_modes, lengths, wanted, (where.ages < ADULT)[person_of], uniforms[person_of])
        times = self._times(stops._replace(parties=parties), of_diaries, modes, lengths, modes != own_modes)

        stays_put = (is_idle | np.roll(is_idle, 1)) & (places == np.roll(places, 1))
        trips = np.flatnonzero(~is_first & ~stays_put)
        starts_away = is_first[trips - 1] & (anchors[trips - 1] != AT_HOME)
        legs = Legs(
            persons=person_of[trips],
            of_diaries=of_diaries[trips],
            origins=purposes[trips - 1],
            purposes=purposes[trips],
            modes=modes[trips],
            departures=times.departures[trips],
            durations=times.durations[trips],
            lengths=lengths[trips],
            parties=parties[trips],
            xy=xy[trips],
            origin_xy=np.where(starts_away[:, None], xy[trips - 1], np.nan),
        )
        return legs, lacking

    def _place(self, where: Whereabouts, sites: Sites, stops: Stops, purposes: Codes, seeds: Seeds) -> None:
        """A party goes to the own place of any of its members. Those who work apart do not go to lunch together."""
        self.places.require_any(purposes[stops.places == UNPLACED])
        count = int(stops.parties.max(initial=NO_PARTY)) + 1
        party_places = np.full(count + 1, UNPLACED, np.int32)
        fixed = np.flatnonzero((stops.places != UNPLACED) & (stops.parties != NO_PARTY))
        party_places[stops.parties[fixed]] = stops.places[fixed]
        is_apart = are_apart(stops.parties[fixed], self._xy(where, stops.places[fixed]), count)
        is_off = np.zeros(count + 1, bool)
        is_off[stops.parties[np.roll(is_apart[stops.parties], 1)]] = True
        stops.parties[(is_off & (party_places == UNPLACED))[stops.parties]] = NO_PARTY
        place_stops(sites, stops, party_places, seeds)

    def _lengths(self, sites: Sites, stops: Stops) -> Floats:
        chords = np.zeros(len(stops.places))
        measure_legs(sites, stops, chords)
        return 2 * self.radius * np.arcsin(np.minimum(chords / (2 * self.radius), 1)) if self.radius else chords

    def _times(self, stops: Stops, of_diaries: Ints, modes: Codes, lengths: Floats, is_changed: Flags) -> Timetable:
        diaries = self.diaries
        departures, arrivals = diaries.departures[of_diaries], diaries.arrivals[of_diaries]
        durations = self.modes.durations(modes, lengths, stops.wanted, arrivals - departures, is_changed)
        stays = np.minimum(departures - np.roll(np.fmax(arrivals, departures), 1), LEAST_STAY)
        times = Timetable(*(values.astype(np.int32) for values in (departures, durations, stays)))
        keep_times(stops.starts, stops.parties, times, np.zeros(stops.parties.max(initial=0) + 1, np.int32))
        return times

    def _xy(self, where: Whereabouts, places: Codes) -> Floats:
        xy = where.xy.reshape(-1, 2).take(np.maximum(-1 - places, 0), axis=0)
        if len(self.places.xy):
            np.copyto(xy, self.places.xy.take(np.maximum(places, 0), axis=0), where=(places >= 0)[:, None])
        return xy


def _keeping_together(parties: Codes, xy: Floats) -> Codes:
    """Those whose own places keep them apart at the start of a joint trip do not wait for each other."""
    stops = np.flatnonzero(parties != NO_PARTY)
    is_apart = are_apart(parties[stops], xy[stops - 1], int(parties.max(initial=NO_PARTY)) + 1)
    return np.where(is_apart[parties], np.int32(NO_PARTY), parties)
