"""Reports in Chromium, used with a pointer and a keyboard."""

import shutil

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.action_builder import ActionBuilder

from bmsd.config.root import config_of
from bmsd.logs.in_memory import open_log
from bmsd.replay.api import run_log
from bmsd.replay.report.report_page import write_report
from bmsd.replay.verdict import judged
from bmsd.results.html.page import render
from bmsd.results.html.plots import dots, line, plot, side_by_side
from tests.live_service import wait_for
from tests.synthetic_logs import CELLS, PACK, cells_at, sent, settings
from tools.browser import chromium, open_report, set_screen
from tools.report_size import DIP_AT_S, DIP_V, DIPPING_CELL, a_day

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("chromedriver"), reason="needs chromedriver")]
MARKUP = '</script><img src=x onerror="document.title=1"> `<b>`'
SAG_AT_S, OFF_AT_S, ON_AT_S = 100, 200, 86_400


@pytest.fixture(scope="module")
def running():
    with chromium() as browser:
        yield browser


@pytest.fixture
def browser(running):
    yield running
    assert running.get_log("browser") == []


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    """Cell 3 sags for ten seconds. Then the pack is off for a day, and runs for 100 s more."""
    folder = tmp_path_factory.mktemp("report")
    rows = [
        (time_s, cells_at(2.901) | {"Amps": 1.5, "Volts": 0, "Heat": 23.4} | {"V3": 2.76 if sags else 2.905})
        for time_s in (*range(OFF_AT_S), *range(ON_AT_S, ON_AT_S + 100))
        for sags in [SAG_AT_S <= time_s < SAG_AT_S + 10]
    ]
    signals = {"cell_voltage": "V{1..4}", "current": "Amps", "temperature": "Heat"}
    signals = {key: {"name": name, "timeout_s": 5} for key, name in signals.items()}
    config = config_of(settings(folder, CELLS + PACK, signals, rates={"loop_s": 1}))
    replayed = run_log(*open_log(sent(CELLS + PACK, rows), config), None)[1]
    drafted = {"guesses": [f"The current is {MARKUP}."], "config_drafted": f"{MARKUP}.toml", "notes": [MARKUP]}
    drafted["guessed_keys"] = ["ratings.cell_voltage_min_v"]
    figures = {key: value for key, value in replayed.summary.items() if key != "verdict"} | drafted
    write_report(replayed._replace(summary=judged(figures, *replayed[1:])), MARKUP, folder / "report.html")
    return folder / "report.html"


def of_chart(browser, expression):
    return browser.execute_script(f"const chart = document.getElementById('chart'); return {expression}")


def ranges(browser):
    found = of_chart(browser, "Object.entries(chart.layout).filter(([key]) => key.startsWith('xaxis'))")
    return [axis["range"] for _, axis in found]


def trace(browser, name):
    return of_chart(browser, f"chart.data.find((each) => each.name === '{name}' || each.type === '{name}')")


def pointer_at(browser, name, x, y):
    """Moves the pointer to a point of the panel that holds the trace `name`."""
    axis = "yaxis" + trace(browser, name)["yaxis"][1:]
    box = of_chart(browser, "(chart.scrollIntoView(), chart.getBoundingClientRect())")
    layout = of_chart(browser, f"[chart.layout.xaxis.range, chart.layout.{axis}, chart.layout.margin]")
    (start, end), (bottom, top), (low, high), margin = layout[0], layout[1]["domain"], layout[1]["range"], layout[2]
    left = box["left"] + margin["l"] + (box["width"] - margin["l"] - margin["r"]) * (x - start) / (end - start)
    actions = ActionBuilder(browser, duration=20)
    down = box["height"] * (1 - bottom - (top - bottom) * (y - low) / (high - low))
    actions.pointer_action.move_to_location(round(left), round(box["top"] + down))
    return actions


def drag(browser, start, end):
    for x, button in ((start, "pointer_down"), ((start + end) / 2, None), (end, "pointer_up")):
        actions = pointer_at(browser, "lowest", x, 2.85)
        if button:
            getattr(actions.pointer_action, button)()
        actions.perform()


