"""A home that reaches a made-up Internet through its exit."""

import subprocess

import pytest

from protocol.network.exits import OUTSIDE
from tests.rigs.exits import FORWARD, HOME, PRINTER, SERVER, SERVER6, WEB, WEB6, Exits
from tests.rigs.hosts import wait_for

pytestmark = pytest.mark.root

CONNECTIONS = "cat /proc/net/nf_conntrack"
STRICT = "sysctl -qw net.ipv4.conf.all.rp_filter=1"
LINES = f'lines = [{{ends = ["%dsl", "{SERVER}"]}}, {{ends = ["%lte", "{SERVER}"]}}]\n'
CHAT = """
import socket, sys
sock = socket.create_connection((sys.argv[1], 80), 5)
print(sock.recv(99).decode(), flush=True)
for line in sys.stdin:
    try:
        sock.send(line.encode()), print(sock.recv(99).decode(), flush=True)
    except OSError:
        break
"""
CALL_AND_CLOSE = f"""
import socket
with socket.socket(type=socket.SOCK_DGRAM) as sock:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, {OUTSIDE})
    sock.sendto(b"knock", ("{WEB}", 9))
"""
ANSWER_LATE = """
import socket, time
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("", 9)), sock.settimeout(5), print("ready", flush=True)
sock.connect(sock.recvfrom(9)[1]), time.sleep(0.5), sock.send(b"late")
try:
    sock.recv(9)
except OSError as error:
    print(error)
"""


@pytest.fixture
def net(hosts, spaces):
    return Exits(hosts, spaces)


def chat(net, site, address):
    """Opens a connection. Returns what says whether a word still comes back on it."""
    program = net.python(site, CHAT, address, stdin=subprocess.PIPE, bufsize=0).says("\n")

    def echoes(word):
        program.stdin.write(f"{word}\n".encode())
        wait_for(lambda: word in program.out or program.poll() is not None)
        return word in program.out

    return echoes


def test_all_goes_through_the_exit_and_both_hosts_end_as_they_were(net):
    for site in net.home, net.server, net.pc, net.printer:
        net.mirror(site)
    net.core.run("ip address add 10.0.0.1 dev lo"), net.mirror(net.core)
    net.home.run("iptables -t nat -A PREROUTING; iptables -t nat -F")
    before = net.states()
    net.write(link=LINES).start()
    leaked = net.watch()
    for site in net.home, net.pc:
        assert [net.ask(site, WEB), net.ask(site, WEB6)] == [SERVER, SERVER6]
    for source in HOME, "192.168.7.1":
        assert net.ask(net.home, WEB, source) == SERVER
    assert net.ask(net.home, SERVER) == "10.201.0.2"  # only the daemon goes round the tunnel
    assert net.ask(net.home, "192.168.7.2") == "192.168.7.1"
    assert " dev dsl " in net.home.run("ip route get 224.0.0.251")
    for closed in PRINTER, "2001:db8:5::2", "10.0.0.1":
        assert net.ask(net.pc, closed) == "refused"
    net.home.run(f"iptables -t nat -A PREROUTING -d 192.168.7.1 -j DNAT --to {WEB}")
    assert net.ask(net.pc, "192.168.7.1") == SERVER and not leaked()

    # Neither host has become a router for its other neighbours.
    net.core.run(f"ip route add 192.0.2.0/24 via {SERVER}; ip route add 192.168.7.0/24 via {HOME}")
    assert net.ask(net.core, PRINTER) == net.ask(net.core, "192.168.7.2") == "silence"
    net.home.run("iptables -t nat -F; ip link delete lte")  # as a modem that dials again
    net.join(net.core, net.home, "lte", "198.18.1", "2001:db8:1", metric=200)
    net.core.run("ip route add fd07::/64 via 2001:db8:1::2")
    wait_for(lambda: net.ask(net.core, "fd07::2") == "silence" and net.works())
    assert not any("warning" in node.err for node in net.nodes.values())
    assert "mark=536870912" in net.home.run(CONNECTIONS)
    net.stop("home", "server")
    assert "mark=536870912" not in (left := net.home.run(CONNECTIONS)) and "dport=7500" in left
    assert [sorted(e) for e in net.states()] == [sorted(e) for e in before]


def test_nothing_leaks_in_an_outage_or_after_a_kill_and_callers_are_answered(net):
    net.mirror(net.home), net.home.run(f"{STRICT}; sysctl -qw net.ipv6.conf.all.forwarding=1")
    before, caller, own = net.states(), chat(net, net.web, HOME), chat(net, net.home, WEB)
    net.write(six=False).start()
    assert caller("older") and not own("older")
    assert [net.ask(site, WEB6) for site in (net.home, net.pc)] == ["refused"] * 2

    leaked = net.watch()
    for node in "server", "home":
        net.nodes[node].kill(), net.nodes[node].wait()
        tries = [(net.home, WEB), (net.home, WEB6), (net.home, WEB, HOME), (net.pc, WEB)]
        assert {net.ask(*each) for each in tries} <= {"silence", "refused"}
    assert not leaked() and caller("killed")
    assert [net.ask(net.web, at) for at in (HOME, "2001:db8::2")] == [WEB, WEB6]

    net.start()
    net.ofc("home", "clean").fails(1, "is running")
    for node in net.nodes.values():
        node.kill(), node.wait()
    net.ofc("home", "clean").finish()
    net.edit("exit = true", ""), net.edit('via = "server"', "")
    net.up("server").stop("server")
    assert net.states() == before


