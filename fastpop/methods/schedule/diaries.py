"""The survey's diaries, and which of their stops are at the donor's own places.

What is broken is mended by the rules of docs/schedule.md.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Array, Codes, Flags, Floats, Ints, offsets
from fastpop.errors import SHOWN_LABELS, Findings, InputError, refuse_each
from fastpop.methods.schedule.arguments import Arguments
from fastpop.methods.schedule.clock import DAWN, DAY, HOUR, read_times
from fastpop.tables.labels.classes import number_alike
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.readings import as_toml
from fastpop.tables.table import Table, fold

HOME, OTHER = "home", "other"
COLUMNS = "order", "start", "end", "mode", "distance", "purpose", "origin", "activity"
NO_ANSWER = r"(-\d+|9+[89])(\.0*)?"  # as surveys code it
DAY_WORDS = r"(^|[^a-z])(day|date|tag|jour|dag)|(day|date)(num|no|id)?$|daynum"
SLIP = 2 * HOUR  # a time that is earlier than the last by no more is a mistake, and not the next day's
MOST_MENDED = 0.5  # of the diaries, by one rule. Beyond that, the table is not read as it is meant
FEWEST_JUDGED = 3  # diaries, below which no share says anything
MOST_WITH_TWO_DAYS = 0.05  # of the diaries


class Diaries(NamedTuple):
    """A *diary* is one day of one donor. Arrays are by stop, and describe the trip that leads there."""

    donors: Labels
    days: Labels
    donor_of: Codes  # (diaries)
    day_of: Codes  # (diaries)
    starts: Ints  # (diaries + 1)
    purposes: Labels
    purpose_of: Codes
    modes: Labels
    mode_of: Codes
    distances: Floats  # 0 throughout, if the survey has none
    departures: Floats  # in seconds
    arrivals: Floats  # NaN where they are not known

    @property
    def diary_of(self) -> Ints:
        return np.repeat(np.arange(len(self.donor_of)), np.diff(self.starts))

    @property
    def is_first(self) -> Flags:
        return np.asarray(np.diff(self.diary_of, prepend=-1) > 0)


class _Mender:
    """Reports the diaries that a rule mends, or stops if those are most."""

    def __init__(self, table: Table, names: list[str], findings: Findings) -> None:
        self.table = table
        self.names = names
        self.findings = findings

    def report(self, fault: str, rule: str, diaries: Array | pd.Series, remedy: str) -> None:
        counts = np.bincount(np.asarray(diaries, np.int64), minlength=len(self.names))
        if len(self.names) >= FEWEST_JUDGED and np.count_nonzero(counts) > MOST_MENDED * len(self.names):
            refuse_each(f"Most diaries of {self.table.name} are ones {fault}", remedy, counts, self.names.__getitem__)
        self.findings.warn_each(f"{self.table.name} has diaries {fault}", rule, counts, self.names.__getitem__)


def read_diaries(table: Table, given: Arguments, findings: Findings) -> Diaries:
    if not len(table):
        raise InputError(f"{table.name} has no rows.")
    is_trips = given.trips is not None
    donor_of, donors = table.references(given.donor_id)
    day_of, days = table.labels(given.day, sort=True) if given.day else (0 * donor_of, Labels.of([1]))
    diary_of, examples = number_alike([donor_of, day_of], len(table))
    names = donors.text.take(donor_of[examples]).to_pylist()
    mender = _Mender(table, names, findings)
    rows = _in_their_order(_rows(table, diary_of, given), table, given)
    if is_trips:
        last = rows.groupby("diary").purpose.shift()
        differs = rows.origin.notna() & last.notna() & (rows.origin != last)
        remedy = "Give origin the same labels as purpose, or leave it out with keep."
        fault = "in which a trip starts where the last did not end"
        mender.report(fault, "It starts where that one ended.", rows.diary[differs], remedy)
    stops = _stops_of_trips(rows) if is_trips else _stops_of_stays(rows)
    _require_home(table.name, pd.concat([rows.purpose, rows.origin]))
    stops = _first_days(_timed(stops, mender), table, given, mender)
    stops = _described(stops, mender, has_distances=table.find("distance") is not None)
    purpose_of, purposes = Labels.encode(stops.purpose)
    mode_of, modes = Labels.encode(stops["mode"])
    starts = offsets(np.bincount(stops.diary, minlength=len(examples)))
    by_stop = (stops[name].to_numpy(np.float64) for name in ("distance", "start", "end"))
    return Diaries(
        donors, days, donor_of[examples], day_of[examples], starts, purposes, purpose_of, modes, mode_of, *by_stop
    )


def _text(table: Table, name: str) -> pd.Series:
    codes, labels = table.labels(name, allow_missing=True)
    texts = [None if re.fullmatch(NO_ANSWER, text) else text for text in labels.text.to_pylist()]
    texts = [HOME if text is not None and fold(text) == HOME else text for text in texts]
    return pd.Series(np.array([*texts, None], object)[codes], dtype=object)


def _rows(table: Table, diary_of: Codes, given: Arguments) -> pd.DataFrame:
    """Times with dates count from the midnight before the diary's first. Others are as the clock has them."""
    is_trips = given.trips is not None
    rows = pd.DataFrame({"diary": diary_of, "mode": _text(table, "mode")})
    rows["purpose"] = _text(table, "purpose" if is_trips else "activity")
    rows["origin"] = _text(table, "origin") if is_trips and table.find("origin") else None
    rows["distance"] = np.nan
    if table.find("distance"):
        table.guard_amounts("distance", table.numbers("distance") >= 0)  # one below 0 is plainly a code
        rows["distance"] = table.numbers("distance")
    needed = "start" if is_trips else "end"
    times = {
        name: read_times(table, name, given.times, given.time_zone)
        for name in ("start", "end")
        if name == needed or table.find(name)
    }
    days = pd.DataFrame({name: its.days for name, its in times.items()})
    is_dated = days.notna() | pd.DataFrame({name: np.isnan(its.seconds) for name, its in times.items()})
    first_days = days.min(axis=1).groupby(diary_of).transform("min")
    rows["is_dated"] = is_dated.all(axis=1).groupby(diary_of).transform("all") & first_days.notna()
    for name in ("start", "end"):
        rows[name] = (
            times[name].seconds + DAY * (days[name] - first_days).where(rows.is_dated, 0) if name in times else np.nan
        )
    return rows


