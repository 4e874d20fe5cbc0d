"""Finding the pack current, how it is encoded, and which way is positive."""

import itertools
import re
from typing import Final, NamedTuple

import numpy as np
from cantools.database.can import Signal

from bmsd.canbus.dbc import Located
from bmsd.canbus.mapping import default_placeholders
from bmsd.draft.curve_match import swings_of
from bmsd.draft.direction import Direction, are_opposites, difference, direction_of, possible_directions
from bmsd.draft.families import Family
from bmsd.draft.finding import Finding, Stake, found, not_found, possible, raw_trace, scaled
from bmsd.draft.log_sample import LogSample, Trace, mean_of
from bmsd.draft.pack_voltage import PackVoltage
from bmsd.draft.raw_values import as_signed, stray_value, wraps_around
from bmsd.draft.response import Sag, drift, sag
from bmsd.draft.scaling import Scaling, is_raw, stated_scaling
from bmsd.draft.weighing import ENOUGH, Weighed, as_current, ranked, refuse_if_of_a_supply
from bmsd.draft.words import Word

ABSURD_A: Final = 2500.0  # more than the packs that bmsd is for can give
_LEAST_A, _COARSEST_A, _STRAY_A = 5.0, 2.0, 500.0
_LEAST_OHM: Final = 1e-4  # that of a series position of some 700 Ah
_LEAST_USUAL_OHM, _MOST_OHM = 2.5e-4, 0.5
_HEAVY_A: Final = 150.0
_MOST_TRIED, _MOST_STATES = 12, 4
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
    minus: Located | None = None


def find_current(
    families: list[Family],
    flags: list[Direction],
    cells: list[Trace],
    voltage: PackVoltage,
    sample: LogSample | None,
) -> Finding:
    pack_voltage = voltage.finding.live  # only readings that were taken with the contactors closed
    rivals = [as_current(each) for family in families if family.quantity is Word.CURRENT for each in family.singles()]
    for each in rivals:
        each.refuse(sample and not sample.trace(each.family.first).timing.frames, "the log does not have it")
        refuse_if_of_a_supply(each, voltage.supplies)
    tried = [each for each in ranked(rivals) if not each.refused][:_MOST_TRIED]
    options = {id(each): _as_stated(each, flags) for each in tried}
    if sample:
        options = {id(each): _in_log(each, options[id(each)], cells, pack_voltage, sample) for each in tried}
        for ours, theirs in itertools.permutations(tried, 2):
            if Word.DISCHARGE in ours.family.name.meaning and are_opposites(ours.family, theirs.family):
                options[id(ours)] = _less(ours, options[id(ours)], theirs.family.first, options[id(theirs)], cells)
    best, second, *_ = [*ranked(tried), None, None]
    if best is None or best.score < ENOUGH:
        return not_found("current", rivals, Stake.CURRENT, _NONE)
    option, signal = options[id(best)], best.family.first.signal
    if sample:
        option = _with_shown_direction(option, best.family.first, flags, cells, sample)
    finding = found("current", best, rivals, option.scaling, Stake.CURRENT)
    if second and best.score == second.score and second.family.first.signal.name != signal.name:
        finding.doubt(
            Stake.DETAIL, f"{signal.name} is taken for the pack current, but {second.family.label} may as well be."
        )
    _describe_encoding(finding, option, signal)
    _settle_sign(finding, option, signal, cells)
    _doubt_the_size(finding, option, signal, cells)
    _doubt_one_way(finding, option, best.family, [each.family for each in rivals])
    return finding


def _doubt_one_way(finding: Finding, option: _Option, chosen: Family, rivals: list[Family]) -> None:
    """Some packs give the charge and the discharge current apart. Either alone miscounts the charge."""
    twins = [each for each in rivals if are_opposites(chosen, each)]
    if twins and not (option.direction or option.minus) and (option.trace is None or option.trace.value.min() >= 0):
        text = f"{chosen.label} is the current of one direction only, and {twins[0].label} is not read"
        finding.doubt(Stake.LOAD, f"{text}. If both are readings, map the discharge current, `minus` the other.")


def _less(weighed: Weighed, discharge: _Option, other: Located, charge: _Option, cells: list[Trace]) -> _Option:
    """One entry's options hold for both signals, so these must be read alike."""
    encodings = {(each.unit, each.scale, each.offset) for each in (weighed.family.first.signal, other.signal)}
    are_magnitudes = not any(each.signed or each.direction for each in (discharge, charge))
    alike = len(encodings) == 1 and discharge.scaling == charge.scaling and are_magnitudes
    net = difference(discharge.trace, charge.trace) if alike and discharge.trace and charge.trace else None
    if net is None:
        return discharge
    weighed.add(True, 2.5, f"it takes turns with {other.signal.name}, which is subtracted")
    return discharge._replace(trace=net, sag=sag(net, cells), minus=other)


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
    # With an offset, a sensor that has no reading yet sends the far end of the range.
    floor = len(raw.value) and not signal.is_signed and signal.offset and raw.value[0] == 0
    floor = floor and not (np.abs(raw.value[raw.value != 0]) < 2**signal.length / 50).any() and raw.value.any()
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
    stray = option.scaling.of(signal, 0.0) if floor and len(trace.value) else stray_value(trace, _STRAY_A)
    if stray is not None and (stray == trace.value[0] or abs(stray) > ABSURD_A):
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


