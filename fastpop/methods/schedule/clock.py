"""A diary's times as seconds: from the clock, from numbers, or from dates with or without a time zone."""

from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from fastpop.arrays import Floats
from fastpop.errors import InputError, refuse_each
from fastpop.tables.labels.encoding import Labels
from fastpop.tables.table import Table

TimeUnit = Literal["hhmm", "hours", "minutes", "seconds", "days"]
HOUR = 3600
DAY = 24 * HOUR
SECONDS = {"hours": HOUR, "minutes": 60, "seconds": 1, "days": DAY}
UNITS = 'times = "hhmm", "hours", "minutes", "seconds", or "days" as in a spreadsheet'
LATEST = 3 * DAY  # a later time is in another unit
DAWN = 4 * HOUR  # at which the day of most surveys starts, since fewest are on their way then
MOST_AT_NIGHT = 0.1  # of the trips before that. With more, times that say UTC are not the local ones
FEWEST_JUDGED = 15  # different times. Of so many plain numbers, all end in 00 to 59 only once in two thousand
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
    is_number = numbers >= 0
    if is_number.any():
        if unit is None:
            raise InputError(
                f"{where} has numbers such as {labels[int(is_number.argmax())]}. Say what they are: {UNITS}."
            )
        _require_unit(numbers[is_number], unit, where)
        if unit == "days":  # as a spreadsheet has dates, with the time as the fraction
            days = np.where(numbers >= LATEST / DAY, numbers // 1, days)
            numbers = np.where(numbers >= LATEST / DAY, numbers % 1, numbers)
        as_clock = np.where(numbers % 100 < 60, numbers // 100 * HOUR + numbers % 100 * 60, np.nan)
        values = np.where(is_number, as_clock if unit == "hhmm" else numbers * SECONDS[unit], values)
    elif clock["half"].isna().all():
        _require_afternoons(hours[~np.isnan(hours)], where)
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


def _require_unit(numbers: Floats, unit: TimeUnit, where: str) -> None:
    """Stop where the distinct ``numbers`` are plainly in another unit."""
    if unit == "hhmm" or len(numbers) < FEWEST_JUDGED:
        return
    if np.ptp(numbers) * SECONDS[unit] < HOUR:
        raise InputError(f"{where} would have all its times within one hour, if they are {unit}. Correct {UNITS}.")
    minutes = np.unique(np.round(100 * numbers if unit == "hours" else numbers, 6) % 100)
    if unit in ("hours", "minutes") and len(minutes) >= FEWEST_JUDGED and minutes.max() < 60:
        remedy = " and multiply them by 100 with derive" * (unit == "hours")
        raise InputError(
            f'{where} has no {unit}, but times of the clock: none ends in 60 to 99. Give times = "hhmm"{remedy}.'
        )


def _require_afternoons(hours: Floats, where: str) -> None:
    """A clock of twelve hours has nothing after 12:59, and its afternoons in the small hours."""
    is_twelve_hours = len(hours) >= FEWEST_JUDGED and hours.min() >= 1 and hours.max() <= 12
    if is_twelve_hours and np.mean(hours <= DAWN / HOUR) > MOST_AT_NIGHT:
        raise InputError(
            f"{where} has many times in the small hours, and none after 12:59. Add am and pm, or write them as 16:30."
        )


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
