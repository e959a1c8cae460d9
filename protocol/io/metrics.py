"""The Prometheus endpoint.

It serves a few connections at a time and makes one answer at a time, with a rest after each. So no
scraper, however idle or eager, takes the descriptors or the CPU that packets need.
"""

import math
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple, NoReturn

import h11
import trio
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from protocol.errors import OfcError
from protocol.io import resolver
from protocol.units import Address, ip_version

Collect = Callable[[], Awaitable[Iterable[Metric]]]
Response = tuple[int, list[tuple[str, str]], bytes]


class Request(NamedTuple):
    target: str
    headers: dict[str, str]
    is_own: bool  # it calls this host by one of its own names


Page = Callable[[Request], Awaitable[Response | None]]  # None leaves the answer to the metrics

# A web site can point its own name at this address, and so have its visitors' browsers read it.
FORBIDDEN: Response = (
    403,
    [("Content-Type", "text/plain")],
    b"in a browser, open this by the host's own address\n",
)
_BROWSER_HEADERS = {"accept-language", "origin", "referer", "sec-fetch-site"}
MAX_CONNECTIONS = 16  # one more closes the oldest
COLLECT_TIMEOUT, CONNECTION_TIMEOUT, REST = 5.0, 15.0, 0.02  # seconds


def family(
    name: str, text: str, labels: list[str], samples: Iterable[tuple[Iterable[str], float | None]]
) -> Metric:
    """A counter if the name ends in `_total`, otherwise a gauge."""
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    metric = kind(name, text, labels=labels)
    for values, value in samples:
        if value is not None:
            metric.add_metric(list(values), value)
    return metric


def _is_browser(headers: dict[str, str]) -> bool:
    """A site's script can change the User-Agent and Accept-Language, but cannot leave them out."""
    if "mozilla/" in headers.get("user-agent", "").lower():
        return True
    # Node's fetch has an Accept-Language too. No browser sends one of these without the other.
    is_node = "sec-fetch-mode" in headers and "sec-fetch-site" not in headers
    return not is_node and not _BROWSER_HEADERS.isdisjoint(headers)


class _Server(Collector):
    def __init__(self, collect: Collect, page: Page | None, names: Iterable[str]) -> None:
        own = *names, "localhost", "::1", socket.gethostname().lower()
        self._page, self._names = page, {name.rstrip(".") for name in own}
        self._collect, self._metrics = collect, list[Metric]()
        self._connections: dict[trio.CancelScope, None] = {}  # oldest first
        self._turn, self._rested = trio.Lock(), -math.inf
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        self._application = make_wsgi_app(registry)

    def collect(self) -> Iterable[Metric]:
        return self._metrics

    async def run(self, address: Address, sockets: list[socket.socket]) -> None:
        async with trio.open_nursery() as nursery:
            for sock in sockets or await resolver.listen(address, socket.SOCK_STREAM, math.inf):
                nursery.start_soon(self._accept, sock, nursery)

    async def _accept(self, sock: socket.socket, nursery: trio.Nursery) -> NoReturn:
        async with trio.SocketListener(trio.socket.from_stdlib_socket(sock)) as listener:
            while True:
                try:
                    nursery.start_soon(self._serve, await listener.accept())
                except OSError:  # out of descriptors
                    await trio.sleep(0.1)

    async def _serve(self, stream: trio.SocketStream) -> None:
        if len(self._connections) >= MAX_CONNECTIONS:
            del self._connections[oldest := next(iter(self._connections))]
            oldest.cancel()
        http, scope = h11.Connection(h11.SERVER), trio.move_on_after(CONNECTION_TIMEOUT)
        self._connections[scope] = None
        with stream.socket, scope, suppress(trio.BrokenResourceError, h11.ProtocolError):
            while (request := http.next_event()) is h11.NEED_DATA:
                http.receive_data(await stream.receive_some())
            if isinstance(request, h11.Request):
                status, headers, body = await self._answer(request, stream.socket.getsockname()[0])
                headers = [(key, value) for key, value in headers if key]
                headers += [("Content-Length", str(len(body))), ("Connection", "close")]
                head = http.send(h11.Response(status_code=status, headers=headers))
                await stream.send_all(head + (b"" if request.method == b"HEAD" else body))
        self._connections.pop(scope, None)

    def _is_own(self, header: str, local_host: str) -> bool:
        found = re.fullmatch(r"(?:\[(.+)\]|([^:]+))(:[0-9]+)?", header)
        host = (found[1] or found[2]).lower().rstrip(".") if found else ""
        is_loopback = re.fullmatch(r"127(\.[0-9]{1,3}){3}", host)
        return bool(is_loopback) or host in {*self._names, local_host.removeprefix("::ffff:")}

    async def _answer(self, request: h11.Request, local_host: str) -> Response:
        headers = {key.decode(): value.decode("latin-1") for key, value in request.headers}
        is_own = self._is_own(headers.get("host", ""), local_host)
        if _is_browser(headers) and not is_own:  # a scraper may use any name
            return FORBIDDEN
        with trio.move_on_after(COLLECT_TIMEOUT):
            async with self._turn:
                await trio.sleep_until(self._rested)
                response = None
                if self._page and request.method in (b"GET", b"HEAD"):
                    target = request.target.decode("latin-1")
                    response = await self._page(Request(target, headers, is_own))
                if response is None:
                    self._metrics = list(await self._collect())
                    response = self._render(request)
                self._rested = trio.current_time() + REST
                return response
        return 503, [("Content-Type", "text/plain")], b"the program is not responding\n"

    def _render(self, request: h11.Request) -> Response:
        path, _, query = request.target.decode("latin-1").partition("?")
        environ = {"REQUEST_METHOD": request.method.decode(), "PATH_INFO": path}
        for key, value in request.headers:
            environ["HTTP_" + key.decode().upper().replace("-", "_")] = value.decode("latin-1")
        head: list[Any] = []
        body = self._application(environ | {"QUERY_STRING": query}, lambda *got: head.extend(got))
        return int(head[0].split()[0]), head[1], b"".join(body)


@asynccontextmanager
async def serve_metrics(
    address: Address | None, collect: Collect, page: Page | None = None, names: Iterable[str] = ()
) -> AsyncIterator[None]:
    """Each scrape awaits `collect`. A name or an address that is not there yet is waited for.

    A browser may call the host by these `names`, beside the one in `address`.

    A snapshot from the last interval would not do. Prometheus dates a counter by the scrape, so
    its rate would be out by an interval's packets whenever the two clocks slip past each other.
    """
    try:
        known = [address] if address and ip_version(address[0]) else []
        sockets = resolver.bind_all(known, socket.SOCK_STREAM)
    except OfcError as error:
        raise OfcError(f"{error}; choose another address with --metrics") from None
    async with trio.open_nursery() as nursery:
        if address:
            nursery.start_soon(_Server(collect, page, [address[0], *names]).run, address, sockets)
        yield
        nursery.cancel_scope.cancel()
