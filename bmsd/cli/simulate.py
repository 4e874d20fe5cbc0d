"""`bmsd simulate`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.errors import InputError


def command(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO.toml")],
    out: Annotated[Path | None, typer.Option(help="The folder for the results.")] = None,
    config: Annotated[Path | None, typer.Option(help="Replaces the scenario's configuration.")] = None,
    to_bus: Annotated[
        str | None, typer.Option(metavar="CHANNEL", help="Be the vehicle, in real time, for a running service.")
    ] = None,
    real_bus: Annotated[bool, typer.Option("--real-bus", help="Allow --to-bus on a bus that is not vcan.")] = False,
) -> None:
    if to_bus is not None:
        _be_the_vehicle(scenario, config, to_bus, real_bus)
        return
    if out is None:
        raise InputError("bmsd simulate needs --out, or else --to-bus.")

    from bmsd.sim.api import simulate

    summary = simulate(scenario, config, out=out, keep_tables=False, progress=sys.stderr.isatty()).summary
    for note in summary["notes"]:
        print(note, file=sys.stderr)
    error = "unknown" if summary["soc_rmse"] is None else f"{100 * summary['soc_rmse']:.2f} points"
    print(f"{summary['duration_s']:.0f} s simulated. SOC RMSE {error}.")
    if summary["range_km"] is not None:
        consumption = f"{summary['distance_km']:.1f} km at {summary['consumption_wh_per_km']:.0f} Wh/km"
        print(f"{consumption}: a range of {summary['range_km']:.0f} km.")
    if summary["bleed_current_needed_a"] is not None:
        print(f"This pack needs a bleed current of {1e3 * summary['bleed_current_needed_a']:.1f} mA.")
    print(f"Harm to the pack: {', '.join(summary['harms']) or 'none'}.")
    faults = dict.fromkeys(fault["name"] for fault in summary["faults"])
    print(f"Faults: {', '.join(faults) or 'none'}.\nResults: {out}")


def _be_the_vehicle(scenario: Path, config: Path | None, to_bus: str, real_bus: bool) -> None:
    from bmsd.replay.player import target_bus
    from bmsd.sim.live_plant import LivePlant
    from bmsd.sim.plant import Plant
    from bmsd.sim.scenario import load_scenario

    pack, script = load_scenario(scenario, config)
    bus, plant, connected = target_bus(to_bus, pack, real_bus), Plant(pack, script), False
    for note in plant.notes:
        print(note, file=sys.stderr)
    for now_s, _ in LivePlant.on_bus(plant, bus, pack.rates.loop_s).ticks():
        if plant.connected != connected:
            connected = plant.connected
            print(f"{now_s:.2f} s: contactors {'closed' if connected else 'open'}", flush=True)
