"""The daemon reads what strangers send, so it gives up the privileges that it has no use for."""

import ctypes
import sys

# To use its files as root does, to leave a file that it replaces with its owner, to listen below
# port 1024, to mark its sockets for `via`, and before Linux 5.7 to use a %device.
_CHOWN, _DAC_OVERRIDE, _DAC_READ_SEARCH, _NET_BIND_SERVICE, _NET_RAW = 0, 1, 2, 10, 13
KEPT = sum(1 << n for n in (_CHOWN, _DAC_OVERRIDE, _DAC_READ_SEARCH, _NET_BIND_SERVICE, _NET_RAW))
_VERSION, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 0x20080522, 24, 38


def drop_capabilities() -> None:
    """Call before any thread starts, since each thread has its own."""
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)

    def prctl(option: int, value: int) -> None:
        libc.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))

    prctl(_PR_SET_NO_NEW_PRIVS, 1)  # so that running a program cannot win any back
    for capability in range(64):
        if not KEPT >> capability & 1:
            prctl(_PR_CAPBSET_DROP, capability)  # only root may, and only root needs to
    # The effective, permitted and inheritable sets: their low words, and then their high ones.
    header, sets = (ctypes.c_uint32 * 2)(_VERSION, 0), (ctypes.c_uint32 * 6)()
    if libc.capget(header, sets) == 0:
        sets[:] = [*(word & KEPT for word in sets[:3]), 0, 0, 0]
        libc.capset(header, sets)
