"""Cooling and heating requests."""

from bmsd.config.root import Config
from bmsd.records.commands import ChargeState
from bmsd.records.contactors import ContactorState
from bmsd.records.snapshot import Snapshot

_CHARGING = (ChargeState.PREHEATING, ChargeState.CONSTANT_CURRENT, ChargeState.CONSTANT_VOLTAGE)


def request_heat_flow(config: Config, snapshot: Snapshot) -> None:
    """Without a temperature the heater is off and the cooling stays as it was."""
    settings, measured, out = config.thermal, snapshot.measured, snapshot.commands
    hottest_c = measured.temperature_max_c
    if snapshot.health.core_temperature_max_c > hottest_c:
        hottest_c = snapshot.health.core_temperature_max_c
    if hottest_c >= settings.cooling_on_c:
        out.cooling = True
    elif hottest_c < settings.cooling_on_c - settings.hysteresis_k:
        out.cooling = False
    on_c = settings.heating_on_c
    if out.charge_state in _CHARGING:
        on_c = max(settings.preheat_to_c - settings.hysteresis_k, config.ratings.charge_temperature_min_c + 1)
    allowed = snapshot.contactors.state is ContactorState.CLOSED and not (out.cooling or snapshot.faults.fatal)
    out.heating = allowed and measured.temperature_min_c < on_c + settings.hysteresis_k * out.heating
