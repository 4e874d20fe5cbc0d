"""Tables in which a row is not one moment of one pack: a column says which signal, cell or pack each row is of."""

import re
from itertools import pairwise
from typing import Final

from bmsd.files.pack_table.source import Source
from bmsd.files.tables.notation import is_missing, is_number
from bmsd.files.tables.units import folded

_WHICH: Final = r"(id|no|nr|num|number|name|index|idx|addr|address)?"
_OF_A_PACK: Final = re.compile(r"vin|vid|sn|车架号|serial(no|number)?|(vehicle|car|device|host|unit)" + _WHICH)
_OF_A_PART: Final = re.compile(
    r"addr(ess)?|(pack|battery|bat|bms|string|rack|module|cell|zelle|channel|slave|node)" + _WHICH
)
_OF_A_SIGNAL: Final = re.compile(r"(entity|field|signal|sensor|metric|variable|tag|topic|key|parameter|)" + _WHICH)
_VALUE: Final = re.compile(r"value|state|wert|reading")
_ROWS_COMPARED, _LEAST_ROWS, _MOST_BESIDE_A_VALUE = 1000, 8, 12
_USUALLY, _OFTEN = 0.8, 0.25


def not_one_row_a_moment(source: Source) -> str:
    """What to tell the user, or nothing."""
    names = list(map(folded, source.headings))
    has_value = len(names) <= _MOST_BESIDE_A_VALUE and any(map(_VALUE.fullmatch, names))
    for heading, name, sample in zip(source.headings, names, source.sample, strict=True):
        keys = sample[:_ROWS_COMPARED]
        if not name or len(keys) < _LEAST_ROWS:
            continue
        if has_value and _OF_A_SIGNAL.fullmatch(name) and len(set(sample)) <= len(sample) / 2 and _is_narrow(source):
            return (
                f"`{heading}` says which reading each row holds. bmsd needs a row for each moment and a column for "
                f"each reading: pivot the table on `{heading}`."
            )
        mixed = _OF_A_PACK.fullmatch(name) and _often_changes(keys)
        if (mixed or (_OF_A_PART.fullmatch(name) and _takes_turns(keys))) and _rows_are_full(source):
            first, second, *_ = dict.fromkeys(keys)
            return (
                f"the rows take turns under `{heading}`, as `{first:.40}` and `{second:.40}`. Give each pack its own "
                f"file. If they are cells or modules of one pack, pivot the table on `{heading}`."
            )
    return ""


def _is_narrow(source: Source) -> bool:
    """Beside the value, only the time and an index may be numbers."""
    return sum(any(map(is_number, texts[:_LEAST_ROWS])) for texts in source.sample) <= 3


def _often_changes(keys: list[str]) -> bool:
    changes = sum(this != last for last, this in pairwise(keys))
    return len(set(keys)) <= len(keys) / 2 and changes > _OFTEN * len(keys) and not any(map(is_missing, keys))


def _takes_turns(keys: list[str]) -> bool:
    """A pack's voltage may flicker between two values, but it does not go round."""
    order = list(dict.fromkeys(keys))
    following = dict(zip(order, [*order[1:], order[0]], strict=True))
    kept = sum(following[last] == this for last, this in pairwise(keys))
    return 1 < len(order) <= len(keys) / 2 and kept > _USUALLY * len(keys) and not any(map(is_missing, order))


def _rows_are_full(source: Source) -> bool:
    """Where each module fills its own columns, the table is only sparse."""
    filled = [sum(not is_missing(text) for text in texts[:_ROWS_COMPARED]) for texts in source.sample]
    return sum(filled) > _USUALLY * max(filled) * sum(map(bool, filled))