def test_plots_share_their_zoom_tell_values_and_go_where_a_click_leads(browser, page):
    open_report(browser, page, 1100)
    assert len(ranges(browser)) == 7
    assert all(each == [0, 300] for each in ranges(browser))  # without the day off
    shapes = " ".join(map(str, trace(browser, "lowest")["x"])).split("None")[:-1]
    assert [{float(x) < OFF_AT_S for x in shape.split()} for shape in shapes] == [{True}, {False}]

    pointer_at(browser, "lowest", 250, 2.85).perform()
    readout = " ".join(browser.find_element("id", "readout").text.split())
    assert all(each in readout for each in ("1 d 50 s", "Lowest cell 2.901 V", "Current 1.5 A", "23.4 °C")), readout

    drag(browser, 60, 150)
    wait_for(lambda: all(each == pytest.approx([60, 150], abs=1) for each in ranges(browser)))
    browser.find_element("css selector", "[data-drag=pan]").click()
    browser.find_element("id", "later").click()
    wait_for(lambda: all(each == pytest.approx([105, 195], abs=1) for each in ranges(browser)))

    actions = pointer_at(browser, "heatmap", 150, 2)
    actions.pointer_action.click()
    actions.perform()
    assert max(filter(None, wait_for(lambda: trace(browser, "cell 2"))["y"])) == pytest.approx(2.903)

    browser.find_element("css selector", "#faults a").send_keys(Keys.ENTER)
    assert min(filter(None, wait_for(lambda: trace(browser, "cell 3"))["y"])) == pytest.approx(2.76)
    assert all(50 < start < SAG_AT_S < end < 150 for start, end in ranges(browser))
    browser.find_element("css selector", "#cells a").click()
    wait_for(lambda: ranges(browser)[0] == [0, 300])

    actions = pointer_at(browser, "warning", SAG_AT_S + 2, 0.7)
    actions.pointer_action.click()
    actions.perform()
    wait_for(lambda: 50 < ranges(browser)[0][0] < SAG_AT_S)
    pointer_at(browser, "+ is discharge", SAG_AT_S, 1.5).perform()
    ActionChains(browser).double_click().perform()
    wait_for(lambda: ranges(browser)[0] == [0, 300])


def test_it_fits_a_phone_asks_for_nothing_and_keeps_a_users_words_as_text(browser, page):
    open_report(browser, page, 375, "dark")
    browser.execute_script("for (const each of document.querySelectorAll('details')) each.open = true")
    assert browser.execute_script("return document.documentElement.scrollWidth") == 375
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.title == f"Replay of {MARKUP}"
    assert not browser.find_elements("css selector", "img, main b")
    assert MARKUP.replace("`", "") in browser.find_element("id", "guesses").text
    assert "This rests on a guess" in browser.find_element("id", "faults").text
    dark = trace(browser, "lowest")["line"]["color"]
    set_screen(browser, 800)
    wait_for(
        lambda: trace(browser, "lowest")["line"]["color"] != dark and of_chart(browser, "chart.layout.width") > 700
    )


def test_the_verdict_and_the_tables_need_no_script(browser, page):
    browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": True})
    try:
        browser.get(page.as_uri())
        text = browser.find_element("tag name", "main").text
    finally:
        browser.execute_cdp_cmd("Emulation.setScriptExecutionDisabled", {"value": False})
    assert text.count("Cell 3 fell below its minimum voltage") == 2
    assert "The plots need JavaScript" in text


def test_a_dip_of_one_tick_in_a_day_of_192_cells_shows_in_the_plot_and_in_the_map(browser, tmp_path):
    write_report(a_day(1.0)[0], "a day", tmp_path / "report.html")
    assert (tmp_path / "report.html").stat().st_size < 8e6
    open_report(browser, tmp_path / "report.html", 375)
    lowest, cell_map = trace(browser, "lowest"), trace(browser, "heatmap")
    least_v, at_s = min(point for point in zip(lowest["y"], lowest["x"], strict=True) if point[0])
    assert least_v < 3.5 - DIP_V + 0.15
    assert at_s == pytest.approx(DIP_AT_S, abs=400)
    dips = {(cell + 1, column) for cell, row in enumerate(cell_map["z"]) for column, mv in enumerate(row) if mv < -100}
    assert dips == {(DIPPING_CELL, int(DIP_AT_S / cell_map["dx"]))}


def test_the_laboratorys_plots_are_drawn_and_linked_and_their_names_stay_text(browser, tmp_path):
    plots = [
        plot(MARKUP, "Hours", [kind([0, 1, 2], [1, float("nan"), 3], name=MARKUP)], link="a") for kind in (dots, line)
    ]
    (page := tmp_path / "page.html").write_text(
        '{% extends "shell.html" %}{% block content %}{{ plots }}{% endblock %}'
    )
    page.write_text(render(page, plots=side_by_side(*plots)))
    open_report(browser, page, 700)
    assert [each.text for each in browser.find_elements("css selector", ".legendtext, figcaption")] == [MARKUP] * 4
    first, second = browser.find_elements("css selector", ".plot")
    ActionChains(browser).move_to_element(first).click_and_hold().move_by_offset(150, 0).release().perform()
    wait_for(lambda: 0.9 < browser.execute_script("return arguments[0].layout.xaxis.range[0]", second) < 1.1)
