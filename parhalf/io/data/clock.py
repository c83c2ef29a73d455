"""How time is counted. cftime knows the calendars, and UDUNITS the lengths of time."""

from __future__ import annotations

import datetime
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from parhalf.arrays import Real
from parhalf.errors import InputError
from parhalf.io.data.units import ratio, standard_spelling
from parhalf.problem import values

_DATE = re.compile(
    r"\s*\d{4}-\d\d-\d\d([T ]\d\d?:\d\d(:\d\d(\.\d+)?)?)? ?(Z|UTC|[-+]\d\d:\d\d)?\s*"
)
# A reference date, as UDUNITS reads it. A zone without a sign occurs in files, but only as zero.
_REFERENCE = re.compile(
    r"""(?P<day> [-+]?\d+ - \d\d? - \d\d? )
    ( (T|_|\s+) (?P<hour> \d\d? ) (?P<minute> :\d\d? | \d\d )?
      (?P<second> (:\d\d? | \d\d) (\.\d*)? )? )?
    \s* (Z | UTC | GMT | \(UTC\) | \(GMT\))?
    ( \s+ 0?0:?00 | \s* (?P<sign> [-+] ) (?P<hours> \d\d? ) (:? (?P<minutes> \d\d ))? )?
    (?P<remark> \s \D* )?""",
    re.VERBOSE | re.IGNORECASE,
)
_INTERVAL = re.compile(r"\s*[\d.]+\s*[smhd]\s*")
_SINCE = re.compile(r"\s+since\s+", re.IGNORECASE)
_CIVIL = {"standard", "gregorian", "proleptic_gregorian", "julian"}
# cftime refuses months and years, except in the calendars in which they have one length.
_CFTIME_TICKS = {"microsecond", "millisecond", "second", "minute", "hour", "day", "month", "year"}
_ALIASES = {"365_day": "noleap", "366_day": "all_leap"}


@dataclass(frozen=True)
class Clock:
    """`units` are those of the CF conventions: "s", or "hours since 2020-01-01"."""

    units: str
    calendar: str = "standard"

    @property
    def dated(self) -> bool:
        return bool(_SINCE.search(self.units))

    @property
    def tick(self) -> str:
        """The unit of t. In a calendar of 360 days, a month is not that of UDUNITS."""
        unit = _SINCE.split(self.units)[0].strip()
        monthly = unit.lower().startswith("month")
        return "(30 days)" if monthly and self.calendar == "360_day" else unit

    def time_of(self, key: str, date: Any) -> float:
        text = date if isinstance(date, str) else date.isoformat()
        return float(self.convert(key, np.zeros(1), Clock(f"days since {text}", self.calendar))[0])

    def date_of(self, time: float) -> str:
        """Return a time's date to the second, or nothing if it cannot be told."""
        import cftime

        try:
            units, scale = self._for_cftime()
            date = cftime.num2date(time * scale, units, self.calendar)
        except (ValueError, OverflowError):
            return ""
        return str(date + datetime.timedelta(seconds=0.5)).partition(".")[0]

    def convert(self, key: str, times: Real, other: Clock) -> Real:
        """Return times of another clock as this one counts them."""
        if other == self:
            return times
        import cftime

        calendars = {_ALIASES.get(name, name) for name in (self.calendar, other.calendar)}
        factor = ratio(key, other.tick, self.tick)
        try:
            if factor is None or self.dated != other.dated:
                raise ValueError("they are not alike")
            if len(calendars) > 1 and calendars - _CIVIL:
                raise ValueError(f"the calendars {' and '.join(sorted(calendars))} differ")
            if not self.dated:
                return times * factor
            # Through dates in microseconds, so that the same instant gets the same number.
            units, scale = other._for_cftime()
            dates = cftime.num2date(times * scale, units, other.calendar)
            if len(calendars) > 1:
                dates = [date.change_calendar(self.calendar) for date in dates]
            units, scale = self._for_cftime()
            return np.asarray(cftime.date2num(dates, units, self.calendar), float) / scale
        except (ValueError, OverflowError) as error:
            raise InputError(
                f'{key}: cannot count "{other.units}" in "{self.units}" ({error}). '
                "Give a valid date, or store all times in one way."
            ) from None

    def attributes(self) -> dict[str, Any]:
        """Return the attributes with which CF's readers can decode a time axis of this clock."""
        try:
            units, scale = self._for_cftime()
        except ValueError:  # It has no date, or none that can be read.
            return {"units": standard_spelling(_SINCE.split(self.units)[0])}
        tick, date = _SINCE.split(units, 1)
        if tick in ("months", "years"):  # Only some readers know them, and in some calendars.
            tick, scale = "seconds", ratio("time.units", self.tick, "s") or 1.0
        # Many readers take no time zone, so it is left out where it is none.
        found = {"units": f"{tick} since {date.removesuffix(' +00:00')}", "calendar": self.calendar}
        found["standard_name"] = "time"
        return found | ({"scale_factor": scale} if scale != 1 else {})

    def _for_cftime(self) -> tuple[str, float]:
        """Return units from the same date that cftime knows, and how many of them a tick is."""
        tick, date = _SINCE.split(self.units, 1)
        tick, date = standard_spelling(tick).lower(), _in_full(date)
        if tick.removesuffix("s") in _CFTIME_TICKS:
            return f"{tick.removesuffix('s')}s since {date}", 1.0
        if (seconds := ratio("time.units", self.tick, "s")) is None:
            raise ValueError(f'"{self.tick}" is no length of time')
        return f"seconds since {date}", seconds


