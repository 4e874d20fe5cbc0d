"""Finding the pack current, how it is encoded, and which way is positive."""

import re
from typing import Final, NamedTuple

import numpy as np
from cantools.database.can import Signal

from bmsd.draft.curve_match import swings_of
from bmsd.draft.direction import Direction, direction_of
from bmsd.draft.families import Family
from bmsd.draft.finding import Finding, Stake, default_placeholders, found, not_found, possible, raw_trace, scaled
from bmsd.draft.log_sample import LogSample, Trace, mean_of
from bmsd.draft.raw_values import as_signed, stray_value, wraps_around
from bmsd.draft.response import Sag, drift, sag
from bmsd.draft.scaling import Scaling, is_raw, stated_scaling
from bmsd.draft.weighing import ENOUGH, Weighed, as_current, ranked
from bmsd.draft.words import Word

ABSURD_A: Final = 2500.0  # more than the packs that bmsd is for can give
_LEAST_A, _COARSEST_A, _STRAY_A = 5.0, 2.0, 500.0
_LEAST_OHM: Final = 1e-4  # that of a series position of some 700 Ah
_MOST_TRIED: Final = 12
_NONE: Final = "No pack current was found, so SOC, capacity, resistance and overcurrent cannot be judged."
_POSITIVE: Final = re.compile(
    r"(?:positive|\+|>\s*0)\W+(?:\w+\W+){0,3}?(dis)?charg|(dis)?charg\w*\W+(?:(?:is|current)\W+){0,2}(?:positive|\+)",
    re.I,
)


class _Option(NamedTuple):
    scaling: Scaling
    signed: bool = False
    direction: Direction | None = None
    trace: Trace | None = None
    stray: float | None = None
    sag: Sag = Sag()


def find_current(
    families: list[Family],
    flags: list[Direction],
    cells: list[Trace],
    pack_voltage: list[Trace],
    sample: LogSample | None,
) -> Finding:
    """`pack_voltage` holds only readings that were taken with the contactors closed."""
    rivals = [as_current(each) for family in families if family.quantity is Word.CURRENT for each in family.singles()]
    for each in rivals:
        each.refuse(sample and not sample.trace(each.family.first).timing.frames, "the log does not have it")
    tried = [each for each in ranked(rivals) if not each.refused][:_MOST_TRIED]
    options = {id(each): _as_stated(each, flags) for each in tried}
    if sample:
        options = {id(each): _in_log(each, options[id(each)], cells, pack_voltage, sample) for each in tried}
    best, second, *_ = [*ranked(tried), None, None]
    if best is None or best.score < ENOUGH:
        return not_found("current", rivals, Stake.CURRENT, _NONE)
    option, signal = options[id(best)], best.family.first.signal
    finding = found("current", best, rivals, option.scaling, Stake.CURRENT)
    if second and best.score == second.score and second.family.first.signal.name != signal.name:
        finding.doubt(
            Stake.DETAIL, f"{signal.name} is taken for the pack current, but {second.family.label} may as well be."
        )
    _describe_encoding(finding, option, signal)
    _settle_sign(finding, option, signal, cells)
    return finding


def _as_stated(weighed: Weighed, flags: list[Direction]) -> _Option:
    located = weighed.family.first
    signal = located.signal
    unstated = Scaling(Word.CURRENT, 1e-3 if is_raw(signal) and signal.length > 16 else 1.0)
    scaling = stated_scaling(signal, Word.CURRENT) or unstated
    least, most = scaling.span(signal)
    weighed.refuse(max(most, -least) < _LEAST_A or scaling.step(signal) > _COARSEST_A, "its range does not suit a pack")
    signed = not signal.is_signed and least >= 0 and (signal.minimum or 0) < 0 and not signal.offset
    direction = None if signed or (least < 0 and not signal.is_float) else direction_of(located, flags)
    weighed.add(least < 0 or signed or direction, 0.5, "it can flow both ways")
    return _Option(scaling, signed, direction)


