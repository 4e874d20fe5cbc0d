"""The real service in a process of its own, with the simulated vehicle in a thread at the far end of a socket pair."""

import json
import os
import re
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

import tomli_w

from bmsd.config.root import load_config
from bmsd.records.measurements import Request
from bmsd.service.buses import socket_pair
from bmsd.sim.live_plant import LivePlant
from bmsd.sim.plant import Plant
from bmsd.sim.scenario import scenario_from
from tests.packs import SMALL_PACK, merged

_MAIN = """
import socket, sys, pathlib
from bmsd.config.root import load_config
from bmsd.service.daemon import ready_loop
with ready_loop(load_config(pathlib.Path(sys.argv[1])), socket.socket(fileno=int(sys.argv[2]))) as loop:
    exec(sys.argv[3])
    loop.run()
"""
# A long period stretches every timeout, so that a busy test machine trips nothing.
RELAXED = {
    "rates": {"loop_s": 0.1},
    "protection": {"startup_grace_s": 0.5},
    "contactors": {"driver_timeout_s": 1},
    "store": {"directory": "store", "save_interval_s": 0.5},
    "service": {"realtime": "off"},
}


def wait_for(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "it did not happen in time"
        time.sleep(0.02)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def descendants(pid):
    children = [int(word) for path in Path(f"/proc/{pid}/task").glob("*/children") for word in path.read_text().split()]
    return children + [grandchild for child in children for grandchild in descendants(child)]


class Service:
    def __init__(self, folder, prelude="", environment=None, plant=None, **changes):
        self.port, self.path, self.journal = free_port(), folder / "bmsd.toml", folder / "journal"
        self.path.write_text(
            tomli_w.dumps(merged(merged(SMALL_PACK, RELAXED | {"monitor": {"port": self.port}}), changes))
        )
        self.config = load_config(self.path)
        self.plant = plant or Plant(self.config, scenario_from({"circuit": {"driver_timeout_s": 1}}))
        self._ours, self._theirs = socket_pair()
        self._done, self._prelude, self._environment = threading.Event(), prelude, os.environ | (environment or {})
        self._car = threading.Thread(target=self._drive, args=(LivePlant.on_wire(self.plant, self._ours, 0.05),))
        self._car.start()
        self.start()

    def _drive(self, car):
        for _ in car.ticks():
            if self._done.is_set():
                return

    def start(self):
        command = [sys.executable, "-c", _MAIN, self.path, str(self._theirs.fileno()), self._prelude]
        with self.journal.open("a") as journal:
            self.process = subprocess.Popen(
                command, pass_fds=[self._theirs.fileno()], stderr=journal, env=self._environment
            )

    def get(self, path):
        with suppress(OSError), urllib.request.urlopen(f"http://127.0.0.1:{self.port}{path}", timeout=5) as reply:
            return reply.read().decode()
        return ""

    def state(self):
        return json.loads(self.get("/ui/state") or "null") or {}

    def metric(self, name):
        found = re.search(rf"^bmsd_{re.escape(name)} (\S+)", self.get("/metrics"), re.MULTILINE)
        return found and float(found[1])

    def close_contactors(self):
        self.plant.request = Request.OFF
        wait_for(lambda: self.state().get("contactors") == "open", 200)
        time.sleep(0.3)
        self.plant.request = Request.DRIVE
        wait_for(lambda: self.state().get("contactors") == "closed")

    def monitor_pid(self):
        with suppress(OSError):
            return next(
                (pid for pid in descendants(self.process.pid) if "monitor" in Path(f"/proc/{pid}/comm").read_text()),
                None,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.process.kill()
            self._done.set()
            self._car.join()
            self._ours.close()
            self._theirs.close()
            print(self.journal.read_text())