def _in_full(date: str) -> str:
    """Return a date with every part. cftime drops in silence what is written in another way."""
    if not (found := _REFERENCE.fullmatch(date.strip())):
        raise ValueError(f'"{date}" is no date like "2020-01-31 12:00:00 +02:00"')
    remark = (found["remark"] or "").strip()
    if remark and remark.upper().strip("()") not in ("Z", "UTC", "GMT"):
        raise ValueError(f'"{remark}" after the date is no time zone like "-05:00"')
    parts = found.groupdict("0")
    time = ":".join(f"{parts[name].strip(':.'):0>2}" for name in ("hour", "minute", "second"))
    zone = f"{found['sign'] or '+'}{parts['hours']:0>2}:{parts['minutes']:0>2}"
    return f"{parts['day']} {time} {zone}"


def instant(key: str, value: Any, parameters: values.Parameters, clock: Clock | None) -> float:
    """A time, given as a number or as a date."""
    if _INTERVAL.fullmatch(str(value)):
        raise InputError(f"{key}: '{value}' is a length of time. Give a date, or a value of t.")
    if not (hasattr(value, "isoformat") or (isinstance(value, str) and _DATE.fullmatch(value))):
        return values.number(key, value, parameters)
    if not (clock and clock.dated):
        raise InputError(
            f"{key}: {value} is a date, but no file says from when t counts. Give a number, or "
            'in a case add units = "hours since 2020-01-01" under [time].'
        )
    return clock.time_of(key, value)


def instant_or_limit(
    key: str, value: Any, parameters: values.Parameters, clock: Clock | None
) -> float:
    """Return a time that is given as a number, a date or infinity."""
    if isinstance(value, float) and math.isfinite(value):  # A list of times may be long.
        return value
    if str(value).strip().lower() in ("inf", "+inf", "infinity") and value not in parameters:
        return math.inf
    return instant(key, value, parameters, clock)


def interval(key: str, value: Any, parameters: values.Parameters, clock: Clock | None) -> float:
    """A length of time: a number, or where t has units, such as "6h"."""
    if clock and _INTERVAL.fullmatch(str(value)) and (tick := ratio(key, clock.tick, "s")):
        value = values.duration(key, value) / tick
    return values.positive(key, value, parameters)
