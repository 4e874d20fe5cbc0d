"""Dates, times of day and durations, as they are spelt around the world."""

import math
import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from itertools import pairwise
from typing import Final, NamedTuple

import numpy as np

from bmsd.files.tables.units import folded
from bmsd.kernels.arrays import Floats

DAY_S: Final = 86400.0
DAY_FIRST, MONTH_FIRST, YEAR_FIRST = "day_first", "month_first", "year_first"
_UNIX_DAY: Final = date(1970, 1, 1).toordinal()
_SPREADSHEET_DAY: Final = date(1899, 12, 30).toordinal()
SERIAL_OF_1970: Final = _UNIX_DAY - _SPREADSHEET_DAY
SERIAL_DATES: Final = (36526, 55153)  # 2000 to 2050
_LONGEST: Final = 64
_LONGEST_PAUSE_DAYS: Final = 7

_MONTH_NAMES: Final = (
    "jan ene gen", "feb fev", "mar mrz maa mrt", "apr avr abr", "may mai mag mei", "jun juin giu",
    "jul juil lug", "aug aou ago", "sep set", "oct okt ott out", "nov", "dec dez dic",
)  # fmt: skip
_MONTHS: Final = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_ZONES_H: Final = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2,
    "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_HALF: Final = r"\s*(?P<half>[ap]\.? ?m\b\.?)?"
_ZONE: Final = (
    r"\s*(?P<zone>[a-z]{1,4})?\s*(?:(?P<zone_h>[-+]\d\d?):?(?P<zone_m>\d\d)?)?\s*(?:[a-z]{3,4}|\(.*\)|\[.*\])?"
)
_SECONDS: Final = r"(?P<s>\d{1,12}(?:[.,]\d*|:\d{3})?)"
_DURATION: Final = re.compile(
    r"(?:(?P<days>\d{1,6})(?:\s*d(?:ays?)?,?\s*|[-. :](?=\d+:\d+:\d\d?\b)))?"
    rf"(?P<h>\d{{1,9}}):(?P<m>\d{{1,9}})(?::{_SECONDS}|(?P<part>[.,]\d+))?{_HALF}{_ZONE}",
    re.IGNORECASE,
)
_MOMENT: Final = re.compile(
    r"(?P<date>.{6,}?)(?:[T,\s_]+|[-:])(?P<before>上午|下午|午前|午後|오전|오후)?\s*"
    rf"(?P<h>[01]?\d|2[0-4]):(?P<m>[0-5]?\d)(?::{_SECONDS})?{_HALF}{_ZONE}(?P<year>\s\d{{4}})?",
    re.IGNORECASE,
)
_TIME_FIRST: Final = re.compile(r"([\d:.]+(?: ?[ap]m)?),? (.{6,})", re.IGNORECASE)
# 20190708153000, 20190708T153000Z, 2019-07-08_15-30-00 and 08.07.2019 15.30.00
_WITHOUT_COLONS: Final = re.compile(
    r"(?P<date>(?:19|20)\d{6}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?=[T _-]))[T _-]?(?P<h>\d\d)[-.]?(?P<m>\d\d)[-.]?"
    r"(?P<s>[0-5]\d)(?:[.,]?(?P<part>\d{3})|[.,](?P<fraction>\d*))?(?P<zone>Z|[-+]\d\d:?\d\d)?"
)


class Clock(NamedTuple):
    seconds: float
    two_fields: bool  # like 10:05, which is read as h:m but may be m:s


def clock(text: str) -> Clock | None:
    """A duration or a time of day."""
    if len(text) > _LONGEST or not (found := _DURATION.fullmatch(text.strip())):
        return None
    if found["part"]:  # 59:58.3, as a spreadsheet shortens a time
        return Clock(60 * int(found["h"]) + float(found["m"] + found["part"].replace(",", ".")), two_fields=False)
    seconds = int(found["days"] or 0) * DAY_S + _clock_s(found, found["half"])
    return None if math.isnan(seconds) else Clock(seconds, found["s"] is None and not found["half"])


def moment(text: str) -> tuple[str, float] | None:
    """Its date as it is written, and the seconds from that day's midnight, in UTC if it has a zone."""
    if len(text := text.strip()) > _LONGEST:
        return None
    if ":" in text[:3] and (turned := _TIME_FIRST.fullmatch(text)):
        text = f"{turned[2]} {turned[1]}"
    if not (found := _MOMENT.fullmatch(text)) and (bare := _WITHOUT_COLONS.fullmatch(text)):
        seconds = f"{bare['s']}.{bare['part'] or bare['fraction'] or 0}"
        found = _MOMENT.fullmatch(f"{bare['date']} {bare['h']}:{bare['m']}:{seconds}{bare['zone'] or ''}")
    if not found:
        return None
    half = found["half"] or (found["before"] and ("p" if found["before"] in "下午 午後 오후" else "a"))
    day, seconds_s = found["date"] + (found["year"] or ""), _clock_s(found, half)
    return (day, seconds_s) if is_date(day) and seconds_s < 2 * DAY_S else None