def _in_their_order(rows: pd.DataFrame, table: Table, given: Arguments) -> pd.DataFrame:
    """Without a column ``order``, a diary stays as it stands, unless it makes more sense in the order of its times."""
    rows = rows.assign(row=np.arange(len(rows)))
    if table.find("order"):
        rows["order"] = table.counts("order")
        _require_one_day(rows.diary[rows.duplicated(["diary", "order"])], "have an order twice", rows, table, given)
        return rows.sort_values(["diary", "order"], kind="stable").reset_index(drop=True)
    time = rows.start.fillna(rows.end) if given.trips is not None else rows.end.fillna(rows.start)
    rows = rows.assign(time=time.where(rows.is_dated | (time >= DAWN), time + DAY))
    standing = rows.sort_values("diary", kind="stable").reset_index(drop=True)
    by_time = rows.sort_values(["diary", "time"], kind="stable").reset_index(drop=True)
    time = time[standing.row].reset_index(drop=True).groupby(standing.diary).ffill()
    steps = (time + DAY * _wraps(time, standing.diary, standing.is_dated)).groupby(standing.diary).diff()
    goes_back = (steps < -SLIP).groupby(standing.diary).transform("any")
    ends_at_home = [each.purpose.eq(HOME).groupby(each.diary).transform("last") for each in (standing, by_time)]
    is_timed = standing.time.notna().groupby(standing.diary).transform("all")
    is_sorted = is_timed & (
        goes_back
        | (ends_at_home[1] & ~ends_at_home[0])
        | ((steps < 0).groupby(standing.diary).transform("any") & standing.is_dated)
    )
    is_sorted |= is_timed & _fits(by_time) & ~_fits(standing)
    return (
        pd.concat([standing[~is_sorted], by_time[is_sorted]]).sort_values("diary", kind="stable").reset_index(drop=True)
    )


