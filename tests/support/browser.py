"""Headless Chromium, for pages on the local disk."""

import os
import shutil

import pytest

_FLAGS = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
)


def chromium(profile):
    """Start it with a fresh profile, or skip the test. Given the driver's path, selenium downloads nothing."""
    webdriver = pytest.importorskip("selenium.webdriver")
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    driver = shutil.which("chromedriver")
    if browser is None or driver is None:
        pytest.skip("Chromium and its driver are not on PATH.")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (*_FLAGS, f"--user-data-dir={profile}"):
        options.add_argument(flag)
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def emulate(browser, *, width, scheme):
    size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
    features = [{"name": "prefers-color-scheme", "value": scheme}]
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})


class Page:
    def __init__(self, browser):
        self.browser = browser

    def settle(self):
        """Wait until the actions so far are done, or one of them waits for the user's choice."""
        self.browser.execute_async_script(
            "const done = arguments[0]; setTimeout(() => queue.then(done), 30);"
            "const timer = setInterval(() => $('picker').open && done(clearInterval(timer)), 30);"
        )

    def press(self, *keys):
        for each in keys:
            self.browser.switch_to.active_element.send_keys(each)
            self.settle()

    def find(self, selector):
        return self.browser.find_elements("css selector", selector)

    def images(self):
        return [figure.get_attribute("title") for figure in self.find("#grid figure")]

    def label(self, image, *keys):
        self.find(f'figure[title="{image}"]')[0].click()
        self.press("l", *keys)

    def open(self, address):
        self.browser.get(address)
        self.settle()

    def text(self, selector):
        return self.find(selector)[0].text

    def click(self, selector):
        self.find(selector)[0].click()
        self.settle()

    def wait_for(self, condition):
        from selenium.webdriver.support.wait import WebDriverWait

        WebDriverWait(self.browser, 20, 0.05).until(lambda _: condition())