def _with_shown_direction(
    option: _Option, located: Located, flags: list[Direction], cells: list[Trace], sample: LogSample
) -> _Option:
    """The flag and value with which a magnitude explains the cells' sag, if far better than it does so far."""
    if not option.trace or option.signed or option.minus or option.scaling.span(located.signal)[0] < 0:
        return option
    trials, size_a = [], np.abs(option.trace.value)
    for direction in possible_directions(located, flags):
        shown = sample.trace(direction.flag)
        if 1 < len(values := np.unique(shown.value)) <= _MOST_STATES:
            trials += [(direction._replace(charging=int(value)), shown) for value in values]
    # A flag that fits only the wrong way round has had the wrong one of its values taken for charging.
    best, unexplained = (
        option,
        1.0 if option.direction and option.sag.correlation < 0 else 1 - option.sag.correlation**2,
    )
    for direction, shown in trials[:_MOST_TRIED]:
        trace = option.trace._replace(
            value=np.where(shown.at(option.trace.time_s) == direction.charging, -size_a, size_a)
        )
        response = sag(trace, cells)
        if response.is_clear and response.correlation > 0.8 and 1 - response.correlation**2 < unexplained / 2:
            best = option._replace(direction=direction, trace=trace, sag=response)
            unexplained = 1 - response.correlation**2
    return best


def _by_sag(response: Sag, signal: Signal) -> float:
    """A current that sags the cells less than it would any real ones is in a finer unit."""
    if not response.shows_resistance:
        return 1.0
    factors = (1.0, 0.1, 0.01, 1e-3) if is_raw(signal) else (1.0, 1e-3)
    least_ohm = _LEAST_USUAL_OHM if is_raw(signal) else _LEAST_OHM  # counts are seldom whole amperes
    return next((each for each in factors if abs(response.resistance_ohm) / each > least_ohm), 1.0)


def _doubt_the_size(finding: Finding, option: _Option, signal: Signal, cells: list[Trace]) -> None:
    """A wrong scale, offset or bit position gives currents that are possible, but that the cells do not bear out."""
    if not option.trace or np.abs(option.trace.value).max() > ABSURD_A:  # that has a doubt of its own
        return
    low_a, high_a = np.quantile(option.trace.value, [0.02, 0.98])
    ohm, least_ohm = abs(option.sag.resistance_ohm), _LEAST_USUAL_OHM if is_raw(signal) else _LEAST_OHM / 2
    if option.sag.shows_resistance and not least_ohm < ohm < _MOST_OHM:
        text = f"By {signal.name} a cell has {1000 * ohm:.3g} mΩ, which few have. Check that current's scale."
        finding.doubt(Stake.LOAD, text)
    elif cells and high_a - low_a > _HEAVY_A and min(len(each.value) for each in cells) > 20:
        moved_v = max(float(np.ptp(each.value)) for each in cells)
        if moved_v < _LEAST_OHM * (high_a - low_a):
            moved_mv = max(1000 * moved_v, 1)
            text = f"{signal.name} swings by {high_a - low_a:.0f} A, but no cell by more than {moved_mv:.0f} mV"
            finding.doubt(Stake.LOAD, f"{text}. Check that current's scale, bits and byte order.")
    if (least_a := np.abs(option.trace.value).min()) > _HEAVY_A:
        text = f"{signal.name} is never below {least_a:.0f} A. Unless the load was that heavy, its offset is wrong."
        finding.doubt(Stake.CURRENT, text)


def _describe_encoding(finding: Finding, option: _Option, signal: Signal) -> None:
    if option.minus:
        finding.options["minus"] = option.minus.name if option.minus.message.name else option.minus.signal.name
    elif option.signed:
        finding.options["signed"] = True
        seen = "its values wrap around" if option.trace else "its range begins below zero"
        finding.doubt(Stake.DETAIL, f"The database calls {signal.name} unsigned, but {seen}, so it is read as signed.")
    elif option.scaling.span(signal)[0] >= 0 and not option.direction:
        finding.doubt(Stake.CURRENT, f"{signal.name} cannot be negative, so charge and discharge may look the same.")
    elif signal.is_float and option.trace and not option.direction and option.trace.value.min() >= 0:
        text = f"{signal.name} is never negative. If current flowed both ways, it needs `negative_when` or a sign."
        finding.doubt(Stake.CURRENT, text)
    if option.direction and option.direction.flag.message is not finding.used[0].message:
        text = f"The direction, {option.direction.name}, comes in another frame."
        finding.doubt(Stake.DETAIL, f"{text} So a reading just after a reversal may have the wrong sign.")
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
    elif option.minus:
        sign, why = 1, "the two signals' names"
    elif direction and direction.named:
        sign, why = 1, f"the names of {direction.flag.signal.name}"
    elif stated and not direction:
        sign, why = 1 if stated[1] or stated[2] else -1, "the signal's comment"
    if option.trace:
        finding.traces = [option.trace._replace(value=(sign or 1) * option.trace.value)]
    if direction:
        flipped = sign < 0 and direction.charging in (0, 1) and not direction.flag.signal.choices
        flipped = flipped and (not option.trace or direction.flag.signal.length == 1 or option.trace.value.min() < 0)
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
