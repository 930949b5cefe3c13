"""A travel survey's diaries, as the stops of each day. What is broken is mended by the rules of docs/fuse.md."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Codes, Flags, Floats, Ints, offsets
from fastpop.errors import SHOWN_LABELS, Findings, InputError, refuse_each
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table, fold

Times = Literal["hhmm", "hours", "minutes", "seconds"]
SECONDS = {"hours": 3600, "minutes": 60, "seconds": 1}
DAY = 24 * 3600
LATEST = 3 * DAY  # a later time is in another unit
CLOCK = r"(?i)(?:^|[ T])(\d{1,2}):([0-5]\d)(?::([0-5]\d)(?:\.\d+)?)?\s*(?:([ap])\.?m\.?)?$"
HOME, OTHER = "home", "other"
COLUMNS = "order", "start", "end", "mode", "distance", "purpose", "origin", "activity"


class Diaries(NamedTuple):
    """Arrays are by stop. The mode, distance and arrival are those of the trip to it."""

    donors: Labels
    starts: Ints  # (donors + 1)
    purposes: Labels
    purpose_of: Codes
    modes: Labels
    mode_of: Codes
    distances: Floats
    arrivals: Floats  # in seconds; NaN where they are not known
    departures: Floats  # NaN at the last stop


def read_diaries(table: Table, is_trips: bool, donor_id: str, times: Times | None, findings: Findings) -> Diaries:
    if not len(table):
        raise InputError(f"{table.name} has no rows.")
    donor_of, donors = table.references(donor_id)
    rows = pd.DataFrame({"donor": donor_of, "mode": _text(table, "mode")})
    rows["purpose"] = _text(table, "purpose" if is_trips else "activity")
    rows["distance"] = table.amounts("distance") if table.find("distance") else np.nan
    needed, optional = ("start", "end") if is_trips else ("end", "start")
    rows[needed] = _seconds(table, needed, times)
    rows[optional] = _seconds(table, optional, times) if table.find(optional) else np.nan
    rows["origin"] = _text(table, "origin") if is_trips and table.find("origin") else None
    ranks = table.counts("order") if table.find("order") else np.arange(len(table))
    rows = rows.iloc[np.lexsort((ranks, donor_of))].reset_index(drop=True)

    def report(fault: str, rule: str, is_broken: Flags | pd.Series, among: pd.DataFrame) -> None:
        counts = np.bincount(among.donor[is_broken], minlength=len(donors))
        findings.warn_each(f"{table.name} has diaries {fault}", rule, counts, donors.__getitem__)

    if is_trips:
        last = rows.groupby("donor").purpose.shift()
        differs = rows.origin.notna() & last.notna() & (rows.origin != last)
        report("in which a trip starts where the last did not end", "It starts where that one ended.", differs, rows)
        stops = _stops_of_trips(rows)
    else:
        stops = rows.rename(columns={"start": "arrival", "end": "departure"})
    is_first, is_last = (~stops.donor.duplicated(keep=end) for end in ("first", "last"))  # type: ignore[arg-type]
    stops = stops.assign(arrival=stops.arrival.mask(is_first), departure=stops.departure.mask(is_last))
    _require_home(table.name, pd.concat([rows.purpose, rows.origin]))
    is_away = stops.purpose.str.lower() != HOME
    report("that start away from home", "The day starts there.", is_first & is_away, stops)
    report("that end away from home", "The day ends there.", is_last & is_away, stops)
    report("with a stop that has no purpose", f"It is called {OTHER}.", stops.purpose.isna(), stops)
    usual = next(iter(stops["mode"][~is_first].mode()), "walk")
    report("with a trip that has no mode", f"It gets the commonest, {usual}.", stops["mode"].isna() & ~is_first, stops)
    distances = stops.distance.where(np.isfinite(stops.distance) & (stops.distance >= 0))
    rule = "It gets the median of its mode, or with none, leads to the nearest place."
    report("with a trip that has no distance", rule, distances.isna() & ~is_first & is_away, stops)
    distances = distances.fillna(distances.groupby(stops["mode"].fillna(usual)).transform("median")).fillna(0)

    arrivals, departures, is_reordered = _in_order(stops)
    is_untimed = np.isnan(departures) & ~is_last
    rule = "A time that is missing is that before it, or at the start of the day the next."
    report("with a trip that has no departure", rule, stops.departure.isna() & ~is_last & ~is_untimed, stops)
    report("whose times are out of order", "Such a time is put off until the one before it.", is_reordered, stops)
    report("without any time", "Their recipients stay at home.", is_untimed, stops)
    kept = ~stops.donor.isin(stops.donor[is_untimed]).to_numpy()
    purpose_of, purposes = Labels.encode(stops.purpose.fillna(OTHER).where(is_away, HOME)[kept])
    mode_of, modes = Labels.encode(stops["mode"].fillna(usual)[kept])
    starts = offsets(np.bincount(stops.donor[kept], minlength=len(donors)))
    departures = np.where(is_last, np.nan, departures)
    by_stop = distances.to_numpy()[kept], arrivals[kept], departures[kept]
    return Diaries(donors, starts, purposes, purpose_of, modes, mode_of, *by_stop)


def _text(table: Table, name: str) -> pd.Series:
    codes, labels = Labels.encode(table.column(name))
    return pd.Series(np.array([*labels.text.to_pylist(), None], object)[codes], dtype=object)


def _require_home(name: str, purposes: pd.Series) -> None:
    distinct = purposes.dropna().drop_duplicates()
    if HOME not in map(fold, distinct):
        raise InputError(
            f"No stop in {name} has the purpose {HOME!r}. It has {', '.join(distinct[:SHOWN_LABELS])}. "
            "Give them the names home, work, school and those of the places' kinds, with relabel."
        )


def _stops_of_trips(trips: pd.DataFrame) -> pd.DataFrame:
    """A day starts at its first trip's origin, or else at home."""
    firsts = trips[~trips.donor.duplicated()]
    mornings = pd.DataFrame({"donor": firsts.donor, "purpose": firsts.origin.where(firsts.origin.notna(), HOME)})
    reached = trips.assign(arrival=trips.end, departure=trips.groupby("donor").start.shift(-1))
    stops = pd.concat([mornings.assign(departure=firsts.start), reached])
    return stops.sort_values("donor", kind="stable").reset_index(drop=True)