def test_a_port_that_the_daemon_has_closed_is_refused_by_the_ordinary_route(net):
    """As when a direct link ends. In the tunnel, the exit would take that answer for a forgery."""
    net.write().start()
    peer = net.python(net.web, ANSWER_LATE).says("ready")
    net.python(net.home, CALL_AND_CLOSE).finish()
    assert "refused" in peer.finish().out


@pytest.mark.parametrize("is_local", [False, True], ids=["a far resolver", "a local stub"])
def test_the_exit_s_name_is_looked_up_while_the_link_is_down(net, is_local):
    net.home.run(STRICT)
    names, address = net.name_server(is_local)
    net.write("a-long-name.example.test", six=False).up("home")
    net.home.run("getent hosts other.example.test || true")
    net.up("server").works().stop("server")
    address.write_text(moved := "198.51.100.3")
    net.server.run(
        f"ip address flush dev wan; ip address add {moved}/24 dev wan;"
        " ip route add default via 198.51.100.1"
    )
    # A new lease, and a new default route.
    net.home.run(
        "ip link delete lte; ip address flush dev dsl; ip address add 198.18.0.9/24 dev dsl;"
        " ip route add default via 198.18.0.1"
    )
    net.up("server").works(moved)
    net.home.run("getent hosts other.example.test")
    askers = {line.split()[-1] for line in names.out.splitlines() if "other" in line}
    assert askers - {SERVER} == {moved}


FIREWALLS = {
    "Docker's": "iptables-nft -P FORWARD DROP",
    "the older iptables": "iptables-legacy -A FORWARD -j REJECT",
    "nftables": "nft 'add table inet own; add chain inet own c"
    " { type filter hook forward priority 0; }; add chain inet own end;"
    " add rule inet own end counter reject; add rule inet own c jump end'",
}


def test_other_firewalls_let_it_through_even_those_that_come_later(net):
    for site in net.home, net.server:
        site.run(f"{FORWARD}; {'; '.join(FIREWALLS.values())}")
    before = net.states()
    net.write().start()
    assert net.ask(net.pc, WEB) == SERVER and "ofc exit" in net.server.run("iptables-nft-save")
    later = "; ".join(command for command in FIREWALLS.values() if "legacy" not in command)
    for site in net.home, net.server:
        site.run("nft flush ruleset; ip rule delete priority 31752 2> /dev/null || true")
    wait_for(lambda: net.ask(net.pc, WEB) == SERVER)
    for site in net.home, net.server:
        site.run(later)
    wait_for(lambda: net.ask(net.pc, WEB) == SERVER)
    net.server.run(f"iptables-nft -A FORWARD -d {WEB} -j REJECT")  # which is to come first
    wait_for(lambda: net.ask(net.pc, WEB) == "refused")
    net.server.run(f"iptables-nft -D FORWARD -d {WEB} -j REJECT")
    net.stop("home", "server")
    assert net.states() == before


def test_a_reload_turns_it_on_and_off_over_tcp_and_containers_follow(net, spaces):
    net.join(net.home, box := spaces.add(), "box", "172.17.0", "fd17:0:0")
    net.mirror(box), net.mirror(net.printer)
    net.home.run(
        f"{FORWARD}; {STRICT}; iptables -t nat -A PREROUTING -d {HOME} -p tcp --dport 80"
        " -j DNAT --to 172.17.0.2"
    )
    net.core.run(f"iptables -A FORWARD -p udp -j DROP; ip route add 192.168.7.0/24 via {SERVER}")
    net.server.run(FORWARD), net.mirror(net.pc)
    before = net.states()
    net.write(server='tcp_port = 443\nsubnets = ["192.0.2.0/24"]').edit("via =", "# via =")
    net.up("server", "home").works(HOME)
    caller = chat(net, net.web, HOME)
    net.edit("# via =", "via ="), net.ofc("server", "reload").finish()
    net.works()
    assert caller("older") and net.ask(net.web, HOME) == WEB
    assert [net.ask(box, WEB), net.ask(net.pc, PRINTER)] == [SERVER, "192.168.7.2"]
    assert net.ask(box, PRINTER) == net.ask(net.web, "192.168.7.2") == "silence"
    net.stop("server"), net.up("server").works()  # a new connection goes round the tunnel too
    net.edit("via =", "# via ="), net.ofc("server", "reload").finish()
    net.works(HOME).stop("home", "server")
    assert net.states() == before


def test_a_missing_program_or_right_gets_one_line(net):
    net.write()
    without = {
        "install the package nftables": "mount --bind /dev/null /usr/sbin/nft; exec",
        "needs CAP_NET_RAW": "exec setpriv --bounding-set=-net_raw",
    }
    for words, command in without.items():
        within = *net.home.within, "sh", "-c", f'{command} "$@"', "sh"
        net.hosts.up("home", within=within).fails(1, words)
    command = 'mount -o bind,ro /proc/sys /proc/sys; exec "$@"'
    server = net.hosts.up("server", within=(*net.server.within, "sh", "-c", command, "sh"))
    server.says("run: sysctl -w net.ipv4.ip_forward=1"), net.server.run(FORWARD)
    net.up("home").works()
