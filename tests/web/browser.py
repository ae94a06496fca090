"""Headless Chromium."""

import contextlib
import os
import shutil

from selenium import webdriver

from tests.support import require

_FLAGS = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"


@contextlib.contextmanager
def chromium(width=1280, height=900):
    options = webdriver.ChromeOptions()
    options.binary_location = require(shutil.which("chromium") or shutil.which("google-chrome"), "Chromium")
    service = webdriver.ChromeService(require(shutil.which("chromedriver"), "chromedriver"))
    for flag in (
        *_FLAGS.split(),
        "disable-sync",
        "disable-dev-shm-usage",
        "no-proxy-server",
        f"window-size={width},{height}",
    ):
        options.add_argument(f"--{flag}")
    options.add_argument("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.*")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, service) as browser:
        yield browser
