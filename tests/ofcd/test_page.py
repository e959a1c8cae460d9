"""The live page, in a real browser."""

import json
import shutil
import sys
from http.client import HTTPConnection

import pytest

from tests.rigs.browser import browse
from tests.rigs.hosts import free_port, wait_for

MARKUP = "<img src=x onerror=alert(1)>"
# No command takes such a name, so this source makes its own label.
SOURCE = f"""
import sys, trio
from ofc.session import attach
from protocol.schemes.preferences import Preferences
from protocol.wire.label import Label
from protocol.wire.probe import Service
async def main():
    async with attach(sys.argv[1]) as session:
        await session.open("b", 1, Service.TEST, Preferences(), Label({MARKUP!r}))
        await trio.sleep_forever()
trio.run(main)
"""


def get(port, path="/", **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=10)
    connection.request("GET", path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


def test_only_a_browser_that_names_the_daemon_gets_the_page(hosts):
    hosts.write(keyed="ab")
    hosts.daemon("a", "--metrics", port := free_port()).says("listening")
    for accept, words in ("text/html,*/*", "<!doctype"), ("application/vnd.ofc+json", '"a>b"'):
        for host in f"127.0.0.1:{port}", "LocalHost:8080", "[::1]":
            status, text = get(port, Accept=accept, Host=host)
            assert status == 200 and words in text
            assert (hosts.folder / "a.key").read_text() not in text
        for host in "evil.example", "127.0.0.1.evil.example", "192.0.2.1", "":
            assert get(port, Accept=accept, Host=host)[0] == 403
    for path, accept in ("/", "*/*"), ("/metrics", "text/html"):
        assert "ofcd_link_up" in get(port, path, Accept=accept, Host="prometheus.example")[1]


@pytest.mark.parametrize("program", ["daemon", "client"])
def test_a_browser_gets_the_metrics_only_by_the_hosts_own_names(hosts, program):
    hosts.write()
    ports = {"daemon": free_port(), "client": free_port()}
    hosts.daemon("a", "--metrics", ports["daemon"])
    hosts.ofc("a", "sink", 1, "--metrics", ports["client"]).says("listening")
    chrome, firefox = {"User-Agent": "Mozilla/5.0"}, {"User-Agent": "x", "Accept-Language": ""}
    for path in "/", "/metrics":
        for headers in chrome, firefox:  # in the second, a script has changed what it can
            assert get(ports[program], path, Host="evil.example", **headers)[0] == 403
            assert "process_" in get(ports[program], path, Host="localhost", **headers)[1]
        scraper = {"User-Agent": "Prometheus/3.1", "Accept-Encoding": "identity"}
        node = {"User-Agent": "node", "Accept-Language": "*", "Sec-Fetch-Mode": "cors"}
        for headers in scraper, node:
            assert "process_" in get(ports[program], path, Host="any.example", **headers)[1]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_in_chromium(hosts):
    hosts.write("ab bc cd", "4Mbit", nodes={"a": 'uplink = "5Mbit"'})
    daemon = hosts.daemon("a", "--metrics", port := free_port()).says("listening")
    hosts.daemon("b"), hosts.ofc("b", "sink", 1)
    hosts.ofc("a", "source", "b:1", "--name", "backup", "-w", 3)
    hosts.ofc("a", "sink", 1), hosts.ofc("b", "source", "a:1", "--name", "download")
    hosts.start(sys.executable, "-c", SOURCE, hosts.address("a"))
    with browse(hosts, url := f"http://127.0.0.1:{port}/") as tab:
        tab.shows("of 4 Mbit/s", "backup", MARKUP, "link a>b", "a's uplink", "of 5 Mbit/s")
        tab.shows("b → a: ", "download", "protocol")
        tab.value("""document.querySelector('[data-link="a>b"]').click()""")
        assert "backup" not in tab.value("document.body.innerText")
        assert tab.value("document.querySelectorAll('img').length") == 0
        states = "[...document.querySelectorAll('#map line')].map(line => line.classList[0])"
        wait_for(lambda: tab.value(states) == ["up", "down", "unknown"])
        background = "getComputedStyle(document.body).backgroundColor"
        tab.be(1000, 800)
        light = tab.value(background)
        tab.be(360, 700, "dark")
        assert tab.value(background) != light
        wait_for(lambda: tab.value("document.documentElement.scrollWidth") <= 360)
        faults = [
            e for e in tab.events if e["method"] in ("Log.entryAdded", "Runtime.exceptionThrown")
        ]
        asked = [
            e["params"]["request"]["url"]
            for e in tab.events
            if e["method"][8:] == "requestWillBeSent" and e["params"]["documentURL"] == url
        ]
        assert not faults and len(asked) > 1 and all(u.startswith((url, "data:")) for u in asked)
        daemon.kill()
        tab.shows("The daemon does not answer")
        hosts.daemon("a", "--metrics", port)
        wait_for(lambda: "does not answer" not in tab.value("document.body.innerText"))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_page_and_ofc_path_show_a_flows_paths(hosts):
    hosts.write("ab ac cb", "1Mbit", top='routes = "price"')
    hosts.daemon("a", "--metrics", port := free_port()).says("listening")
    hosts.daemon("b"), hosts.daemon("c"), hosts.ofc("b", "sink", 1)
    hosts.ofc("a", "source", "b:1")
    with browse(hosts, f"http://127.0.0.1:{port}/") as tab:
        tab.shows("Path a → b: ", "Path a → c → b: ")
    paths = json.loads(hosts.ofc("a", "path", "b", "--json").finish().out)["paths"]
    assert [path["nodes"] for path in paths] == [["a", "b"], ["a", "c", "b"]]
    assert all(path["price"] > 0 and 125 < path["rate_pps"] < 300 for path in paths)
    assert "a>c>b" in hosts.ofc("a", "path", "b").finish().out
