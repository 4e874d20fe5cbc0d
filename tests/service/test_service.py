import json
import os
import pty
import re
import select
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from bmsd.config.buses import Bus
from bmsd.files import shipped
from bmsd.logs.reader import Log
from bmsd.records.frames import frame, joined
from bmsd.service import linux_can
from bmsd.service.audit import audit_interface
from bmsd.service.buses import Buses, Port, socket_pair
from bmsd.service.loop_timer import LoopTimer
from tests.live_service import Service, wait_for
from tests.packs import closed_rig


def test_the_demo_drives_with_closed_contactors(bmsd):
    done = bmsd("demo", "--duration", 12, "--port", 0)
    assert done.returncode == 0, done.stderr
    assert "Dashboard: http://127.0.0.1:" in done.stdout
    assert re.search(r"closed  SOC \d+\.\d±\d+\.\d%  [1-9]\d+ A", done.stdout)


@pytest.mark.slow
def test_a_fatal_fault_is_logged_boxed_kept_over_a_kill_and_cleared_on_request(bmsd, tmp_path):
    with Service(tmp_path) as service:
        service.close_contactors()
        low = service.plant.inject("reading_fixed", 2.51, signal="cell_voltage", cell=4)
        wait_for(lambda: not service.plant.connected)
        assert bmsd("clear-faults", "--config", service.path).returncode == 1
        time.sleep(5)
        service.process.kill()
        service.process.wait()
        service.plant.remove(low)
        service.start()
        wait_for(lambda: any(fault["latched"] for fault in service.state().get("faults", ())))
        assert service.metric("contactor_operations_total") == 1
        assert (
            "cell_undervoltage" in bmsd("clear-faults", "--config", service.path, "--inspected").stdout.split("\n")[0]
        )
        assert not service.plant.connected
    entries = [
        json.loads(line) for line in bmsd("events", "--config", service.path, "--faults", "--json").stdout.splitlines()
    ]
    assert (
        f"user {os.getuid()} states that the cells have been inspected"
        in bmsd("events", "--config", service.path).stdout
    )
    entry = next(each for each in entries if each["name"] == "cell_undervoltage")
    assert (entry["cell"], entry["peak"], entry["freeze_frame"]["contactors"]) == (5, pytest.approx(2.51), "opening")
    box = Log([tmp_path / "store/black-box" / entry["black_box"]])
    times_s = joined(frames.copy() for frames in box)["time_s"] + box.first_s - entry["time"]
    assert times_s[0] < -1
    assert times_s[-1] == pytest.approx(5, abs=0.5)


@pytest.mark.slow
def test_a_killed_or_frozen_monitor_comes_back_and_the_pack_stays_connected(tmp_path):
    with Service(tmp_path) as service:
        service.close_contactors()
        for number in (signal.SIGKILL, signal.SIGSTOP):
            os.kill(before := wait_for(service.monitor_pid), number)
            wait_for(lambda before=before: service.monitor_pid() not in (before, None) and service.metric("control_up"))
        assert service.plant.connected
        service.plant.load_a = 100
        wait_for(lambda: service.plant.current_a > 50)
        service.process.terminate()
        assert service.process.wait(30) == 0
        assert not service.plant.connected
        assert service.plant.world.circuit.worst_breaking_a < 3


def test_an_exception_switches_everything_off_at_once_and_is_recorded(bmsd, tmp_path):
    prelude = (
        "loop.bms.health.update = lambda now_s, believed, *_, health=loop.bms.snapshot.health:"
        " 1 / (believed.current_a < 50 or now_s < 1) and health"
    )
    with Service(tmp_path, prelude) as service:
        service.close_contactors()
        service.plant.load_a = 100
        assert service.process.wait(30) == 1
        assert not service.plant.world.orders.value[:5].any()
    assert "ZeroDivisionError" in bmsd("events", "--config", service.path).stdout


