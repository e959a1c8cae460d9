"""On a host with `via`, the daemon's sockets have a mark by which they go round the tunnel."""

import logging
import socket

from protocol.network.exits import OUTSIDE

log = logging.getLogger("ofc")


def mark(sock: socket.socket) -> bool:
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, OUTSIDE)
    except (OSError, AttributeError):
        return False
    return True


def mark_or_warn(sock: socket.socket) -> None:
    if not mark(sock):
        log.warning("the daemon cannot go round the tunnel; for `via`, give it CAP_NET_RAW")
