"""Headless Chromium, driven through its DevTools protocol, with no way to the Internet."""

import base64
import itertools
import json
import os
import signal
from contextlib import contextmanager

from websockets.sync.client import connect

from tests.rigs.hosts import fetch, wait_for

FLAGS = (
    *("--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--hide-scrollbars"),
    *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
    *("--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
    "--remote-debugging-port=0",
)


class Tab:
    def __init__(self, socket):
        self.events, self._socket, self._numbers = [], socket, itertools.count()

    def call(self, method, **params):
        number = next(self._numbers)
        self._socket.send(json.dumps({"id": number, "method": method, "params": params}))
        while (message := json.loads(self._socket.recv(30))).get("id") != number:
            self.events.append(message)
        return message["result"]

    def value(self, script):
        return self.call("Runtime.evaluate", expression=script, returnByValue=True)["result"].get(
            "value"
        )

    def shows(self, *words):
        wait_for(
            lambda: all(word in (self.value("document.body.innerText") or "") for word in words)
        )

    def be(self, width, height, scheme="light"):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": width < 600}
        self.call("Emulation.setDeviceMetricsOverride", **size)
        self.call(
            "Emulation.setEmulatedMedia",
            features=[{"name": "prefers-color-scheme", "value": scheme}],
        )

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])


@contextmanager
def browse(hosts, url):
    profile = hosts.folder / "chromium"
    browser = hosts.start("chromium", *FLAGS, f"--user-data-dir={profile}", start_new_session=True)
    try:
        browser.says("DevTools listening")
        port = wait_for(
            lambda: (f := profile / "DevToolsActivePort").exists() and f.read_text()
        ).split()[0]
        pages = wait_for(
            lambda: [t for t in json.loads(fetch(port, "/json")) if t["type"] == "page"]
        )
        with connect(pages[0]["webSocketDebuggerUrl"], max_size=None, proxy=None) as socket:
            tab = Tab(socket)
            for domain in "Runtime", "Log", "Network":
                tab.call(f"{domain}.enable")
            tab.call("Page.navigate", url=url)
            yield tab
    finally:
        os.killpg(browser.pid, signal.SIGKILL)
