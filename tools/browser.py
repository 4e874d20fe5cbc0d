"""Chromium without a network, for the tests of pages and for the manual's pictures."""

import base64
import io
import os
import shutil
from pathlib import Path

from PIL import Image
from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait


_IS_DRAWN = "return performance.getEntriesByName('drawn').length"


def chromium() -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    offline = (
        "--disable-background-networking",
        "--disable-component-update",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    )
    for flag in ("--headless", "--disable-dev-shm-usage", *offline, *["--no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(flag)
    return webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver")))


def set_screen(browser: webdriver.Chrome, width: int, height: int = 1400, scheme: str = "light") -> None:
    """A window cannot be made as narrow as a phone, so the screen is emulated."""
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.execute_cdp_cmd("Emulation.setScrollbarsHidden", {"hidden": True})
    browser.execute_cdp_cmd(
        "Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
    )


def open_report(browser: webdriver.Chrome, page: Path, width: int, scheme: str = "light") -> None:
    """Returns once its plots are drawn."""
    set_screen(browser, width, scheme=scheme)
    browser.get(page.absolute().as_uri())
    WebDriverWait(browser, 60, 0.05).until(lambda _: browser.execute_script(_IS_DRAWN))


def save_picture(browser: webdriver.Chrome, path: Path, selector: str = "body", height: int | None = None) -> None:
    """Of one element, or of its top. A palette halves the file."""
    box = browser.find_element("css selector", selector).rect
    clip = box | {"height": height or box["height"], "scale": 1}
    shot = browser.execute_cdp_cmd("Page.captureScreenshot", {"clip": clip, "captureBeyondViewport": True})
    picture = Image.open(io.BytesIO(base64.b64decode(shot["data"]))).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=3, dither=Image.Dither.NONE).save(path, optimize=True)
