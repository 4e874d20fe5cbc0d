"""The dashboard in Chromium, and the metrics in Prometheus."""

import json
import re
import shutil
import signal
import socket
import subprocess
import urllib.error
import urllib.parse
import urllib.request
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest
from selenium.webdriver.common.by import By

from bmsd.files import shipped
from tests.extreme_cells import EXTREMES, SIGNALS, extremes_frame
from tests.live_service import Service, free_port, wait_for
from tests.synthetic_logs import HEADER
from tools.browser import chromium

PROMETHEUS = shipped.CONFIG / "prometheus"
MARKUP = '<img src=x onerror="document.title=1">'


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program}, which Debian packages")


@needs("chromedriver")
def test_the_dashboard_shows_the_pack_its_faults_and_its_own_staleness(tmp_path):
    cell = tmp_path / "cell.toml"
    cell.write_text(
        re.sub("^name = .*", f"name = '{MARKUP}'", (shipped.CELLS / "lg-18650hg2.toml").read_text(), flags=re.MULTILINE)
    )
    with chromium() as browser:

        def text(selector):
            return browser.execute_script("return document.querySelector(arguments[0]).innerText", selector)

        with Service(tmp_path, pack={"cell": str(cell)}) as service:
            service.close_contactors()
            browser.set_window_size(390, 800)
            browser.get(f"http://127.0.0.1:{service.port}/")
            wait_for(lambda: "No fault stands" in text("#verdict"))
            assert MARKUP in text("#pack")
            assert MARKUP in text("#knowledge")
            assert float(text("#soc").split()[0]) == pytest.approx(80, abs=4)
            browser.execute_script(
                "document.querySelectorAll('.cell')[6].click(); document.querySelector('[data-view=soc]').click()"
            )
            wait_for(lambda: browser.find_elements(By.CSS_SELECTOR, "#cell-chart .scatterlayer .trace"))
            assert text("#cell-title") == "Cell 7: SOC, %"
            assert browser.execute_script("return document.documentElement.scrollWidth <= innerWidth")
            service.plant.inject("reading_fixed", 2.51, signal="cell_voltage", cell=2)
            wait_for(lambda: "Driving is barred: cell undervoltage, cell 3" in text("#verdict"))
            wait_for(lambda: "Its voltage 2.510 V" in text("#faults") and "Will not close" in text("#refusal"))
            service.plant.plugged = True
            wait_for(lambda: "Not charging: not closed. Request a charge" in text("#not-charging"))
            assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
            service.process.send_signal(signal.SIGSTOP)
            try:
                wait_for(lambda: "control loop has stopped" in text("#verdict"))
            finally:
                service.process.send_signal(signal.SIGCONT)
        wait_for(lambda: "No connection" in text("#verdict"))


@pytest.mark.slow
@needs("chromedriver")
def test_the_dashboard_of_a_pack_that_sends_only_its_extremes_shows_no_cell(tmp_path):
    (dbc := tmp_path / "extremes.dbc").write_text(HEADER + EXTREMES)
    car = SimpleNamespace(finished=False, step=lambda now_s, _: extremes_frame(now_s, 3.69, 3.72, 5, 12 * 3.7))
    with chromium() as browser, Service(tmp_path, plant=car, mode="observe", dbc=str(dbc), signals=SIGNALS) as service:
        wait_for(lambda: service.metric("pack_voltage_volts"), 200)
        browser.get(f"http://127.0.0.1:{service.port}/")
        wait_for(lambda: "No fault stands" in browser.find_element(By.ID, "verdict").text)
        wait_for(lambda: "3.690 to 3.720 V" in browser.find_element(By.TAG_NAME, "main").text)
        assert not browser.find_elements(By.CSS_SELECTOR, ".cell")
        assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


@pytest.mark.slow
def test_http_is_read_only_and_outlasts_slow_and_numerous_clients(tmp_path):
    with Service(tmp_path) as service, ExitStack() as clients:
        service.close_contactors()
        for _ in range(300):
            clients.enter_context(socket.create_connection(("127.0.0.1", service.port))).send(b"GET /metr")
        assert all(wait_for(lambda: service.metric("control_up")) for _ in range(50))
        for request, status in (({"method": "POST"}, 405), ({}, 404)):
            with pytest.raises(urllib.error.HTTPError, match=str(status)):
                urllib.request.urlopen(
                    urllib.request.Request(f"http://127.0.0.1:{service.port}/ui/../web.py", **request)
                )
        assert service.plant.connected
        assert service.metric("cycles_left") is None


@needs("promtool")
def test_promtool_accepts_the_configurations_and_the_rules_pass_their_cases():
    for arguments in ("check config prometheus.yml", "check config --agent agent.yml", "test rules alerts.test.yml"):
        subprocess.run(["promtool", *arguments.split()], cwd=PROMETHEUS, check=True)


@needs("prometheus")
def test_prometheus_gets_data_for_every_query_of_the_dashboard_and_every_input_of_the_rules(tmp_path):
    panels = json.loads((PROMETHEUS / "grafana.json").read_text())["panels"]
    queries = [target["expr"].replace("$vehicle", "car-1") for panel in panels for target in panel["targets"]]
    queries += re.findall(r"expr: (.*) [=<>]+ [\d.]+$", (PROMETHEUS / "alerts.yml").read_text(), re.MULTILINE)
    port = free_port()

    def answer(query):
        with (
            suppress(OSError),
            urllib.request.urlopen(f"http://127.0.0.1:{port}/api/v1/query?query={urllib.parse.quote(query)}") as reply,
        ):
            return json.load(reply)["data"]["result"]

    with Service(tmp_path) as service:
        service.close_contactors()
        subprocess.run(["promtool", "check", "metrics"], input=service.get("/metrics"), text=True, check=True)
        shutil.copy(PROMETHEUS / "alerts.yml", tmp_path)
        (tmp_path / "prometheus.yml").write_text(
            (PROMETHEUS / "prometheus.yml").read_text().replace("9580", str(service.port))
        )
        flags = (
            f"--config.file={tmp_path}/prometheus.yml",
            f"--storage.tsdb.path={tmp_path}/tsdb",
            f"--web.listen-address=127.0.0.1:{port}",
        )
        with subprocess.Popen(["prometheus", *flags], stderr=subprocess.DEVNULL) as prometheus:
            try:
                assert len(queries) > 25
                for query in queries:
                    wait_for(lambda query=query: answer(query))
            finally:
                prometheus.terminate()
