"""Headless Chromium, which can reach nothing but loopback."""

import os
import shutil
from contextlib import contextmanager

import pytest
from selenium import webdriver

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --window-size=1200,900"""


@contextmanager
def chromium():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and chromedriver are not on the PATH")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in [
        *FLAGS.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        browser.set_script_timeout(600)  # MLflow's charts keep a busy machine's page for minutes
        yield browser


def load(browser, path):
    """The page's text, once it has loaded with no error and no request. DISTBAB_SCREENSHOTS names a folder."""
    browser.get_log("browser")
    browser.get(path.as_uri())
    if folder := os.environ.get("DISTBAB_SCREENSHOTS"):
        browser.set_window_size(
            1200, min(browser.execute_script("return document.documentElement.offsetHeight") + 200, 3000)
        )
        browser.save_screenshot(f"{folder}/{path.stem}.png")
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.execute_script("return window.hacked") is None
    return browser.find_element("tag name", "body").text


def charted(browser):
    """The lines of the charts that MLflow's UI has drawn: the name and the values of each."""
    script = """return [...document.querySelectorAll('.js-plotly-plot')].flatMap(plot => plot.data || [])
        .filter(line => line.type == 'scatter').map(line => [line.metricKey, Array.from(line.y)])"""
    return browser.execute_script(script)
