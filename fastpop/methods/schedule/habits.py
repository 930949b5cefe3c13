"""Which stops of a diary are at the donor's own places, and how far those are from home."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Flags, Floats
from fastpop.methods.schedule.diaries import HOME, Diaries
from fastpop.tables.table import fold

FREE, AT_HOME, AT_WORK, AT_SCHOOL = -1, 0, 1, 2  # where a stop is
ANCHORS = {AT_WORK: "work", AT_SCHOOL: "school"}
PURPOSES = {HOME: AT_HOME, "work": AT_WORK, "school": AT_SCHOOL, "education": AT_SCHOOL, "university": AT_SCHOOL}
ADULT = 16  # from this age on, a person may drive in most places that have a travel survey
ALIKE = 1.25  # two legs whose lengths are within this factor may well be one way there and back
DETOUR = 1.25  # a commute with stops on its way is so much longer than a direct one


class Routines(NamedTuple):
    anchors: Codes  # (stops) FREE, or which of the donor's own places it is at
    commutes: Floats  # (diaries, 3) by anchor: the distance from home, or NaN for one who does not go there

    @classmethod
    def of(cls, diaries: Diaries) -> "Routines":
        kinds = np.array([PURPOSES.get(fold(text), FREE) for text in diaries.purposes.text.to_pylist()], np.int32)
        anchors = kinds[diaries.purpose_of]
        commutes = np.full((len(diaries.donor_of), len(ANCHORS) + 1), np.nan)
        for anchor in ANCHORS:
            is_own, commutes[:, anchor] = _own_place(diaries, anchors == anchor, anchors == AT_HOME)
            anchors[(anchors == anchor) & ~is_own] = FREE
        return cls(anchors, commutes)


def _own_place(diaries: Diaries, is_there: Flags, is_home: Flags) -> tuple[Flags, Floats]:
    """Of stops with one purpose that follow each other, one is at the donor's own place, and the rest are elsewhere.

    That is the first if it is reached from home, and else the longest. The last is too, if the way leads back there.
    """
    if not is_there.any():
        return is_there, np.full(len(diaries.donor_of), np.nan)
    diary_of, distances, is_first = diaries.diary_of, diaries.distances, diaries.is_first
    stops = pd.DataFrame({"diary": diary_of, "distance": distances, "is_home": is_home})
    follows = np.append(False, is_there[:-1]) & ~is_first & is_there
    onward = np.append(np.where(is_first, np.nan, distances)[1:], np.nan)
    stays = np.append(np.where(is_first, np.inf, diaries.departures)[1:], np.inf) - np.fmax(
        diaries.arrivals, diaries.departures
    )
    stops["run"] = np.cumsum(~follows)
    stops["claim"] = np.where(np.append(False, is_home[:-1]) & ~is_first, np.inf, stays)
    there = stops[is_there]
    is_own = np.zeros(len(stops), bool)
    is_own[there.groupby("run").claim.idxmax().to_numpy(np.int64)] = True

    tour = np.cumsum(is_first | np.append(False, is_home[:-1]))
    out = stops.distance.groupby(tour).cumsum().where(stops.is_home.groupby(diary_of).cummax())
    back = (stops.distance.groupby(tour).transform("sum") - stops.distance.groupby(tour).cumsum()).where(
        stops.is_home.groupby(tour).transform("last")
    )
    is_direct = (out == distances) | (back == onward)
    ways = pd.concat([out, back], axis=1).min(axis=1).fillna(pd.Series(np.fmax(distances, onward)))
    commutes = (
        ways.where(is_direct, ways / DETOUR)[is_own]
        .groupby(diary_of[is_own])
        .min()
        .reindex(range(len(diaries.donor_of)))
    )

    last = np.flatnonzero(is_there & ~np.append(follows[1:], False) & follows & ~np.append(False, is_own[:-1]))
    turns_back = is_own[np.maximum(last - 2, 0)] & follows[last - 1] & _are_alike(distances[last], distances[last - 1])
    goes_home = np.append(is_home[1:], False)[last] & _are_alike(onward[last], commutes.to_numpy()[diary_of[last]])
    is_own[last[turns_back | goes_home]] = True
    stays_put = follows & (distances == 0)
    is_own |= pd.Series(is_own).groupby(np.cumsum(~stays_put)).transform("any").to_numpy() & is_there
    return is_own, commutes.to_numpy(np.float64)


def _are_alike(a: Floats, b: Floats) -> Flags:
    return np.asarray((a <= ALIKE * b) & (b <= ALIKE * a))
