"""What flows backwards: all that a stage may know of the stages that run after it."""

from dataclasses import dataclass
from typing import Self

from bmsd.kernels.arrays import NO_CELL, Bools, Floats
from bmsd.records.contactors import Circuit, ContactorState, Failure
from bmsd.records.measurements import Input, Request
from bmsd.records.snapshot import Snapshot


@dataclass(slots=True)
class LastTick:
    """The arrays are their writers' own, which hold the last tick's values for as long as earlier stages run."""

    core_temperature_c: Floats  # at which the filters read the cell's tables
    counted_capacity: Floats  # to which the filters' own capacity is held
    counted_capacity_sigma: Floats
    capacity_ceiling: Floats
    bleed: Bools  # a bleeding cell misreads, and so do its neighbours
    bleed_a: Floats  # passes no current sensor
    allowed_a: Floats  # [DISCHARGING, CHARGING]: what the loads and the charger are held to
    charge_limit_a: Floats  # [Horizon]

    current_signal: int = Input.CURRENT.value  # the sensor that was believed, by which charge is counted
    clearings: int = 0
    charges_to_full: int = 0  # each one anchors the SOC

    # What the readings should show of the contactors.
    contactor_state: ContactorState = ContactorState.STARTING
    closed: bool = False
    purpose: Request = Request.OFF
    circuit: Circuit = Circuit.UNKNOWN
    close_negative: bool = False
    close_precharge: bool = False
    close_positive: bool = False

    # What the deciding stages have found, for the fault table.
    closing_failure: Failure = Failure.NONE
    bleed_stuck_cell: int = NO_CELL
    bleed_open_cell: int = NO_CELL
    charge_timed_out: bool = False
    drained_on_plug: bool = False

    @classmethod
    def of(cls, snapshot: Snapshot) -> Self:
        commands, cells = snapshot.commands, snapshot.health.cells
        of_health = (
            cells.core_temperature_c,
            cells.counted_capacity,
            cells.counted_capacity_sigma,
            cells.capacity_ceiling,
        )
        return cls(*of_health, commands.bleed, commands.bleed_a, commands.allowed_a, commands.charge.current_a)

    def take(self, snapshot: Snapshot) -> Self:
        """Call before the first stage of a tick."""
        contactors, commands = snapshot.contactors, snapshot.commands
        self.current_signal = snapshot.believed.current_signal
        self.clearings = snapshot.faults.clearings
        self.charges_to_full = commands.charges_to_full
        self.contactor_state = contactors.state
        self.closed = contactors.is_closed
        self.purpose = contactors.purpose
        self.circuit = contactors.circuit
        self.close_negative = contactors.close_negative
        self.close_precharge = contactors.close_precharge
        self.close_positive = contactors.close_positive
        self.closing_failure = contactors.failure
        self.bleed_stuck_cell = commands.bleed_stuck_cell
        self.bleed_open_cell = commands.bleed_open_cell
        self.charge_timed_out = commands.charge_timed_out
        self.drained_on_plug = commands.drained_on_plug
        return self