def _in_order(stops: pd.DataFrame) -> tuple[Floats, Floats, Flags]:
    """Return the arrivals and departures, and the stops where one was put off.

    A time that is over half a day before the last is on the next day.
    """
    donors = stops.donor.to_numpy().repeat(2)
    given = pd.Series(stops[["arrival", "departure"]].to_numpy(np.float64).ravel())
    times = given.groupby(donors).ffill().groupby(donors).bfill()
    times += DAY * (times.groupby(donors).diff() < -DAY / 2).groupby(donors).cumsum()
    ordered = times.groupby(donors).cummax()
    arrivals, departures = ordered.to_numpy().reshape(-1, 2).T
    is_reordered = (ordered > times).to_numpy().reshape(-1, 2).any(axis=1)
    return np.where(stops.arrival.isna(), np.nan, arrivals), departures, np.asarray(is_reordered)


def _seconds(table: Table, name: str, times: Times | None) -> Floats:
    """Read times such as 7:30, or numbers in the unit ``times``. A negative one is a code for no value."""
    column = table.column(name)
    if column.dtype.kind == "m":
        return np.asarray(column.dt.total_seconds(), np.float64)
    codes, labels = Labels.encode(column)
    where = f"{table.name}, column {name!r},"
    clock = pd.Series(labels.text.to_pylist(), dtype=object).str.extract(CLOCK)
    hours, minutes, seconds = clock[[0, 1, 2]].astype(float).fillna({2: 0}).to_numpy().T
    hours = np.where(clock[3].isna(), hours, hours % 12 + 12 * clock[3].isin(["p", "P"]))
    values = 3600 * hours + 60 * minutes + seconds
    numbers = labels.numbers
    if (numbers >= 0).any():
        if times is None:
            raise InputError(
                f"{where} has numbers such as {labels[int((numbers >= 0).argmax())]}. "
                'Say what they are: times = "hhmm", "hours", "minutes" or "seconds".'
            )
        as_clock = np.where(numbers % 100 < 60, numbers // 100 * 3600 + numbers % 100 * 60, np.nan)
        values = np.where(numbers >= 0, as_clock if times == "hhmm" else numbers * SECONDS[times], values)
    advice = "Write them as 7:30, correct times, or list them under missing."
    refuse_each(
        f"{where} has values that are no times", advice, ~(values <= LATEST) & ~(numbers < 0), labels.__getitem__
    )
    return np.append(np.rint(values), np.nan)[codes]
