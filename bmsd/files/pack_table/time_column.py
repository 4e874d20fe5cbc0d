"""Which column of a pack's table is its time, and what that is in seconds."""

import math
import re
from collections.abc import Callable, Iterator
from enum import Enum, auto
from functools import partial
from itertools import islice
from typing import Final, NamedTuple

import numpy as np

from bmsd.errors import InputError, suggestion
from bmsd.files.pack_table.source import Batch, Source
from bmsd.files.pack_table.time_headings import PLAINLY, time_rank, time_unit_in
from bmsd.files.pack_table.values import Values, moments_as_s
from bmsd.files.tables.dates import DAY_S, clock, date_order, guess_of_order, is_date, moment, moments_s
from bmsd.files.tables.notation import is_missing, number, unit_of_cells
from bmsd.files.tables.options import TableOptions
from bmsd.files.tables.rows import BadRows
from bmsd.files.tables.times import are_serial_dates, serial_dates_s
from bmsd.files.tables.units import UNITS, folded, without_brackets
from bmsd.files.tables.workbooks import as_text
from bmsd.kernels.arrays import Floats

_UNIX_YEARS_S: Final = (946_684_800, 4_102_444_800)  # 2000 to 2100
_UNIT_NAMES: Final = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_CALENDAR: Final = (
    "year|jahr|年", "month|monat|月", "day|tag|日", "hours?|stunde|时", "minutes?|min|分", "seconds?|sec|sekunde|秒",
)  # fmt: skip
_MIDNIGHT: Final = re.compile(r"[T ]00:00:00[.0]*$")
_VALUES_SNIFFED: Final = 20
_DATES_COMPARED: Final = 40


class _Kind(Enum):
    COUNT = auto()
    CLOCK = auto()  # a duration or a time of day
    MOMENT = auto()


class _Candidate(NamedTuple):
    positions: tuple[int, ...]  # of a date and its time, the time comes last
    kind: _Kind
    texts: list[str]  # of the sample, for rows that have one
    counts: Floats  # the same as numbers, good enough to see how they step

    @property
    def steps(self) -> Floats:
        return np.diff(self.counts[np.isfinite(self.counts)])

    @property
    def advancing(self) -> float:
        """The share of rows at which it moves on, forwards or else backwards."""
        steps = self.steps
        return abs(np.sign(steps).sum()) / len(steps) if len(steps) else 1.0

    @property
    def dated(self) -> bool:
        return self.kind is _Kind.MOMENT or (self.kind is _Kind.COUNT and bool(_dated_unit(self.counts)))


