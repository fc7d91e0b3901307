"""Takes the README's picture of the demo's runs.

demo_picture.py LINK FILE    with the link to the charts that `make demo` has printed, and `make ui` running
"""

import sys
import time

from browser import charted, chromium
from selenium.webdriver.support.wait import WebDriverWait

link, file = sys.argv[1:]
with chromium() as browser:
    browser.set_window_size(1500, 900)
    browser.get(f"{link.partition('#')[0]}health")
    browser.execute_script("localStorage.setItem('mlflow.assistant.fab.autoOpenedOnFirstLoad_v1', 'true')")
    browser.get(link)
    WebDriverWait(browser, 600, 2).until(lambda b: [name for name, _ in charted(b)].count("open_nodes") >= 4)
    time.sleep(3)  # for the lines' animation
    browser.save_screenshot(file)
