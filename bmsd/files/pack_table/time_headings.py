"""What a heading says about time, in the languages that loggers speak."""

import re
from functools import lru_cache
from typing import Final

from bmsd.files.tables.units import UNITS, folded

_TIME: Final = folded(
    "time zeit temps tiempo tempo tijd tid czas aika heure hora время 时间 時間 時刻 时刻 日時 시간".replace(" ", "0")
).replace("0", "|")
_DATE: Final = "date|datum|fecha|data|дата|日期|日付|날짜"
_OF_THE_ROW: Final = (
    "test|total|elapsed|relative|rel|absolute|abs|log|run|sample|record|system|sys|local|utc|unix|epoch|gps|real|uhr|"
    "mess|lauf|up|pc|device|collect|collection|数据|采集|记录"
)
_PLAINLY_TIME: Final = re.compile(
    rf"({_OF_THE_ROW}|{_DATE})?(and)?({_TIME})(stamps?|stempel|ofday)?({_OF_THE_ROW})?|{_DATE}|elapsed|epoch|unix|utc|ts|"
    "horodatage|clock|stamp"
)
_PERHAPS_TIME: Final = re.compile(
    rf"{_TIME}|date|datum|epoch|elapsed|duration|dauer|^t$|^ticks?$|^(created|recorded)at$"
)
_UNIT_WORDS: Final = {*UNITS["time"], "mmss", "hhmm"}
PLAINLY, PERHAPS = 2, 1


@lru_cache(4096)
def _name_and_unit(heading: str) -> tuple[str, str]:
    heading = re.sub(r"(?i)\bhh?:mm?:ss?[.\w]*", "", heading[:100])
    heading = re.sub(r"(?i)\b(hh|mm):(mm|ss)\b", r"\1\2", heading)
    words = [folded(word) for word in re.split(r"[\W_]+|(?<=[a-z]{2})(?=[A-Z][a-z]*\b)", heading) if word]
    if words and words[-1] in _UNIT_WORDS:
        return "".join(words[:-2] if words[-2:-1] == ["in"] else words[:-1]), words[-1]
    # As in `Seconds since start`. A short word there is more likely an initial.
    return "".join(words), next((word for word in words if len(word) > 4 and word in _UNIT_WORDS), "")


def time_unit_in(heading: str) -> str:
    """Folded, or empty."""
    return _name_and_unit(heading)[1]


def time_rank(heading: str) -> int:
    """`Time (s)` is plainly the time of its row. `Time to full` and `T` only may be."""
    name, unit = _name_and_unit(heading)
    if _PLAINLY_TIME.fullmatch(name) or (unit and name == "t") or (not name and len(unit) > 1 and unit != "min"):
        return PLAINLY
    return PERHAPS if _PERHAPS_TIME.search(name) or len(unit) > 4 or unit in ("s", "ms", "sec") else 0
