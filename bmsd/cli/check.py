"""`bmsd check`"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from bmsd.config.root import Config

_OF_THE_MAPPING = ("cell_sum_mismatch", "current_sign_reversed", "current_stuck", "current_sensors_disagree")


def command(
    config: Annotated[Path, typer.Option(help="The pack's configuration.")],
    dbc: Annotated[list[Path] | None, typer.Option(help="Replaces the configuration's DBC. Repeatable.")] = None,
    log: Annotated[list[Path] | None, typer.Option(help="A log or a table to try the mapping on. Repeatable.")] = None,
) -> None:
    from bmsd.config.root import load_config
    from bmsd.core import Bms
    from bmsd.records.faults import FaultState
    from bmsd.records.frames import empty_frames

    pack = load_config(config, dbc or ())
    bms = Bms(pack)
    bms.snapshot.host.live = True
    bms.step(0.0, empty_frames(0))
    faults, sensors = bms.snapshot.faults, len(bms.snapshot.measured.temperature.value)
    print(f"{config} is valid: {pack.mode} mode, {pack.pack.series} cells, {sensors} temperatures.")
    for warning in bms.sensors.mapping.catalogue.warnings:
        print(f"WARN  {warning}")
    if pack.in_control and (lacking := bms.contactors.unmapped()):
        print(f"WARN  The contactors will never close without signals.{', signals.'.join(lacking)}.")
    if blind := [
        row.name for row, state in zip(faults.table, faults.states, strict=True) if state is FaultState.NOT_MONITORED
    ]:
        print(f"Not monitored: {', '.join(blind)}.")
    _say_how_well_the_cell_is_known(pack)
    if log:
        _check_log(pack, log)
    if sys.platform == "linux" and pack.table is None:
        from bmsd.service.audit import audit_host

        print("\nThis computer, for `bmsd run`:")
        for good, subject, remedy in audit_host(pack):
            print(f"ok    {subject}" if good else f"WARN  {subject}: no. {remedy}")


def _say_how_well_the_cell_is_known(config: "Config") -> None:
    from bmsd.config.cell_file import load_cell_file
    from bmsd.config.cell_knowledge import cell_knowledge

    known = cell_knowledge(config.pack, load_cell_file(config.pack.cell))
    print(f"\n{'WARN  ' * (known.level == 'generic')}{known.headline}. {known.detail}")
    for warning in known.warnings:
        print(f"WARN  {warning}")
    for item in known.undetermined:
        print(f"Not determined: {item}")
    if known.advice:
        print(f"To improve it: {known.advice}")


def _check_log(pack: "Config", paths: list[Path]) -> None:
    from bmsd.logs.in_memory import open_log
    from bmsd.protection.fault_table import DIAGNOSES
    from bmsd.replay.session import Session
    from bmsd.results.recording import FaultList

    log, pack = open_log(paths, pack)
    session, faults = Session(pack), FaultList()
    session.on_tick = lambda snapshot, _: faults.add(snapshot.events)
    for frames in log:
        session.feed(frames)
    session.finish()
    print(f"\n{'':16}{'Hz':>8}{'lowest':>11}{'highest':>11}{'invalid':>9}  signal")
    for each in session.quality.signals():
        print(f"{each.role:16}{each.rate_hz:8.2f}{each.lowest:11.4g}{each.highest:11.4g}{each.invalid:9}  {each.name}")
    raised = {fault["name"] for fault in faults.faults}
    doubts = [f"{row.name}: {row.advice}" for row in DIAGNOSES if row.name in raised and row.name in _OF_THE_MAPPING]
    findings = [*log.notes, *session.findings(), *doubts]
    print(
        *(f"WARN  {finding}" for finding in findings),
        sep="\n",
        end="\n" if findings else "ok    The log bears the mapping out, and contradicts no figure.\n",
    )
