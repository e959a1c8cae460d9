"""The environment variables. docs/commands.md lists them."""

import os

from protocol.errors import error_context
from protocol.units import DEFAULT_PORT, Address, parse_address, parse_integer

DEFAULT_BUFFER = 8 << 20


def daemon_address(given: str | None) -> Address:
    with error_context("--daemon" if given else "OFC_DAEMON"):
        return parse_address(given or os.environ.get("OFC_DAEMON") or DEFAULT_PORT)


def socket_buffer_bytes() -> int:
    with error_context("OFC_SOCKET_BUFFER"):
        return parse_integer(
            os.environ.get("OFC_SOCKET_BUFFER") or DEFAULT_BUFFER, 1 << 14, 1 << 30
        )


def offload_allowed() -> bool:
    return os.environ.get("OFC_OFFLOAD") != "0"
