"""The kernel's word that something in the host's network has changed."""

import errno
import socket

import trio

# Netlink's protocols, each with its groups: devices, and both families' addresses, routes, rules
# and settings; and nftables.
ROUTING = 0, sum(1 << n - 1 for n in (1, 5, 7, 8, 9, 11, 19, 24, 25))
FIREWALL = 12, 1 << 6


class Changes:
    def __init__(self) -> None:
        self._sockets: dict[tuple[int, int], socket.socket] = {}

    def watch(self, subject: tuple[int, int]) -> None:
        if subject not in self._sockets:
            protocol, groups = subject
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            self._sockets[subject] = socket.socket(socket.AF_NETLINK, kind, protocol)
            self._sockets[subject].bind((0, groups))

    def forget(self) -> None:
        for sock in self._sockets.values():
            while _read(sock):
                pass

    async def wait(self) -> None:
        """For one that has not been forgotten."""

        async def wait_at(sock: socket.socket) -> None:
            await trio.lowlevel.wait_readable(sock)
            nursery.cancel_scope.cancel()

        async with trio.open_nursery() as nursery:
            for sock in self._sockets.values():
                nursery.start_soon(wait_at, sock)

    def close(self) -> None:
        for sock in self._sockets.values():
            sock.close()


def _read(sock: socket.socket) -> bool:
    try:
        sock.recv(1)
    except OSError as error:
        return error.errno == errno.ENOBUFS  # which says only that many came
    return True