@pytest.mark.slow
def test_the_watchdog_is_fed_by_the_loop_alone_and_a_frozen_loop_shows(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0bmsd-test-{os.getpid()}")
        systemd.settimeout(200)
        with Service(
            tmp_path, environment={"NOTIFY_SOCKET": f"@bmsd-test-{os.getpid()}", "WATCHDOG_USEC": "2000000"}
        ) as service:
            assert systemd.recv(999) == b"READY=1"
            assert systemd.recv(999).startswith(b"WATCHDOG=1")
            service.close_contactors()
            service.process.send_signal(signal.SIGSTOP)
            wait_for(lambda: service.metric("control_up") == 0)
            while select.select([systemd], [], [], 0)[0]:
                systemd.recv(999)
            assert not select.select([systemd], [], [], 1.2)[0]
            assert service.metric("soc_ratio") is None
            assert not service.plant.connected
            service.process.send_signal(signal.SIGCONT)
            wait_for(lambda: "loop_stalled" in service.journal.read_text())


def test_a_python_can_adapter_carries_frames_and_its_loss_is_a_fault(tmp_path):
    near, far = pty.openpty()
    config = (
        (shipped.CONFIG / "service.toml")
        .read_text()
        .replace('channel = "can0"', f'interface = "slcan"\nchannel = "{os.ttyname(far)}"')
    )
    extra = 'options = { sleep_after_open = 0 }\n[output]\nbus = "main"\n'
    extra += '[monitor]\nport = 0\n[store]\ndirectory = "store"\n[service]\nrealtime = "off"\n'
    (tmp_path / "bmsd.toml").write_text(config + extra)
    journal = tmp_path / "journal"
    with subprocess.Popen(
        [sys.executable, "-m", "bmsd", "run", "--config", tmp_path / "bmsd.toml"], stderr=journal.open("w")
    ) as service:
        try:
            wait_for(lambda: select.select([near], [], [], 0)[0] and b"t6E0" in os.read(near, 9999), 200)
            os.close(near)
            os.close(far)
            wait_for(lambda: "Lost slcan" in journal.read_text() and "bus_off raised" in journal.read_text())
        finally:
            service.terminate()
    assert service.returncode == 0


def test_a_full_transmit_queue_drops_the_least_urgent_frames_and_counts_them():
    ours, theirs = socket_pair()
    ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4000)
    buses, rig = Buses([Port(ours, 64)]), closed_rig()
    rig.run_until(lambda: len(rig.sent) > 15, 2)
    buses.send(rig.sent)
    theirs.setblocking(False)
    taken = [linux_can.HEADER.unpack_from(theirs.recv(72))[0] for _ in range(len(rig.sent) - buses.frames_dropped)]
    assert buses.frames_dropped > 0
    assert taken[:3] == [0x0A0, 0x0B0, 0x0B1]


def test_bus_off_and_restart_frames_set_the_state_and_a_flood_is_read_in_bounded_parts():
    ours, theirs = socket_pair()
    buses = Buses([port := Port(ours, 8)])
    for identifier, down in ((linux_can.BUS_OFF, True), (linux_can.RESTARTED, False)):
        theirs.send(linux_can.packed(linux_can.ERROR_BIT | identifier))
        assert not len(buses.receive(0.0, time.time()))
        assert bool(port.trouble()) is down
    Buses([Port(theirs, 64)]).send(frame(0, 0x123, b"\1").repeat(10))
    assert [len(buses.receive(1.0, time.time() - 1)) for _ in range(3)] == [8, 2, 0]


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_step_of_the_wall_clock_moves_no_timestamp(step_s):
    ours, theirs = socket_pair()
    buses, offset_s = Buses([Port(ours, 8)]), time.time() - 5
    buses.receive(5.0, offset_s)
    theirs.send(linux_can.packed(0x123, b"\1"))
    arrived_s = time.time() - offset_s
    assert buses.receive(arrived_s + 0.5, offset_s + step_s)["time_s"][0] == pytest.approx(arrived_s, abs=0.2)


def test_missed_periods_are_counted_and_never_made_up():
    timer = LoopTimer(0.02)
    times_s = [timer.wait()]
    threading.Event().wait(0.11)
    times_s += [timer.wait() for _ in range(3)]
    assert timer.missed >= 5
    assert (np.diff(times_s) > 0.0199).all()
    assert times_s[-1] == pytest.approx(0.02 * (3 + timer.missed))


def test_the_audit_says_how_to_mend_an_interface():
    interface = {
        "flags": ["UP"],
        "txqlen": 10,
        "linkinfo": {"info_kind": "can", "info_data": {"state": "ERROR-ACTIVE", "restart_ms": 0}},
    }
    remedies = [finding.remedy for finding in audit_interface(Bus(), interface) if not finding.good]
    assert len(remedies) == 2
    assert "restart-ms 100" in remedies[0]
    assert "txqueuelen" in remedies[1]


def test_an_upgrade_keeps_the_configuration_and_the_unit_is_well_sandboxed(bmsd, tmp_path):
    assert bmsd("install", "--root", tmp_path).returncode == 0
    (config := tmp_path / "etc/bmsd/bmsd.toml").write_text("mine")
    assert "Kept" in bmsd("install", "--root", tmp_path).stdout
    assert config.read_text() == "mine"
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd-analyze")
    unit = tmp_path / "etc/systemd/system/bmsd.service"
    rating = subprocess.run(
        ["systemd-analyze", "security", "--offline=true", unit], capture_output=True, text=True
    ).stdout
    print(rating.splitlines()[-1])
    assert float(re.search(r"exposure level .*: (\d+\.\d)", rating)[1]) <= 2.5
