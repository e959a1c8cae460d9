"""Ordinary programs for the soak, which would notice a byte that is lost, changed or doubled.

python talk.py serve PORT | stream|requests|datagrams HOST PORT | junk HOST PORT

A client runs until SIGTERM, and then prints its counts as JSON.
"""

import json
import os
import signal
import socket
import socketserver
import sys
import threading
from contextlib import suppress
from itertools import count, takewhile
from random import Random

PATIENCE = 300  # seconds: TCP backs off for up to two minutes after an outage
REQUEST_BYTES = 16


def until_stopped(gap):
    """The signal is waited for, since a handler could need a lock that it has interrupted."""
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
    return takewhile(lambda _: not signal.sigtimedwait([signal.SIGTERM], gap), count())


def serve(port):
    """Echo both TCP and UDP, and print each request."""

    class Echo(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError):
                data = self.request.recv(REQUEST_BYTES, socket.MSG_WAITALL)  # it may come in parts
                if data.startswith(b"request ") and len(data) == REQUEST_BYTES:
                    os.write(1, data)  # in one call, as the other threads print too
                while data:
                    self.request.sendall(data)
                    data = self.request.recv(1 << 16)

    tcp = socketserver.ThreadingTCPServer(("", port), Echo)
    threading.Thread(target=tcp.serve_forever, daemon=True).start()
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("", port)), print("ready", flush=True)
    while True:
        udp.sendto(*udp.recvfrom(2000))


def stream(*address):
    """One connection, which must bring back just what it was given."""
    sock, random, size = socket.create_connection(address, PATIENCE), Random(0), 0
    echoes = sock.makefile("rb")
    for _ in until_stopped(0.2):
        sock.sendall(data := random.randbytes(random.randint(1, 20_000)))
        assert echoes.read(len(data)) == data
        size += len(data)
    sock.shutdown(socket.SHUT_WR)
    assert not echoes.read()
    return {"bytes": size}


def requests(*address):
    """Each on a connection of its own, which an outage may refuse."""
    answered, number = [], -1
    for number in until_stopped(0.5):
        with suppress(OSError), socket.create_connection(address, PATIENCE) as sock:
            sock.sendall(request := b"request %07d\n" % number)
            answered += [number] * (sock.makefile("rb").readline() == request)
    return {"sent": number + 1, "answered": answered}


def datagrams(*address):
    sock, heard, number = socket.socket(type=socket.SOCK_DGRAM), [], -1
    sock.setblocking(False)
    for number in until_stopped(0.02):
        with suppress(OSError):
            sock.sendto(number.to_bytes(8) * 20, address)
            while data := sock.recv(2000):
                assert data == data[:8] * 20
                heard.append(int.from_bytes(data[:8]))
    return {
        "sent": number + 1,
        "lost": number + 1 - len({*heard}),
        "doubled": len(heard) - len({*heard}),
    }


def junk(*address):
    """With the first bytes and the sizes that real datagrams have."""
    sock, random, number = socket.socket(type=socket.SOCK_DGRAM), Random(0), -1
    for number in until_stopped(0.05):  # noqa: B007
        first = random.choice([0x10, 0x14, 0x17, 0x20, 0x21, 0x22, 0x24, 0x30, 0x40])
        size = random.choice([1, 20, 63, 124, 499, 500, 524, 1024])
        sock.sendto(bytes([first]) + random.randbytes(size - 1), address)
    return {"sent": number + 1}


if __name__ == "__main__":
    name, *host, port = sys.argv[1:]
    clients = serve, stream, requests, datagrams, junk
    print(json.dumps({each.__name__: each for each in clients}[name](*host, int(port))))
