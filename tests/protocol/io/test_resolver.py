import math
import socket

import pytest
import trio

from protocol.errors import OfcError
from protocol.io import resolver


class Resolver(trio.abc.HostnameResolver):
    host, lookups, delay = None, 0, 0

    async def getaddrinfo(self, host, port, *_, **__):
        self.lookups += 1
        await trio.sleep(self.delay)
        if self.host is None:
            raise socket.gaierror
        return [(socket.AF_INET, socket.SOCK_DGRAM, 0, "", (self.host, port))]

    async def getnameinfo(self, *_):
        raise NotImplementedError


async def test_a_name_that_appears_fails_and_moves(autojump_clock, nursery):
    dns, seen, answering = Resolver(), [], False
    trio.socket.set_custom_hostname_resolver(dns)
    nursery.start_soon(resolver.follow, ("peer.test", 1), lambda now: answering, seen.append)
    for dns.host in None, "127.0.0.2", None, "127.0.0.3":
        await trio.sleep(2.1)
        assert seen[-1] == ([(dns.host, 1)] if dns.host else [])
    answering, dns.lookups = True, 0
    await trio.sleep(100)
    assert dns.lookups == 5


async def test_a_look_up_outlasts_one_mute_nameserver(autojump_clock):
    trio.socket.set_custom_hostname_resolver(dns := Resolver())
    dns.host, dns.delay = "127.0.0.2", 5.1
    assert await resolver.wait_for_name(("peer.test", 1), timeout=2) == [("127.0.0.2", 1)]
    dns.host, dns.delay = None, 0
    with pytest.raises(OfcError, match=r"cannot look up peer\.test"):
        await resolver.wait_for_name(("peer.test", 1), timeout=2)


async def test_a_listener_waits_for_its_name(autojump_clock, nursery):
    async def appear():
        await trio.sleep(1000)
        dns.host = "127.0.0.2"

    trio.socket.set_custom_hostname_resolver(dns := Resolver())
    nursery.start_soon(appear)
    [sock] = await resolver.listen(("own.test", 0), socket.SOCK_DGRAM, math.inf)
    with sock:
        assert sock.getsockname()[0] == "127.0.0.2"