class TimeColumn:
    def __init__(self, source: Source, options: TableOptions, values: Values) -> None:
        self._source, self._options, self._values = source, options, values
        chosen = _choose(source, options.time, values.mark)
        self._kind = chosen.kind
        self.positions, self.position = chosen.positions, chosen.positions[-1]
        self.heading = source.headings[self.position]
        self.is_count, self.dated = chosen.kind is _Kind.COUNT, chosen.dated
        self.guesses: list[str] = []
        self.unit_guessed: str | None = None
        self.order_guessed: str | None = None
        self.dates: list[str] = []  # the first few, as they are written
        if not options.time and not time_rank(self.heading) and chosen.kind is not _Kind.MOMENT:
            self.guesses.append(f"`{self.heading}` is taken for the time. `time` under [table] names another column.")
        values.look_further(self.position)
        self._cell_unit = unit_of_cells(chosen.texts) if self.is_count else ""
        written = (folded(source.units[self.position]), time_unit_in(self.heading), folded(self._cell_unit))
        self._written_unit = next((unit for unit in written if unit in (*UNITS["time"], "mmss", "hhmm")), "")
        self._unit_s, self._serial, self._order, self._period_s = 1.0, False, "", 0.0
        if chosen.kind is _Kind.COUNT:
            self._settle_unit(np.array([number(text, values.mark, self._cell_unit) for text in chosen.texts]))
        elif chosen.kind is _Kind.CLOCK:
            self._settle_clock(chosen.texts)
        else:
            self._settle_dates(chosen.texts)
        back, forth = int(np.sum(chosen.steps < 0)), int(np.sum(chosen.steps > 0))
        self.newest_first = back > max(2 * forth, int(chosen.kind is _Kind.CLOCK))  # one step back may be midnight

    def timed(self, batches: Iterator[Batch]) -> Iterator[tuple[Batch, Floats]]:
        """Each with its rows' times, which are NaN where they cannot be read."""
        last_s, passed_s = math.nan, 0.0
        for batch in batches:
            time_s = self._seconds(batch)
            if self._period_s and len(known := np.flatnonzero(np.isfinite(time_s))):
                # A time of day starts again at midnight, and a duration beyond a day does not.
                shown_s = time_s[known]
                pairs = np.r_[last_s, shown_s[:-1]], shown_s
                earlier_s, later_s = reversed(pairs) if self.newest_first else pairs
                turns = (earlier_s - later_s > self._period_s / 2) & (earlier_s <= self._period_s)
                added_s = passed_s + np.cumsum(turns) * self._period_s * (-1 if self.newest_first else 1)
                time_s[known] += added_s
                last_s, passed_s = shown_s[-1], added_s[-1]
            yield batch, time_s

    def texts(self, batch: Batch) -> list[str]:
        columns = (batch.columns[position].to_pylist() for position in self.positions)
        return _joined([["" if cell is None else as_text(cell) for cell in column] for column in columns])

    def _seconds(self, batch: Batch) -> Floats:
        if self._kind is _Kind.COUNT:
            counts = self._values.floats(batch, self.position, self._cell_unit)[0]
            if self._serial:
                return serial_dates_s(counts)
            return counts / round(1 / self._unit_s) if self._unit_s < 1 else counts * self._unit_s
        if self._kind is _Kind.CLOCK:
            read = map(clock, self.texts(batch))
            return np.array(
                [each.seconds * (self._unit_s if each.two_fields else 1) if each else math.nan for each in read]
            )
        quick = moments_as_s(batch.columns[self.position]) if len(self.positions) == 1 else None
        return moments_s(self.texts(batch), self._order) if quick is None else quick

    def _settle_unit(self, counts: Floats) -> None:
        counts = counts[np.isfinite(counts)]
        unit, dated = self._options.time_unit or self._written_unit, _dated_unit(counts)
        if unit not in UNITS["time"]:
            unit = dated or self._unit_by_step(counts)
            self.unit_guessed = None if dated else unit
            taken = "a spreadsheet's dates" if dated == "d" else f"{'Unix time in ' * bool(dated)}{_UNIT_NAMES[unit]}"
            self.guesses.append(
                f"`{self.heading}` has no unit, and is taken as {taken}. `time_unit` under [table] sets another."
            )
        self._unit_s = UNITS["time"][unit].scale
        self._serial = dated == "d" and self._unit_s == DAY_S

    def _unit_by_step(self, counts: Floats) -> str:
        """Loggers write a row every 2 ms to every 90 s, or else at whole minutes."""
        steps = np.abs(np.diff(counts))
        step = np.median(steps[steps > 0]) if steps.any() else 1.0
        if step < 0.002:
            raise self._unit_needed(f"`{self.heading}` has no unit, and steps by {step:.2g}", '"h"')
        if step < 90 or any(abs(step / (60 * minutes) - 1) < 0.02 for minutes in (2, 3, 5, 10, 15, 30, 60)):
            return "s"
        return "ms" if step < 9e4 else "us" if step < 9e7 else "ns"

    def _settle_clock(self, texts: list[str]) -> None:
        self._period_s = DAY_S
        if all(re.fullmatch(r"\d+:\d+[.,]\d+", text) for text in texts[:_VALUES_SNIFFED]):
            self._period_s = 3600.0
        elif all(each.two_fields for each in map(clock, texts) if each):
            unit = self._options.time_unit or self._written_unit
            if not unit:
                cause = f"`{texts[0]}` under `{self.heading}` may be h:m or m:s"
                raise self._unit_needed(cause, '"min"` for the first or `"s"')
            if unit == "mmss" or (unit != "hhmm" and UNITS["time"][unit].scale == 1):
                self._unit_s, self._period_s = 1 / 60, 3600.0

    def _unit_needed(self, cause: str, example: str) -> InputError:
        return InputError(f"{self._source.place}: {cause}. Under [table], give its unit, as `time_unit = {example}`.")

    def _settle_dates(self, texts: list[str]) -> None:
        dates = _dates(texts)
        found = date_order(dates)
        if not found.proven and self._options.date_order:
            found = found._replace(likeliest=self._options.date_order, proven=True)
        if not found.proven:
            for batch in self._source.batches(dict.fromkeys(self.positions, False), self.position, "", BadRows()):
                texts = self.texts(batch)
                dates |= _dates([*texts[:: len(texts) // 100 + 1], texts[-1]])
                if (found := date_order(dates)).proven or len(dates) > _DATES_COMPARED:
                    break
        self._order, self.dates, first = found.likeliest, list(dates), next(iter(dates))
        if not found.proven and not found.plausible:
            raise InputError(
                f"{self._source.place}: in `{first}` under `{self.heading}`, the day or the month may come first. "
                'Settle it with `date_order = "day_first"` or `date_order = "month_first"` under [table].'
            )
        if not found.proven:
            self.order_guessed = found.likeliest
            self.guesses.append(guess_of_order(first, found.likeliest))


def _choose(source: Source, named: str | None, mark: str) -> _Candidate:
    """Of the columns that may be the time, the one that moves on most steadily, and then one with dates."""
    positions = _named(source, named) if named else range(len(source.headings))
    ranked = []
    for position in positions:
        rank = PLAINLY if named else time_rank(source.headings[position])
        if not (candidate := _candidate(source, position, mark, rank)):
            continue
        advancing = candidate.advancing
        sure = rank == PLAINLY or (candidate.kind is _Kind.MOMENT and advancing > 0)
        if sure or (advancing > 0.6 and (rank or candidate.dated or candidate.kind is _Kind.CLOCK)):
            ranked.append(((sure and advancing > 0, round(advancing, 1), candidate.dated, rank), candidate))
    if ranked:
        return max(ranked, key=lambda each: each[0])[1]
    if named:
        shown = next(filter(None, source.sample[positions[0]]), "")
        raise InputError(f"{source.place}: `{shown:.40}` under `{named}` is no time. Correct `time` under [table].")
    for heading, texts in zip(source.headings, source.sample, strict=True):
        if time_rank(heading) and _mostly(partial(_is_day, named=True), texts):
            raise InputError(
                f"{source.place}: `{heading}` has dates, as `{next(filter(None, texts)):.40}`, but no time of day. "
                "A spreadsheet saves what it shows: give that column a format with the time, and save it again."
            )
    raise InputError(
        f"{source.place}: no time among the headings {', '.join(filter(None, source.headings)):.300}. "
        'Title its column `time_s`, or name it with `time = "HEADING"` under [table].'
    )


def _named(source: Source, name: str) -> list[int]:
    for simplified in (str.strip, folded, lambda heading: folded(without_brackets(heading))):
        if found := [i for i, heading in enumerate(source.headings) if simplified(heading) == simplified(name)]:
            return found
    hint = suggestion(name, source.headings) or f" The headings are {', '.join(source.headings):.300}."
    raise InputError(f"{source.place}: no column is headed `{name}`, which is `time` under [table].{hint}")


def _candidate(source: Source, position: int, mark: str, rank: int) -> _Candidate | None:
    positions = _with_its_date(source, position)
    texts = [text for text in _joined([source.sample[each] for each in positions]) if not is_missing(text)]
    if _mostly(moment, texts):
        return _Candidate(positions, _Kind.MOMENT, texts, moments_s(texts, date_order(_dates(texts)).likeliest))
    if _mostly(clock, texts):
        counts = np.array([each.seconds if each else math.nan for each in map(clock, texts)])
        return _Candidate(positions, _Kind.CLOCK, texts, counts)
    unit = unit_of_cells(texts[:_VALUES_SNIFFED])
    # Without a heading that says so, only a count as large as a date can be the time.
    if not _mostly(lambda text: number(text, mark, unit) > (-math.inf if rank else 36_000), texts):
        return None
    return _Candidate(positions, _Kind.COUNT, texts, np.array([number(text, mark, unit) for text in texts]))


def _with_its_date(source: Source, position: int) -> tuple[int, ...]:
    """A time of day goes with the nearest column of dates, and a column of seconds with those from year to minute."""
    if re.fullmatch(_CALENDAR[-1], folded(source.headings[position])):
        names = list(map(folded, source.headings))
        fields = [[i for i, name in enumerate(names) if re.fullmatch(pattern, name)] for pattern in _CALENDAR[:-1]]
        if all(fields):
            return (*(found[0] for found in fields), position)
    if _mostly(lambda text: (each := clock(text)) and each.seconds < DAY_S, source.sample[position]):
        for other in sorted(range(len(source.headings)), key=lambda other: abs(other - position)):
            named = time_rank(source.headings[other])
            if _mostly(partial(_is_day, named=bool(named)), source.sample[other]) and other != position:
                return other, position
    return (position,)


def _is_day(text: str, named: bool) -> bool:
    return is_date(_MIDNIGHT.sub("", text)) and (named or not text.isdigit())


def _joined(columns: list[list[str]]) -> list[str]:
    if len(columns) == 1:
        return columns[0]
    if len(columns) == 2:
        return list(map(_date_and_time, *columns))
    return ["{}-{}-{} {}:{}:{}".format(*map(str.strip, fields)) for fields in zip(*columns, strict=True)]


def _date_and_time(day: str, time: str) -> str:
    if time.startswith("0:0:") and (read := clock(time)):  # as workbooks and Parquet give it
        time = f"{read.seconds // 3600:.0f}:{read.seconds % 3600 // 60:.0f}:{read.seconds % 60:.6f}"
    return "" if is_missing(time) else f"{_MIDNIGHT.sub('', day.strip())} {time}"


def _mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    first = list(islice(filter(None, texts), _VALUES_SNIFFED))
    return 2 * sum(bool(test(text)) for text in first) >= max(len(first), 1)


def _dates(texts: list[str]) -> dict[str, None]:
    return dict.fromkeys(each[0] for each in map(moment, texts) if each)


def _dated_unit(counts: Floats) -> str:
    """The unit in which these are dates of this century, if there is one."""
    if not len(counts := counts[np.isfinite(counts)]):
        return ""
    if are_serial_dates(counts):
        return "d"
    middle = np.median(counts)
    return next((u for u in _UNIT_NAMES if _UNIX_YEARS_S[0] <= middle * UNITS["time"][u].scale <= _UNIX_YEARS_S[1]), "")