def _in_log(
    weighed: Weighed, option: _Option, cells: list[Trace], pack_voltage: list[Trace], sample: LogSample
) -> _Option:
    located = weighed.family.first
    signal, raw = located.signal, raw_trace(sample, located)
    if option.signed or wraps_around([raw], signal, option.scaling, ABSURD_A):
        option, raw = option._replace(signed=True, direction=None), as_signed(sample.trace(located), signal)
    if len(raw.value) and not stated_scaling(signal, Word.CURRENT):
        # The coarsest unit in which the current is possible. Counts go by tens, and a table's units by thousands.
        sent = scaled(raw, signal, Scaling(Word.CURRENT, 1.0))
        placeholder = stray_value(sent, _STRAY_A)
        is_reading = (sent.value != placeholder) | (len(np.unique(sent.value)) < 3 or placeholder != sent.value[0])
        peak = np.quantile(np.abs(sent.value[is_reading]), 0.98)
        factors = (1.0, 0.1, 0.01, 1e-3) if is_raw(signal) and signal.length <= 16 else (option.scaling.factor, 1e-3)
        factor = next((each for each in factors if peak * each < 0.4 * ABSURD_A), factors[-1])
        option = option._replace(scaling=Scaling(Word.CURRENT, factor))
    trace = possible(scaled(raw, signal, option.scaling), Word.CURRENT)
    if (stray := stray_value(trace, _STRAY_A)) is not None and (stray == trace.value[0] or abs(stray) > ABSURD_A):
        option, trace = option._replace(stray=stray), trace.where(trace.value != stray)
    if not len(trace.value):
        weighed.refuse(True, "its values in the log are not possible")
        return option
    if option.direction and len((flags := sample.trace(option.direction.flag)).value) and trace.value.min() >= 0:
        trace = trace._replace(value=np.where(flags.at(trace.time_s) == option.direction.charging, -1, 1) * trace.value)
    else:
        option = option._replace(direction=None)
    response = sag(trace, cells)
    if not response.is_clear:
        of_pack = sag(trace, pack_voltage)._replace(size_v=0.0)
        agree = response.steps > 1 and np.sign(response.correlation) * of_pack.correlation > 0.9
        # With cells that say otherwise, the pack voltage may be that of a link.
        alone = of_pack.is_clear and response.correlation * np.sign(of_pack.correlation) > -0.2
        response = of_pack if alone else response._replace(borne_out=bool(agree))
    if not stated_scaling(signal, Word.CURRENT) and option.stray is None and (finer := _by_sag(response, signal)) < 1:
        option = option._replace(scaling=Scaling(Word.CURRENT, option.scaling.factor * finer))
        trace = trace._replace(value=finer * trace.value)
    weighed.add(response.is_clear, round(1 + 2 * abs(response.correlation), 1), "the voltage answers its steps")
    weighed.add(not trace.value.any(), -1, "it is zero throughout")
    return option._replace(trace=trace, sag=response)


def _by_sag(response: Sag, signal: Signal) -> float:
    """A current that sags the cells less than it would any real ones is in a finer unit."""
    if not (response.is_clear and abs(response.correlation) > 0.8 and response.size_v):
        return 1.0
    factors = (1.0, 0.1, 0.01, 1e-3) if is_raw(signal) else (1.0, 1e-3)
    return next((each for each in factors if abs(response.resistance_ohm) / each > _LEAST_OHM), 1.0)


def _describe_encoding(finding: Finding, option: _Option, signal: Signal) -> None:
    if option.signed:
        finding.options["signed"] = True
        seen = "its values wrap around" if option.trace else "its range begins below zero"
        finding.doubt(Stake.DETAIL, f"The database calls {signal.name} unsigned, but {seen}, so it is read as signed.")
    elif option.scaling.span(signal)[0] >= 0 and not option.direction:
        finding.doubt(Stake.CURRENT, f"{signal.name} cannot be negative, so charge and discharge may look the same.")
    elif signal.is_float and option.trace and not option.direction and option.trace.value.min() >= 0:
        text = f"{signal.name} is never negative. If current flowed both ways, it needs `negative_when` or a sign."
        finding.doubt(Stake.CURRENT, text)
    if option.stray is not None and option.trace:
        value = option.stray / option.scaling.factor
        raw = value if signal.is_float else (value - signal.offset) / signal.scale
        finding.options["invalid"] = [round(raw), *([] if option.signed else default_placeholders(signal))]
        if signal.is_float and raw != round(raw):
            del finding.options["invalid"]
            finding.options["range"] = [-(most_a := round(0.99 * abs(option.stray))), most_a]
        finding.doubt(
            Stake.DETAIL, f"{option.stray:g} A stands far from every other current, and counts as no reading."
        )


def _settle_sign(finding: Finding, option: _Option, signal: Signal, cells: list[Trace]) -> None:
    """By the cells' sag, by their drift, or by the database's word."""
    direction, sign = option.direction, 0
    swings = swings_of(option.trace, mean_of(cells)) if option.trace and cells and not option.sag.is_clear else []
    drifts = float(np.median([drift(swing) for swing in swings[:3]] or [0.0]))
    stated = _POSITIVE.search(signal.comment or "")
    if option.sag.is_clear:
        sign, why = int(np.sign(option.sag.correlation)), "the voltage's answer to steps of the current"
    elif abs(drifts) > 0.8:
        sign, why = int(np.sign(drifts)), "the voltage's drift as charge moves"
    elif direction and direction.named:
        sign, why = 1, f"the names of {direction.flag.signal.name}"
    elif stated and not direction:
        sign, why = 1 if stated[1] or stated[2] else -1, "the signal's comment"
    if option.trace:
        finding.traces = [option.trace._replace(value=(sign or 1) * option.trace.value)]
    if direction:
        flipped = sign < 0 and direction.charging in (0, 1) and not direction.flag.signal.choices
        finding.options["negative_when"] = f"{direction.name}={direction.charging ^ flipped}"
        sign = -sign if flipped else sign
    if sign:
        finding.options["positive"] = "discharge" if sign > 0 else "charge"
        finding.reasons.append(f"The sign is from {why}.")
    else:
        taken = (
            f"{finding.options['negative_when']} is taken to mean charge"
            if direction
            else "Positive is taken to mean discharge"
        )
        finding.doubt(
            Stake.CURRENT, f'Nothing shows the current\'s sign. {taken}; `positive = "charge"` reverses that.'
        )
