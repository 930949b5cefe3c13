"""Who travels with whom. A *party* is members of one household on one trip, or at one stop."""

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Flags, Floats
from fastpop.kernels.schedule.stops import NO_PARTY
from fastpop.methods.schedule.diaries import Diaries

TOGETHER = 300  # seconds between two departures, and between the arrivals, of persons who travel together


def joint_trips(diaries: Diaries, household_of: Codes) -> Codes:
    """Number the trips that a household's members share, by stop; -1 for others. ``household_of`` is by diary."""
    diary_of = diaries.diary_of
    trips = np.flatnonzero(~diaries.is_first & (household_of[diary_of] >= 0))
    departures = diaries.departures[trips]
    arrivals = np.fmax(diaries.arrivals[trips], departures)
    order = np.lexsort((arrivals, departures, household_of[diary_of[trips]]))
    trips, departures, arrivals = trips[order], departures[order], arrivals[order]
    joint = np.full(len(diary_of), -1, np.int32)
    is_with_last = (
        (np.diff(household_of[diary_of[trips]]) == 0)
        & (np.diff(departures) <= TOGETHER)
        & (np.abs(np.diff(arrivals)) <= TOGETHER)
    )
    party = np.cumsum(np.append(True, ~is_with_last)[: len(trips)])
    # Short trips may follow each other as closely. A donor's second in a row is with the others' second.
    turn = pd.Series(party).groupby([party, diary_of[trips]]).cumcount().to_numpy()
    party = pd.factorize(party * np.int64(len(trips)) + turn)[0]
    joint[trips] = np.where(np.bincount(party)[party] > 1, party, -1) if len(trips) else -1
    return joint


def companions(diaries: Diaries, joint: Codes, is_young: Flags) -> Codes:
    """Return, by diary, that of the adult with whom a child first travels; -1 if there is none."""
    diary_of = diaries.diary_of
    trips = pd.DataFrame({"joint": joint, "diary": diary_of, "mode": diaries.mode_of})[joint >= 0]
    pairs = trips[is_young[trips.diary]].merge(trips[~is_young[trips.diary]], on="joint", suffixes=("", "_adult"))
    pairs["weight"] = 1 + (pairs["mode"] != pairs.mode_adult)  # the driver, and not a fellow passenger
    shared = pairs.groupby(["diary", "diary_adult"]).weight.sum().sort_values(kind="stable").reset_index()
    found = np.full(len(diaries.donor_of), -1, np.int32)
    found[shared.diary] = shared.diary_adult
    return found


def meetings(joint: Codes) -> Codes:
    """Number the stops at which donors are in one place, since a joint trip ends or starts there; -1 for others."""
    ends = np.flatnonzero(joint >= 0)
    stops, links = np.append(ends, ends - 1), np.append(2 * joint[ends], 2 * joint[ends] + 1)
    found = np.full(len(joint), -1, np.int32)
    found[stops] = stops
    while len(stops):
        before = found[stops]
        np.minimum.at(found, stops, pd.Series(before).groupby(links).transform("min").to_numpy())
        if (found[stops] == before).all():
            break
    return found


def parties_of(shared: Codes, households: Codes) -> Codes:
    """Number the survey's joint trips or meetings in which several members of a household now take part."""
    parties = np.full(len(shared), NO_PARTY, np.int32)
    stops = np.flatnonzero((shared >= 0) & (households >= 0))
    found = pd.factorize(households[stops] * np.int64(shared.max(initial=0) + 1) + shared[stops])[0]
    parties[stops] = np.where(np.bincount(found)[found] > 1, found, NO_PARTY)
    return parties


def are_apart(parties: Codes, xy: Floats, count: int) -> Flags:
    """Mark the parties whose members are at several of these points. One more mark, for no party, is false."""
    any_point = np.zeros((count + 1, xy.shape[1]))
    any_point[parties] = xy
    is_apart = np.zeros(count + 1, bool)
    is_apart[parties[(xy != any_point[parties]).any(axis=1)]] = True
    return is_apart
