"""The simulated devices' side of bmsd's commands."""

from typing import Final

import numpy as np

from bmsd.canbus import reference_frames
from bmsd.canbus.dbc import Catalogue
from bmsd.canbus.decode_plan import Plan, Reading, plan_for
from bmsd.config.root import Config
from bmsd.files import shipped
from bmsd.records.measurements import Channels
from bmsd.sim import orders
from bmsd.sim.scenario import Scenario

# As dbc/bmsd.dbc asks of the devices.
_LIMIT_TIMEOUT_S: Final = 0.3
_SWITCH_TIMEOUT_S: Final = 2.0
_TIMEOUT_STEPS: Final = 2.5  # a long step stretches every timeout


def build_receivers(config: Config, scenario: Scenario) -> tuple[Plan, Channels]:
    """The decode plan, and the channels that it fills: one for each slot of `orders`."""
    driver_s, charger_s = scenario.circuit.driver_timeout_s, scenario.charger.timeout_s
    heard = {
        orders.CLOSE_NEGATIVE: ("BmsContactors.CloseNegative", driver_s),
        orders.CLOSE_PRECHARGE: ("BmsContactors.ClosePrecharge", driver_s),
        orders.CLOSE_POSITIVE: ("BmsContactors.ClosePositive", driver_s),
        orders.DISCHARGE_LIMIT_A: ("BmsDischargeLimit10s.Current", _LIMIT_TIMEOUT_S),
        orders.CHARGE_LIMIT_A: ("BmsChargeLimit10s.Current", _LIMIT_TIMEOUT_S),
        orders.COOLING: ("BmsThermal.Cooling", _SWITCH_TIMEOUT_S),
        orders.HEATING: ("BmsThermal.Heating", _SWITCH_TIMEOUT_S),
        orders.CHARGE_STATE: ("BmsStatus.ChargeState", _SWITCH_TIMEOUT_S),
        orders.CHARGER_STOP: ("ElconCommand.Stop", charger_s),
        orders.CHARGER_VOLTAGE_V: ("ElconCommand.MaxVoltage", charger_s),
        orders.CHARGER_CURRENT_A: ("ElconCommand.MaxCurrent", charger_s),
    }
    for slot, name in enumerate(reference_frames.bleed_names(config.pack.series), start=orders.FIRST_BLEED):
        heard[slot] = name, _SWITCH_TIMEOUT_S

    catalogue, channels, readings = Catalogue([shipped.REFERENCE_DBC]), Channels.unmapped(len(heard)), []
    for slot, (name, timeout_s) in heard.items():
        source = catalogue.locate(name)
        readings.append(Reading(source, slot, source.signal.scale, source.signal.offset))
        channels.timeout_s[slot] = max(timeout_s, _TIMEOUT_STEPS * config.rates.loop_s)
    np.nan_to_num(channels.value, copy=False)
    return plan_for(readings, len(heard), len(config.buses))[0], channels
