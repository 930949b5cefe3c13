"""A diary's times as seconds: from the clock, from numbers, or from dates with or without a time zone."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Floats
from fastpop.errors import InputError, refuse_each
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table

TimeUnit = Literal["hhmm", "hours", "minutes", "seconds"]
HOUR = 3600
DAY = 24 * HOUR
SECONDS = {"hours": HOUR, "minutes": 60, "seconds": 1}
LATEST = 3 * DAY  # a later time is in another unit
DAWN = 4 * HOUR  # at which the day of most surveys starts, since fewest are on their way then
MOST_AT_NIGHT = 0.1  # of the trips before that. With more, times that say UTC are not the local ones
CLOCK = (
    r"(?i)^(?:(?P<date>.*\d)[ T,]+)?(?P<hour>\d{1,2}):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d)(?:\.\d+)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?$"
)


class ClockTimes(NamedTuple):
    """By row; NaN where there is none."""

    seconds: Floats  # from the midnight before
    days: Floats  # the date, as a number


def read_times(table: Table, name: str, unit: TimeUnit | None, time_zone: str | None) -> ClockTimes:
    """Read times such as 7:30, or numbers in the ``unit``. A negative one is a code for no value."""
    column = table.column(name)
    if column.dtype.kind == "m":
        return ClockTimes(np.asarray(column.dt.total_seconds(), np.float64), np.full(len(column), np.nan))
    codes, labels = Labels.encode(column)
    where = f"{table.name}, column {name!r},"
    clock = pd.Series(labels.text.to_pylist(), dtype=object).str.extract(CLOCK)
    hours, minutes, seconds = clock[["hour", "minute", "second"]].astype(float).fillna({"second": 0}).to_numpy().T
    hours = np.where(clock["half"].isna(), hours, hours % 12 + 12 * clock["half"].isin(["p", "P"]))
    values = HOUR * hours + 60 * minutes + seconds
    days = _days(clock["date"], where)
    numbers = labels.numbers
    if (numbers >= 0).any():
        if unit is None:
            raise InputError(
                f"{where} has numbers such as {labels[int((numbers >= 0).argmax())]}. "
                'Say what they are: times = "hhmm", "hours", "minutes" or "seconds".'
            )
        as_clock = np.where(numbers % 100 < 60, numbers // 100 * HOUR + numbers % 100 * 60, np.nan)
        values = np.where(numbers >= 0, as_clock if unit == "hhmm" else numbers * SECONDS[unit], values)
    advice = "Write them as 7:30, correct times, or list them under missing."
    is_unreadable = ~(values <= LATEST) & ~(numbers < 0)
    refuse_each(f"{where} has values that are no times", advice, is_unreadable, labels.__getitem__)
    offsets = _offsets(clock["zone"])
    if time_zone is not None:
        days, values = _in_zone(days, values, offsets, time_zone, where)
    times = ClockTimes(*(np.append(side, np.nan)[codes] for side in (np.rint(values), days)))
    if (
        time_zone is None
        and np.nanmax(np.abs(offsets), initial=-1) == 0
        and np.mean(times.seconds < DAWN) > MOST_AT_NIGHT
    ):
        raise InputError(
            f"{where} is in UTC, and has many trips at night. Give the project the survey's time zone, as in "
            'time_zone = "America/Denver", or "UTC" if that is right.'
        )
    return times


def _days(dates: pd.Series, where: str) -> Floats:
    """Whether the day or the month comes first is settled by which brings the dates closer together."""
    distinct = pd.Series(dates.dropna().unique(), dtype=object)
    readings = []
    for is_day_first in (False, True) if not distinct.str.match(r"\d{4}").all() else (False,):
        read = pd.to_datetime(distinct, format="mixed", dayfirst=is_day_first, errors="coerce")
        readings.append(np.asarray((read - pd.Timestamp(0)).dt.days, np.float64))
    days = min(readings, key=lambda days: (np.isnan(days).sum(), np.sqrt(np.nan_to_num(np.diff(np.sort(days)))).sum()))
    refuse_each(
        f"{where} has dates that cannot be read", "Write them as 2024-03-05.", np.isnan(days), distinct.__getitem__
    )
    return np.asarray(dates.map(dict(zip(distinct, days, strict=True))), np.float64)


def _offsets(zones: pd.Series) -> Floats:
    """Return the seconds ahead of UTC."""
    parts = (
        zones.astype(object)
        .str.upper()
        .replace({"Z": "+00", "UTC": "+00"})
        .astype(object)
        .str.extract(r"([+-])(\d\d):?(\d\d)?")
    )
    sizes = HOUR * parts[1].astype(float) + 60 * parts[2].astype(float).fillna(0)
    return np.asarray(sizes.where(parts[0] != "-", -sizes), np.float64)


def _in_zone(days: Floats, seconds: Floats, offsets: Floats, time_zone: str, where: str) -> tuple[Floats, Floats]:
    instants = pd.to_datetime(DAY * days + seconds - offsets, unit="s", utc=True)
    if instants.isna().all() and not np.isnan(seconds).all():
        raise InputError(f"{where} has no dates with an offset from UTC, so time_zone has no part. Remove it.")
    try:
        local = np.asarray((instants.tz_convert(time_zone).tz_localize(None) - pd.Timestamp(0)).total_seconds())
    except (KeyError, ValueError):
        raise InputError(f'time_zone cannot be {time_zone!r}. Give a name such as "America/Denver".') from None
    return np.where(np.isnan(local), days, local // DAY), np.where(np.isnan(local), seconds, local % DAY)
