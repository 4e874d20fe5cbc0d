"""A family's places in the pack: each member, once for each value of its plain indices."""

import itertools
import math
from collections import Counter
from collections.abc import Callable
from typing import Final

import numpy as np
from cantools.database.can import Message, Signal

from bmsd.canbus.dbc import Condition, Located
from bmsd.canbus.fields import field_of, raw_range
from bmsd.config.pack import MAX_SERIES
from bmsd.draft.families import Family, indices_of
from bmsd.draft.log_sample import LogSample
from bmsd.draft.words import EXTREME, Word

_WHOLE_FAMILY: Final = 24  # with so many signals of its own, a family is taken to need no index
_MOST_STATED: Final = 200  # a longer range is only that of the bits
_RARE: Final = 0.1
_FEW_HOLES: Final = 1.35


def slots_in_log(family: Family, sample: LogSample) -> list[Located]:
    """An index that never changes within a message numbers nothing."""
    messages = list(dict.fromkeys(each.message for each in family.members))
    names, *unlike = {tuple(index.name for index in sample.indices(message)) for message in messages}
    if unlike or not names or family.unindexed or family.name.meaning & (EXTREME | Word.AVERAGE):
        return list(family.members)
    by_message = [sample.index_values(message) for message in messages]
    varying = [
        place
        for place in range(len(names))
        if any(len({values[place] for values in counts}) > 1 for counts in by_message)
    ]
    counts: Counter[tuple[int, ...]] = Counter()
    for values, count in itertools.chain.from_iterable(each.items() for each in by_message):
        counts[tuple(values[place] for place in varying)] += count
    if not varying:
        return list(family.members)
    usual = float(np.median(list(counts.values())))
    seen = sorted(values for values, count in counts.items() if count >= _RARE * usual)
    if len(varying) == 1 and len(seen) > 2:
        # A value that is skipped may be a cell that is not sent.
        step = math.gcd(*(later[0] - earlier[0] for earlier, later in itertools.pairwise(seen)))
        if len(filled := range(seen[0][0], seen[-1][0] + 1, step)) <= _FEW_HOLES * len(seen):
            seen = [(value,) for value in filled]
    return _indexed(family, sample.indices, varying, seen)


def stated_slots(family: Family) -> tuple[list[Located], bool]:
    """Without a log, and whether those are all. Of an index whose range is not stated, only the first value."""
    if not family.indices or len(family.members) >= _WHOLE_FAMILY:
        return list(family.members), True
    ranges, whole = [], True
    for index in indices_of(family.first.message):
        least, most = raw_range(field_of(index))
        low, high = (int((end or 0) - index.offset) for end in (index.minimum, index.maximum))
        stated = least <= low < high <= min(most, low + _MOST_STATED)
        ranges.append(range(low, high + 1) if stated else range(1))
        whole &= stated
    if math.prod(map(len, ranges)) * len(family.members) > MAX_SERIES:
        ranges, whole = [each[:1] for each in ranges], False
    return _indexed(family, indices_of, list(range(len(ranges))), list(itertools.product(*ranges))), whole


def _indexed(
    family: Family,
    indices: Callable[[Message], tuple[Signal, ...]],
    places: list[int],
    combinations: list[tuple[int, ...]],
) -> list[Located]:
    return [
        member._replace(
            indices=tuple(
                Condition(indices(member.message)[place], raw) for place, raw in zip(places, values, strict=True)
            )
        )
        for values in combinations
        for member in family.members
    ]
