"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import Final

from bmsd.files.tables.dates import moment
from bmsd.files.tables.units import folded, in_other_unit, is_unit

MARKS: Final = {"point": ".", "comma": ","}
_NO_VALUE: Final = {
    "", "-", "--", "---", "–", "—", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "nat", "\\n",
}  # fmt: skip
_OTHER_MARK: Final = {".": ",", ",": "."}
_TIDY: Final = str.maketrans("−–’", "--'", '"=')
_WRITTEN: Final = re.compile(
    r"(?P<sign>[-+]?) ?(?P<digits>[.,]?\d[\d.,]*|\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?)(?P<power>[eE][-+]?\d+)?"
    r"(?P<minus>-?) ?(?P<unit>[^\d\s.,:+-]\D{0,9})?",
    re.ASCII,
)
_GROUPED: Final = {
    mark: re.compile(rf"[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in _OTHER_MARK.items()
}
_DOUBTFUL: Final = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # its mark may be a decimal one, or group thousands
_VALUE_START: Final = re.compile(r"""[\s'"=(]*[-+−–]?[.,]?\d(?!/[a-z]{1,3}\W*$)""")  # but not 1/min
_LONGEST: Final = 64


def is_missing(text: str) -> bool:
    return text.strip().casefold() in _NO_VALUE


@lru_cache(2**15)
def _parts(text: str) -> tuple[str, str, str, str] | None:
    """The sign, the digits with their marks, the power of ten and the unit."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).translate(_TIDY).strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):  # an accountant's minus
        text = f"-{text[1:-1]}"
    found = _WRITTEN.fullmatch(text)
    if not found or (found["sign"] and found["minus"]) or (found["unit"] and not is_unit(found["unit"])):
        return None
    digits = found["digits"].replace(" ", "").replace("'", "")
    return found["sign"] or found["minus"], digits, found["power"] or "", found["unit"] or ""


def _shown_mark(digits: str) -> str:
    """The decimal mark, if these digits can be read in only one way."""
    last = max(".,", key=digits.rfind)
    if last not in digits or _DOUBTFUL.fullmatch(digits):
        return ""
    if digits.count(last) > 1:
        return _OTHER_MARK[last] if _GROUPED[last].fullmatch(digits) else ""
    return last


def number(text: str, mark: str = ".", unit: str = "") -> float:
    """NaN if it is none. `mark` settles 1,234; if it is empty, any mark is a decimal one. `unit` may follow."""
    return _number(text, mark, unit) if len(text) <= _LONGEST else math.nan


@lru_cache(2**15)
def _number(text: str, mark: str, unit: str) -> float:
    if not (parts := _parts(text)):
        return math.nan
    sign, digits, power, written = parts
    grouping = _OTHER_MARK.get(_shown_mark(digits) or mark, "")
    if grouping and not power and _GROUPED[grouping].fullmatch(digits):
        digits = digits.replace(grouping, "")
    try:
        value = float(sign + digits.replace(",", ".") + power)
    except ValueError:
        return math.nan
    if written and folded(written) != folded(unit):
        value = in_other_unit(value, written, unit)
    return value if math.isfinite(value) else math.nan


def _all_parts(texts: Iterable[str]) -> list[tuple[str, str, str, str]]:
    return [parts for text in texts if len(text) <= _LONGEST and (parts := _parts(text))]


def is_number(text: str) -> bool:
    return any(not math.isnan(number(text, "", parts[3])) for parts in _all_parts([text]))


def begins_like_a_value(text: str) -> bool:
    """A quick test, for every row. A date may begin with a word."""
    return _VALUE_START.match(text) is not None or (":" in text and moment(text) is not None)


def unit_of_cells(texts: Iterable[str]) -> str:
    """As in a column of `3.701 V`."""
    units = Counter(parts[3] for parts in _all_parts(texts))
    return units.most_common(1)[0][0] if units else ""


def is_plain(texts: list[str], mark: str) -> bool:
    """Most are numbers as a program writes them, which need none of the care here."""
    plain = re.compile(rf"[-+]?\d*\{mark or '.'}?\d*([eE][-+]?\d+)?")
    distinct = set(texts)
    return 2 * sum(not (plain.fullmatch(text) or is_missing(text)) for text in distinct) <= len(distinct)


def column_mark(texts: Iterable[str]) -> str:
    """The decimal mark that a column shows, or nothing."""
    return _commonest(_shown_mark(digits + "0" * bool(power)) for _, digits, power, _ in _all_parts(set(texts)))


def _likely_mark(texts: set[str]) -> str:
    """In 990 and 1,010 the comma groups: a format that drops the one's fraction would drop the other's last zero."""
    written = sorted(parts[1] for parts in _all_parts(texts))
    round_thousands = [digits for digits in written if _DOUBTFUL.fullmatch(digits) and digits.endswith("0")]
    hundreds = any(len(digits) == 3 and digits.isdigit() for digits in written)
    return _OTHER_MARK[round_thousands[0][-4]] if round_thousands and hundreds else ""


def _commonest(marks: Iterable[str]) -> str:
    counts = Counter(filter(None, marks))
    return max(".,", key=counts.__getitem__) if counts else ""


def first_doubtful(texts: Iterable[str], marks: str = ".,") -> str:
    """The digits of the first value like 1,234, with one of these marks."""
    return next((each[1] for each in _all_parts(texts) if _DOUBTFUL.fullmatch(each[1]) and each[1][-4] in marks), "")


def table_mark(columns: Iterable[tuple[Iterable[str], bool]]) -> str:
    """The decimal mark of most columns, or nothing. With each comes whether it cannot reach a thousand."""
    distinct = [(set(texts), small) for texts, small in columns]
    shown = (column_mark(texts) or (first_doubtful(texts)[-4:-3] if small else "") for texts, small in distinct)
    return _commonest(shown) or _commonest(_likely_mark(texts) for texts, _ in distinct)


def list_items(text: str, separator: str) -> list[str]:
    """Of `[3.71, 3.72]`, or of `1:3.71_3.72`, which is how exports of GB/T 32960 give the first pack's cells."""
    bare = re.sub(r"^\s*\d+:", "", text).strip("[](){} " + separator)
    return bare.split(None if separator == " " else separator)


def list_separator(text: str) -> str:
    """Empty unless this is a list of numbers."""
    bracketed = text.lstrip().startswith("[")
    for separator in "_;|, " if len(text) > 4 and not is_number(text) else "":
        items = list_items(text, separator) if separator in text else []
        if len(items) >= (2 if bracketed else 3) and all(is_number(each) or is_missing(each) for each in items):
            return separator
    return ""


def either_reading(digits: str) -> str:
    return f"`{digits}` may be {digits.replace(',', '.')} or {digits.replace(',', '').replace('.', '')}"
