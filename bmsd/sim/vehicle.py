"""A car that follows a speed trace, after Plett, Battery Management Systems II (2016), section 2.5.

    F = m_eq a + ρ A C_d v² / 2 + m g (C_r + sin θ)
    P = P_aux + F v / η while driving, and P_aux + F v η while regenerating

The force is held within the motor's torque and power and within what the battery allows. Friction brakes do the rest.
"""

import math
from typing import Final

from bmsd.kernels.arrays import Floats
from bmsd.kernels.jit import kernel
from bmsd.kernels.structs import Record, record
from bmsd.sim.hardware import Vehicle

AIR_KG_PER_M3: Final = 1.225
GRAVITY_M_PER_S2: Final = 9.81
_CATCH_UP_S: Final = 1.0  # the driver makes up a shortfall in speed over this time, not within one step


def build_vehicle(settings: Vehicle) -> Record:
    per_metre = settings.gear_ratio / settings.wheel_radius_m  # radians of the motor
    rotating_kg = (
        settings.motor_inertia_kg_m2 * per_metre**2 + settings.wheel_inertia_kg_m2 / settings.wheel_radius_m**2
    )
    mps_per_rpm = 2 * math.pi / 60 / per_metre
    weight_n = settings.mass_kg * GRAVITY_M_PER_S2
    force_max_n = settings.torque_max_nm * per_metre
    return record(
        equivalent_kg=settings.mass_kg + rotating_kg,
        drag_kg_per_m=AIR_KG_PER_M3 * settings.frontal_area_m2 * settings.drag_coefficient / 2,
        rolling_n=settings.rolling_coefficient * weight_n,
        grade_n=weight_n * math.sin(math.atan(settings.grade)),
        force_max_n=force_max_n,
        regeneration_max_n=settings.regeneration_share * force_max_n,
        power_max_w=force_max_n * settings.rated_rpm * mps_per_rpm,
        speed_max_mps=settings.max_rpm * mps_per_rpm,
        efficiency=settings.efficiency,
        auxiliary_w=settings.auxiliary_w,
        # The trace that it follows: rows from `first` up to `last` of the route, over and over.
        driving=False,
        first=0,
        last=0,
        row=0,
        trace_s=0.0,
        target_mps=0.0,
        speed_mps=0.0,
        road_load_n=0.0,
        distance_m=0.0,
        wanted_m=0.0,
    )


@kernel
def _next_target_mps(vehicle: Record, route: Floats, duration_s: float) -> float:
    if not vehicle.driving:
        return 0.0
    vehicle.trace_s += duration_s
    length_s = route[vehicle.last, 0]
    if vehicle.trace_s > length_s:
        vehicle.trace_s %= length_s
        vehicle.row = vehicle.first
    while route[vehicle.row + 1, 0] < vehicle.trace_s:
        vehicle.row += 1
    before, after = route[vehicle.row], route[vehicle.row + 1]
    return before[1] + (after[1] - before[1]) * (vehicle.trace_s - before[0]) / (after[0] - before[0])


@kernel
def drive(vehicle: Record, route: Floats, duration_s: float, discharge_w: float, charge_w: float) -> float:
    """Move the car on, with at most these powers from and to the battery. Returns the power that it drew."""
    before_mps, target_mps = vehicle.speed_mps, _next_target_mps(vehicle, route, duration_s)
    behind_mps = (vehicle.target_mps - before_mps) * max(1.0 - duration_s / _CATCH_UP_S, 0.0)
    wanted_mps = min(max(target_mps - behind_mps, 0.0), vehicle.speed_max_mps)
    vehicle.wanted_m += (vehicle.target_mps + target_mps) / 2 * duration_s
    vehicle.target_mps = target_mps

    inertia_n_per_mps = vehicle.equivalent_kg / duration_s
    mean_mps = (before_mps + wanted_mps) / 2
    vehicle.road_load_n = vehicle.drag_kg_per_m * mean_mps**2 + vehicle.grade_n + vehicle.rolling_n
    force_n = inertia_n_per_mps * (wanted_mps - before_mps) + vehicle.road_load_n

    auxiliary_w = min(vehicle.auxiliary_w, discharge_w) if vehicle.driving else 0.0
    traction_w = min(vehicle.power_max_w, (discharge_w - auxiliary_w) * vehicle.efficiency)
    # The mean speed rises with the force, so the force that uses a given power is the root of a quadratic.
    coasting_mps = before_mps - vehicle.road_load_n / (2 * inertia_n_per_mps)
    by_power_n = inertia_n_per_mps * (math.sqrt(coasting_mps**2 + 2 * traction_w / inertia_n_per_mps) - coasting_mps)
    force_n = min(force_n, vehicle.force_max_n, by_power_n)

    vehicle.speed_mps = max(before_mps + (force_n - vehicle.road_load_n) / inertia_n_per_mps, 0.0)
    mean_mps = (before_mps + vehicle.speed_mps) / 2
    vehicle.distance_m += mean_mps * duration_s
    if force_n >= 0.0:
        return auxiliary_w + min(force_n * mean_mps, traction_w) / vehicle.efficiency
    recovered_w = min(min(-force_n, vehicle.regeneration_max_n) * mean_mps, vehicle.power_max_w)
    return max(auxiliary_w - recovered_w * vehicle.efficiency, -charge_w)