def moments_s(texts: Iterable[str], order: str) -> Floats:
    """Unix time, and NaN for what is no moment. A time without a zone is taken for UTC."""
    read = (moment(text) or _midnight(text) for text in texts)
    return np.fromiter((unix_day(each[0], order) * DAY_S + each[1] if each else math.nan for each in read), np.float64)


def _midnight(text: str) -> tuple[str, float] | None:
    """Among moments, some programs write that of midnight as its date alone."""
    return (text, 0.0) if len(text) <= _LONGEST and not text.strip().isdigit() else None


@lru_cache(4096)
def is_date(text: str) -> bool:
    return not (math.isnan(unix_day(text, DAY_FIRST)) and math.isnan(unix_day(text, MONTH_FIRST)))


@lru_cache(4096)
def unix_day(text: str, order: str) -> float:
    """NaN if it is no date. The order counts only where the date does not show its own."""
    text = text.strip()
    if re.fullmatch(r"\d{5}", text) and SERIAL_DATES[0] <= int(text) <= SERIAL_DATES[1]:
        return int(text) - SERIAL_OF_1970
    fields = [text[:4], text[4:6], text[6:]] if re.fullmatch(r"(19|20)\d{6}", text) else re.findall(r"\d+", text)
    words = map(folded, re.findall(r"[^\W\d_]{3,}", text))
    months = [month for word in words if (month := _MONTHS.get(word[:4]) or _MONTHS.get(word[:3]))]
    if months and len(fields) == 2:  # the last, since `mar.` may be a Tuesday too
        fields.insert(1, str(months[-1]))
        order = DAY_FIRST
    if len(fields) != 3 or len(text) > _LONGEST or ":" in text:
        return math.nan
    places = (0, 1, 2) if len(fields[0]) == 4 or order == YEAR_FIRST else (2, 1, 0) if order == DAY_FIRST else (2, 0, 1)
    if len(fields[places[0]]) not in (2, 4):
        return math.nan
    year, month, day = (int(fields[place]) for place in places)
    try:
        return date(year if year > 99 else year + (2000 if year < 69 else 1900), month, day).toordinal() - _UNIX_DAY
    except (ValueError, OverflowError):
        return math.nan


class DateOrder(NamedTuple):
    likeliest: str
    proven: bool  # no other order gives other dates
    plausible: bool  # the dates follow one another, so that a wrong order would not change the time between rows


def date_order(dates: Iterable[str]) -> DateOrder:
    """From distinct dates in the file's order. The right order reads the most, and leaves no gap of weeks."""
    dates = list(dates)
    dotted = bool(dates) and "." in dates[0]
    # Nobody who writes dots puts the month first, and those who do write 3/1 rather than 03/01.
    unpadded = bool(dates) and re.match(r"\d/|\d\d/\d/", dates[0])
    orders = (MONTH_FIRST, DAY_FIRST, YEAR_FIRST) if unpadded else (DAY_FIRST, MONTH_FIRST, YEAR_FIRST)
    readings = {order: [day for text in dates if not math.isnan(day := unix_day(text, order))] for order in orders}
    most = max(map(len, readings.values()))
    readings = {order: days for order, days in readings.items() if len(days) == most}
    if dotted and DAY_FIRST in readings:
        readings.pop(MONTH_FIRST, None)
    steps = {order: [abs(after - before) for before, after in pairwise(days)] for order, days in readings.items()}
    best = min(steps, key=lambda order: sum(steps[order]))
    proven = all(days == readings[best] for days in readings.values())
    return DateOrder(best, proven, proven or not steps[best] or float(np.median(steps[best])) <= _LONGEST_PAUSE_DAYS)


def guess_of_order(example: str, order: str) -> str:
    remedy = "" if order == YEAR_FIRST else " `date_order` under [table] settles it."
    return f"`{example}` is read with the {order.replace('_', ' ')}.{remedy}"


def _clock_s(found: re.Match[str], half: str | None) -> float:
    hours = int(found["h"])
    if half:
        hours = hours % 12 + (12 if half[0] in "pP" else 0)
    seconds = float((found["s"] or "0").replace(",", ".").replace(":", "."))
    if found["zone_h"]:
        seconds -= 3600 * int(found["zone_h"]) + 60 * int(found["zone_h"][0] + (found["zone_m"] or "0"))
    elif found["zone"]:  # one that is not known is as good as none
        seconds -= 3600 * _ZONES_H.get(found["zone"].lower(), 0)
    return 3600 * hours + 60 * int(found["m"]) + seconds
