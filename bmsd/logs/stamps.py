"""The text of a timestamp as a number: a count, a time of day, or a date with its time."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import Final

DAY_S: Final = 86400.0
_EPOCH_DAY: Final = date(1970, 1, 1).toordinal()
_MONTHS: Final = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE: Final = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
_CLOCK: Final = re.compile(
    rf"(?:(?P<date>{_DATE})[T_,\s-]+)?(?:(?P<h>\d{{1,6}}):)?(?P<m>\d\d?):(?P<s>\d\d?)(?:[.,:]?(?P<part>\d[\d.]*))?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<zone_m>\d\d)?)?",
    re.IGNORECASE,
)
# With no separators, and perhaps with only the day of the month, as CSS Electronics' CL loggers write it.
_COMPACT: Final = re.compile(r"(?P<date>\d{8})?\d{0,4}T(?P<h>\d\d)(?P<m>\d\d)(?P<s>\d\d)[.,]?(?P<part>\d*)Z?")
_GROUPING: Final = " '\xa0\xc2\xe2\x80\xaf"  # with the bytes of the two unbreakable spaces


class Wrapping:
    """A clock that starts again after each period. A step back of up to `slack_s` is no new period."""

    def __init__(self, period_s: float, slack_s: float) -> None:
        self._period_s, self._slack_s = period_s, slack_s
        self._latest_s: float | None = None
        self._passed_s = 0.0

    def __call__(self, time_s: float) -> float:
        if self._latest_s is not None and max(time_s, self._latest_s) < self._period_s:
            self._passed_s -= (time_s - self._latest_s + self._slack_s) // self._period_s * self._period_s
        self._latest_s = time_s
        return time_s + self._passed_s


class ClockTimes:
    """Seconds, which count from 1970 where there is a date."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note = note
        self._days, self._hours = Wrapping(DAY_S, 7200.0), Wrapping(3600.0, 60.0)
        self._date, self._day = "", 0

    def __call__(self, text: str) -> float:
        if not (match := _CLOCK.fullmatch(text) or _COMPACT.fullmatch(text)):
            raise ValueError
        found = match.groupdict()
        hours = int(found["h"] or 0)
        if half := found.get("half"):
            hours = hours % 12 + 12 * (half in "pP")
        part = (found["part"] or "").replace(".", "")
        if text[match.end("s") :].startswith(":"):  # a count of milliseconds, which may lack its zeros
            part = part.zfill(3)
        time_s = 3600 * hours + 60 * int(found["m"]) + float(f"{found['s']}.{part}")
        if zone := found.get("zone"):
            time_s -= 3600 * int(zone) + 60 * int(zone[0] + (found["zone_m"] or "0"))
        if not found["date"]:
            return self._days(time_s) if found["h"] else self._hours(time_s)
        if not found["h"]:  # a spreadsheet has dropped the seconds
            raise ValueError
        if found["date"] != self._date:
            self._turn_to(found["date"], month_first=bool(half))
        return self._day * DAY_S + time_s

    def _turn_to(self, text: str, month_first: bool) -> None:
        """Of day-first and month-first, the right one leaves no gap of weeks at midnight."""
        if not (days := _days_of(text)):
            raise ValueError
        before = _days_of(self._date)
        if steps := [days[order] - before[order] for order in days if order in before]:
            self._day += min(steps, key=abs)
        else:
            self._day = days.get("month" if month_first else "day", next(iter(days.values())))
            if len(set(days.values())) > 1:
                self._note(f"the date {text} is taken as {date.fromordinal(_EPOCH_DAY + self._day)}")
        self._date = text


@lru_cache(maxsize=16)
def _days_of(text: str) -> dict[str, int]:
    """Days since 1970, by what is taken to come first."""
    words = re.findall(r"\d+|[a-z]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text.lower()))
    if len(words) != 3:
        return {}
    first, second, third = (int(word) if word.isdigit() else _MONTHS.index(word[:3]) + 1 for word in words)
    year = third if third > 99 else 2000 + third
    readings = {"day": (year, second, first), "month": (year, first, second)}
    if len(words[0]) == 4:
        readings = {"year": (first, second, third)}
    elif words[0].isalpha():
        del readings["day"]
    elif words[1].isalpha() or "." in text:
        del readings["month"]
    days = {}
    for order, reading in readings.items():
        with suppress(ValueError):
            days[order] = date(*reading).toordinal() - _EPOCH_DAY
    return days


def are_clock_times(samples: Sequence[str]) -> bool:
    return 2 * sum(":" in text or "T" in text for text in samples) > len(samples)


def count_reader(samples: Sequence[str]) -> Callable[[str], float]:
    """For numbers that are written like these, with a decimal point or comma, and perhaps in groups of thousands."""
    marks: dict[int, str | None] = {ord(","): ".", **dict.fromkeys(map(ord, _GROUPING))}
    for mark in ",.":
        grouped = re.compile(rf"-?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([.,]\d+)?")
        marked = [text for text in samples if mark in text]
        # Alone, 1,234 is a fraction. It is not beside 1,234,567 or 1,234.5, or after 987.
        shown = any(text.count(".") + text.count(",") > 1 for text in marked) or (
            len(samples) > 2 and all(re.fullmatch(r"\d{1,3}", text) for text in samples[:2])
        )
        if marked and shown and sum(bool(grouped.fullmatch(text)) for text in marked) > 0.9 * len(marked):
            marks[ord(mark)] = None
    if not any(ord(each) in marks or each == "s" for text in samples for each in text):
        return float
    return lambda text: float(text.translate(marks).rstrip("mun\xb5s"))  # a unit may stand beside each