def _fits(rows: pd.DataFrame) -> pd.Series:
    """Mark the rows of diaries that end at home, and in which nothing starts before what came before it has ended."""
    is_on_time = ~(rows.start % DAY < (rows.end % DAY).groupby(rows.diary).shift()) & ~(
        rows.time.groupby(rows.diary).diff() < 0
    )
    return is_on_time.groupby(rows.diary).transform("all") & rows.purpose.eq(HOME).groupby(rows.diary).transform("last")


def _wraps(times: pd.Series, diaries: pd.Series, is_dated: pd.Series) -> pd.Series:
    """Count the midnights before each time: where it is half a day before the last, or in the small hours after it."""
    steps = times.groupby(diaries).diff()
    is_next_day = (steps < -DAY / 2) | ((times <= DAWN) & (steps < -SLIP))
    return (is_next_day & ~is_dated).groupby(diaries).cumsum()


def _require_one_day(diaries: pd.Series, sign: str, rows: pd.DataFrame, table: Table, given: Arguments) -> None:
    """``diaries`` show a sign of having several days."""
    count = diaries.nunique()
    if not count or count <= MOST_WITH_TWO_DAYS * (rows.diary.max() + 1):
        return
    columns = [name for name in table.headers if re.search(DAY_WORDS, fold(name)) and name != given.day]
    advice = "Name the column that tells a donor's days apart as day, or keep one day with where."
    if columns := [name for name in columns if table.column(name).nunique() > 1]:
        advice = f"If {columns[0]} tells a donor's days apart, give the project day = {as_toml(columns[0])}."
    raise InputError(f"{count:,} diaries of {table.name} {sign}, so they seem to have several days. {advice}")


def _stops_of_trips(trips: pd.DataFrame) -> pd.DataFrame:
    """A day starts at its first trip's origin, or else at home."""
    firsts = trips[~trips.diary.duplicated()]
    mornings = firsts[["diary", "is_dated", "row"]].assign(purpose=firsts.origin.where(firsts.origin.notna(), HOME))
    return pd.concat([mornings, trips]).sort_values("diary", kind="stable").reset_index(drop=True)


def _stops_of_stays(stays: pd.DataFrame) -> pd.DataFrame:
    """The trip to a stay starts when the last one ends."""
    is_first = ~stays.diary.duplicated()
    return stays.assign(start=stays.groupby("diary").end.shift(), end=stays.start.mask(is_first))


def _timed(stops: pd.DataFrame, mender: _Mender) -> pd.DataFrame:
    """Return the stops of the diaries that have any time, with times that never go back."""
    diaries, is_dated = (stops[name].repeat(2).reset_index(drop=True) for name in ("diary", "is_dated"))
    given = pd.Series(stops[["start", "end"]].to_numpy(np.float64).ravel())
    times = given.groupby(diaries).ffill().groupby(diaries).bfill()
    times += DAY * _wraps(times, diaries, is_dated)
    ordered = times.groupby(diaries).cummax()
    starts, ends = ordered.to_numpy().reshape(-1, 2).T
    is_untimed = np.isnan(starts)
    if is_untimed.all():
        raise InputError(f"No diary of {mender.table.name} has any time. Check the columns start and end.")
    is_first = ~stops.diary.duplicated()
    remedy = "Check the key times, and the columns start and end."
    rule = "A time that is missing is that before it, or at the start of the day the next."
    mender.report(
        "with a trip that has no departure", rule, stops.diary[stops.start.isna() & ~is_first & ~is_untimed], remedy
    )
    mender.report("without any time", "Their recipients stay at home.", stops.diary[is_untimed], remedy)
    remedy = "If a donor has several days, name their column as day. Else check the columns order, start and end."
    mender.report(
        "whose times are out of order",
        "Such a time is put off until the one before it.",
        diaries[ordered > times],
        remedy,
    )
    return stops.assign(start=starts, end=np.where(stops.end.isna(), np.nan, ends))[~is_untimed]


