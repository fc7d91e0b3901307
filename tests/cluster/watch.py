"""Run on the launcher, with a link that `distbab ui` has printed.

watch.py LINK grows WORKERS    waits until a chart has grown in the browser, and the run has that many workers
watch.py LINK killed           waits until the run is marked so
"""

import json
import re
import sys
import urllib.request

from browser import charted, chromium
from selenium.webdriver.support.wait import WebDriverWait

link, expected, *workers = sys.argv[1:]
address, run_id = re.match(r"(.*?)/#.*/runs/(\w+)", link).groups()


def run():
    with urllib.request.urlopen(f"{address}/api/2.0/mlflow/runs/get?run_id={run_id}") as reply:
        return json.load(reply)["run"]


def points(browser):
    return max((len(values) for _, values in charted(browser)), default=0)


def latest(metric):
    return {item["key"]: item["value"] for item in run()["data"].get("metrics", [])}.get(metric)


if expected == "grows":
    with chromium() as browser:
        wait = WebDriverWait(browser, 900, 2)
        wait.until(lambda _: latest("workers") == int(workers[0]))
        browser.get(link)
        before = wait.until(points)
        wait.until(lambda _: points(browser) > before)
    assert run()["info"]["status"] == "RUNNING"
else:
    WebDriverWait(None, 300, 1).until(lambda _: run()["info"]["status"] == "KILLED")
    assert latest("nodes") > 0
