"""`ofc top`, and what the shell completes."""

import itertools
import json
import os
import pty
import re
import signal

from msgspec.structs import replace
from pytest import approx
from rich.cells import cell_len

from ofc.cli import top
from protocol.wire.label import Label
from protocol.wire.messages import ConnectionStatus, FlowStatus, HostStatus, UseStatus
from protocol.wire.probe import Service
from tests.rigs.fakenet import Net, lines_text
from tests.rigs.hosts import wait_for
from tests.rigs.lines import FakeLine


def test_what_holds_each_flow_back_is_known_in_transit_too():
    shape = {"ab": "", "bc": 'capacity = "900pps"', "cd": 'capacity = "300pps"'}
    net = Net(shape, "2000pps", end='[groups.guests]\nmax_rate = "60pps"')
    net.sink("c"), net.sink("d"), net.sink("d", 2, Service.STREAM)
    flows = {
        "demand": net.source("ad", 2, Service.STREAM),
        "maximum": net.source("ad", max_rate="100pps"),
        "group": net.source("ad", group="guests"),
        "c>d": net.source("ad"),
        "b>c": net.source("ac"),
    }
    for name, flow in flows.items():
        flow.source.controller.label = Label(name)
    net.run(5)
    found = [flow for flow in net.routers["b"].status(net.now, 10).flows if flow.link == "b>c"]
    assert [flow.name for flow in found] == [flow.limit for flow in found] and len(found) == 5
    assert [flow.rate_pps for flow in found] == sorted((f.rate_pps for f in found), reverse=True)
    [capped] = [flow for flow in found if flow.group == "guests"]
    assert capped.rate_pps == approx(55, abs=4) and capped.source.startswith("a:")


def test_it_fits_the_screen_with_any_names_and_2000_flows():
    net = Net({"ab": lines_text("", ""), "ac": ""})
    net.run(1)
    status, name = net.routers["a"].status(net.now), "\x1b[2J[red]" + "\u754c" * 60
    status.flows.extend([FlowStatus("a>b", name, name, name, name, 1e-9, 1e8, 0, name)] * 2000)
    rows = [text for text, _ in top.rows(status, 24, 80)]
    assert 20 <= len(rows) <= 24 and max(map(cell_len, rows)) <= 80
    assert "\x1b" not in "".join(rows) and sum("line 2 up" in row for row in rows) == 1


def test_on_a_terminal_and_off_it(hosts):
    hosts.network("ab", "4Mbit")
    hosts.ofc("b", "sink", 1), hosts.ofc("a", "source", "b:1", "--name", "backup").says(" pps")
    text = hosts.ofc("a", "top").finish().out
    assert "backup" in text and "of 4 Mbit/s" in text and "\x1b" not in text
    assert json.loads(hosts.ofc("a", "top", "--json").finish().out)["flows"][0]["name"] == "backup"
    ours, theirs = pty.openpty()
    live, seen = (
        hosts.ofc("a", "top", stdout=theirs, env=os.environ | {"TERM": "xterm"}),
        bytearray(),
    )
    wait_for(lambda: seen.extend(os.read(ours, 1 << 16)) or seen.count(b"backup") >= 2)
    hosts.daemons["a"].kill()
    wait_for(lambda: seen.extend(os.read(ours, 1 << 16)) or b"does not answer" in seen)
    live.send_signal(signal.SIGINT), live.finish()
    os.close(ours), os.close(theirs)


