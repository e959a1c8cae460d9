"""A telephone call: 50 stamped datagrams a second. All namespaces share the monotonic clock."""

import sys

from benchmarks.rig import percentile
from protocol.io.priority import NICE

GAP = 0.02

_CALLER = f"""
import socket, sys, time
sock, began = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
for number in range(int(float(sys.argv[3]) / {GAP})):
    time.sleep(max(began + number * {GAP} - time.monotonic(), 0))
    print(sent := time.monotonic(), flush=True)
    sock.sendto(str(sent).encode().ljust(160), (sys.argv[1], int(sys.argv[2])))
"""
_LISTENER = """
import socket, sys, time
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("", int(sys.argv[1])))
while True:
    print(float(sock.recv(200)), time.monotonic(), flush=True)
"""
# The end that is given no host waits to be called. Each prints what it sends and what it hears.
_TALKER = f"""
import select, socket, sys, time
sock = socket.socket(type=socket.SOCK_DGRAM)
sock.bind(("", 5060)), print(flush=True)
sock.connect((sys.argv[2], 5060) if sys.argv[2:] else sock.recvfrom(200)[1])
began = time.monotonic()
for number in range(int(float(sys.argv[1]) / {GAP})):
    try:
        while select.select([sock], [], [], max(began + number * {GAP} - time.monotonic(), 0))[0]:
            print(float(sock.recv(200)), time.monotonic(), flush=True)
        print(sent := time.monotonic(), flush=True)
        sock.send(str(sent).encode().ljust(160))
    except OSError:
        pass
"""
_PYTHON = "nice", "-n", NICE, sys.executable, "-c"  # a telephone has a CPU of its own


def _delays(sender, receiver, start, end):
    """Of each datagram sent between these times, by when it was sent. None if it was lost."""
    heard = dict(map(float, line.split()) for line in receiver.out.splitlines() if " " in line)
    sent = (float(line) for line in sender.out.splitlines() if line and " " not in line)
    return {at: heard[at] - at if at in heard else None for at in sent if start <= at < end}


class Conversation:
    """A call both ways, which passes a NAT in front of its caller."""

    def __init__(self, hosts, caller, called, address, seconds):
        self._called = hosts.start(*_PYTHON, _TALKER, seconds, within=called.within).says("\n")
        self._caller = hosts.start(*_PYTHON, _TALKER, seconds, address, within=caller.within)

    def delays(self, start, end):
        ends = self._caller, self._called
        return [_delays(*way, start, end) for way in (ends, ends[::-1])]


class Call:
    def __init__(self, hosts, caller, listener, address, seconds, port=5060):
        """`address` is where the caller sends, if not straight to the listener's `port`."""
        self._listener = hosts.start(*_PYTHON, _LISTENER, port, within=listener.within)
        self._caller = hosts.start(*_PYTHON, _CALLER, *address, seconds, within=caller.within)

    def delays(self, start, end):
        return _delays(self._caller, self._listener, start, end)


def quality(delays, base):
    """The share that was lost, and the 95th percentile of the delay beyond `base`."""
    heard = [delay for delay in delays if delay is not None]
    return 1 - len(heard) / len(delays), percentile(heard, 0.95) - base
