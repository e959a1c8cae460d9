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


class Call:
    def __init__(self, hosts, caller, listener, address, seconds, port=5060):
        """`address` is where the caller sends, if not straight to the listener's `port`."""
        python = "nice", "-n", NICE, sys.executable, "-c"  # a telephone has a CPU of its own
        self._listener = hosts.start(*python, _LISTENER, port, within=listener.within)
        self._caller = hosts.start(*python, _CALLER, *address, seconds, within=caller.within)

    def delays(self, start, end):
        """Of each datagram sent between these times, by when it was sent. None if it was lost."""
        heard = dict(map(float, line.split()) for line in self._listener.out.splitlines())
        sent = (time for time in map(float, self._caller.out.split()) if start <= time < end)
        return {time: heard[time] - time if time in heard else None for time in sent}


def quality(delays, base):
    """The share that was lost, and the 95th percentile of the delay beyond `base`."""
    heard = [delay for delay in delays if delay is not None]
    return 1 - len(heard) / len(delays), percentile(heard, 0.95) - base