def test_completion(hosts):
    def offers(line):
        program, words = line.split()[0], {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        env = os.environ | words | {f"_{program.upper()}_COMPLETE": "bash_complete"}
        env["OFC_DAEMON"] = hosts.address("a")
        return [row.partition(",")[2] for row in hosts.start(program, env=env).finish().out.split()]

    hosts.write("ab")
    assert offers("ofc up --node ") == offers("ofcd --config network.toml --node ") == ["a", "b"]
    assert offers("ofc lab run h") == ["heterogeneous", "homogeneous", "hub"]
    hosts.daemon("a").says("listening")
    hosts.file.unlink()
    assert offers("ofc source b") == ["b:"] and offers("ofc path ") == ["a", "b"]


def test_long_names_lose_the_sources_port_before_the_destination():
    net = Net()
    net.run(1)
    status, ends = net.routers["a"].status(net.now), ("branch:52707", "office:1")
    status.flows.append(FlowStatus("a>b", "video", *ends, "", 1, 9, 9, "branch>office"))
    [row] = [text.split() for text, _ in top.rows(status, 24, 80) if "video" in text]
    assert (row[3], row[-1]) == ("branch>office:1", "branch>office")


def test_a_hubs_quiet_links_leave_room_for_its_flows():
    net = Net(" ".join(f"a{node}" for node in "bcdefghijklm"))
    net.kill("m"), net.sink("b")
    for _ in range(9):
        net.source("ab", weight=1500)
    net.run(2)
    rows = [text for text, _ in top.rows(net.routers["a"].status(net.now, 24), 24, 80)]
    assert rows[1] == "1 down: a>m" and any(" idle links: a>" in row for row in rows)
    assert sum(" 1500 " in row for row in rows) == 9


def test_a_link_s_rows_add_up_to_its_head_at_both_ends_on_any_screen():
    net = Net("ab", "auto")
    net.lines |= {way: FakeLine("1Mbit", loss=0.04) for way in ("ab", "ba")}
    net.sink("a"), net.sink("b"), net.source("ba")
    for weight in range(1, 6):
        net.source("ab", weight=weight)
    net.run(8)
    for node, height in itertools.product("ab", [16, 99]):
        text = "\n".join(
            row for row, _ in top.rows(net.routers[node].status(net.now, 9), height, 80)
        )
        head, rows = re.search(r"^a>b +(\d+)% of .*((\n .*)+)", text, re.M).group(1, 2)
        assert sum(map(int, re.findall(r"^.{8} *(\d+)%", rows, re.M))) == approx(int(head), abs=3)
        assert "protocol" in rows and "repairs" in rows and ("more flows" in rows) == (height < 99)
        assert "queue" not in text


def test_a_hub_of_20_shows_who_fills_its_slow_branch_and_who_downloads():
    net = Net(" ".join(f"a{node}" for node in "bcdefghijklmnopqrstu"))
    net.run(0.5)
    status = net.routers["a"].status(net.now)
    far = "2001:db8:1234:5678:9abc:def0:1234:5678"
    for index, use in enumerate(status.use):
        is_leaving, is_full = index % 2 == 0, use.link == "a>t"
        rate = 400 if is_full else 1000 + index
        status.use[index] = UseStatus(
            use.link, rate, None if is_full else rate, is_full, 1, rate, 1, 0
        )
        connection = ConnectionStatus("tcp", 50000, far, 443, 1, rate)
        hosts = [HostStatus(f"10.0.0.{index}", 1, [connection], rate)]
        flow = FlowStatus(use.link, "default", *use.link.split(">"), rate_pps=rate, hosts=hosts)
        (status.flows if is_leaving else status.inbound).append(flow)
    rows = [text for text, _ in top.rows(status, 24, 80)]
    text = "\n".join(rows)
    assert len(rows) <= 24 and "busiest: 10.0.0.39 4.16M" in text and "of at least 4.16 M" in text
    for link, host in ("a>t", "10.0.0.36"), ("u>a", "10.0.0.39"):
        assert re.search(
            rf"^{link} .*(\n .*)* {host}\n.* tcp 50000 with \[{far}\]:443$", text, re.M
        )


def test_a_daemon_of_an_earlier_release_tells_less():
    net = Net()
    net.sink("b"), net.source("ab"), net.run(2)
    status = replace(net.routers["a"].status(net.now, 9), use=[], inbound=[])
    text = "".join(text for text, _ in top.rows(status, 24, 80))
    assert "a>b  100% of 1.6 Mbit/s" in text and "arriving" not in text