def _first_days(stops: pd.DataFrame, table: Table, given: Arguments, mender: _Mender) -> pd.DataFrame:
    """A second day starts when somebody leaves home after a night there, or has another value in a column of days."""
    for name in (name for name in table.headers if re.search(DAY_WORDS, fold(name)) and name != given.day):
        values = pd.Series(Labels.encode(table.column(name))[0][stops.row], stops.index)
        is_new = values.groupby(stops.diary).diff().fillna(0).ne(0) & stops.purpose.groupby(stops.diary).shift().eq(
            HOME
        )
        if values.nunique() > 1 and not re.search("time|part|period", fold(name)):
            is_leaving_anew = is_new & (stops.start % DAY >= DAWN) & _repeats_within(values, stops)
            _require_one_day(stops.diary[is_leaving_anew], f"have several values of {name}", stops, table, given)
    was_home = stops.purpose.groupby(stops.diary).shift().eq(HOME) & (stops.groupby("diary").cumcount() > 1)
    came = stops.end.fillna(stops.start).groupby(stops.diary).shift()
    is_morning = was_home & (stops.start >= DAY + DAWN) & (came < DAY + DAWN)
    _require_one_day(stops.diary[is_morning], "go on after a night at home", stops, table, given)
    mender.report("that go on into a second day", "The first is taken.", stops.diary[is_morning], "")
    return stops[~is_morning.groupby(stops.diary).cummax()]


def _repeats_within(values: pd.Series, stops: pd.DataFrame) -> bool:
    """A column of days has one value for several trips, which a trip's own number within the day has not."""
    return bool(
        pd.DataFrame({"diary": stops.diary, "value": values})[stops.diary.duplicated()].duplicated().mean() > 1 / 4
    )


def _described(stops: pd.DataFrame, mender: _Mender, *, has_distances: bool) -> pd.DataFrame:
    """Give every stop a purpose, a mode and a distance."""
    is_first, is_last = (~stops.diary.duplicated(keep=end) for end in ("first", "last"))  # type: ignore[arg-type]
    is_away = stops.purpose != HOME
    remedy = "Give every code that stands for home that name, with relabel."
    mender.report("that start away from home", "The day starts there.", stops.diary[is_first & is_away], remedy)
    mender.report("that end away from home", "The day ends there.", stops.diary[is_last & is_away], remedy)
    remedy = "Check that column, and its key missing."
    mender.report(
        "with a stop that has no purpose", f"It is called {OTHER}.", stops.diary[stops.purpose.isna()], remedy
    )
    usual = next(iter(stops["mode"][~is_first].mode()), "walk")
    lacks_mode = stops["mode"].isna() & ~is_first
    mender.report("with a trip that has no mode", f"It gets the commonest, {usual}.", stops.diary[lacks_mode], remedy)
    modes = stops["mode"].where(stops["mode"].notna() & ~is_first, usual)
    distances = stops.distance.where(np.isfinite(stops.distance) & (stops.distance >= 0) & ~is_first)
    if has_distances:
        rule = "It gets the median of its mode."
        mender.report(
            "with a trip that has no distance", rule, stops.diary[distances.isna() & ~is_first & is_away], remedy
        )
    else:
        mender.findings.warn(
            f"{mender.table.name} has no column distance, so every stop is at a place nearby", "Give one."
        )
    distances = distances.fillna(distances.groupby(modes).transform("median")).fillna(distances.median()).fillna(0)
    return stops.assign(purpose=stops.purpose.fillna(OTHER), mode=modes, distance=distances.mask(is_first, 0))


def _require_home(name: str, purposes: pd.Series) -> None:
    distinct = purposes.dropna().drop_duplicates()
    if HOME not in set(distinct):
        raise InputError(
            f"No stop in {name} has the purpose {HOME!r}. It has {', '.join(distinct[:SHOWN_LABELS])}. "
            "Give them the names home, work, school and those of the places' kinds, with relabel."
        )


# Which stops of a diary are at the donor's own places, and how far those are from home.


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
