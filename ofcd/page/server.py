"""Answering browsers. They read what was sampled, so forwarding pays once for all of them."""

import base64
import hashlib
import re
import secrets
from functools import cache
from pathlib import Path
from typing import NoReturn

import msgspec
import trio

from ofcd.forwarder import Forwarder
from ofcd.page.history import FLOWS, History
from ofcd.routing.router import Router
from protocol.io.metrics import FORBIDDEN, Request, Response
from protocol.wire.messages import AccessStatus, FlowStatus, LinkStatus, ReachStatus

DATA_TYPE = "application/vnd.ofc+json"
SAMPLE_GAP = 1.0  # seconds
MAX_DRAWN = 80  # links on the map


@cache
def _page() -> Response:
    folder = Path(__file__).parent
    page, policy = (
        (folder / "page.html").read_text("utf-8"),
        "default-src 'none'; connect-src 'self'",
    )
    for kind, name in ("style", "page.css"), ("script", "page.js"):
        text = (folder / name).read_text("utf-8")
        page = page.replace(f"<{kind}></{kind}>", f"<{kind}>{text}</{kind}>")
        digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
        policy += f"; {kind}-src 'sha256-{digest}'"
    policy += "; img-src data:; frame-ancestors 'none'"
    return _response(
        200, "text/html; charset=utf-8", page.encode(), ("Content-Security-Policy", policy)
    )


def _response(status: int, kind: str, body: bytes, *more: tuple[str, str]) -> Response:
    headers = [("Content-Type", kind), ("Cache-Control", "no-store"), ("Vary", "Accept")]
    return status, [*headers, ("X-Content-Type-Options", "nosniff"), *more], body


class Page:
    def __init__(self, node: str, router: Router, forwarder: Forwarder) -> None:
        self._node, self._router, self._forwarder = node, router, forwarder
        self._history, self._run = History(), secrets.token_hex(4)
        self._links: list[LinkStatus] = []
        self._access: list[AccessStatus] = []
        self._flows: list[FlowStatus] = []
        self._reach: list[ReachStatus] = []
        self._map: tuple[int, list[tuple[str, str, bool | None]]] = -1, []

    async def sample(self) -> NoReturn:
        router = self._router
        while True:
            self._links, self._access, self._flows, self._reach = await self._forwarder.ask(
                lambda: (
                    router.links(),
                    router.access(),
                    router.busiest(FLOWS),
                    router.direct.status(),
                )
            )
            self._history.add(self._links, self._access, self._flows)
            await trio.sleep(SAMPLE_GAP)

    async def answer(self, request: Request) -> Response | None:
        path, _, query = request.target.partition("?")
        accepts = request.headers.get("accept", "").lower()
        if path != "/" or not ("text/html" in accepts or DATA_TYPE in accepts):
            return None
        if not request.is_own:
            return FORBIDDEN
        if DATA_TYPE not in accepts:
            return _page()
        if self._map[0] != self._history.count:
            self._map = self._history.count, await self._forwarder.ask(self._router.map)
        known = re.fullmatch(rf"run={self._run}&since=([0-9]{{1,12}})", query)
        data = {
            **{"node": self._node, "run": self._run, "links": self._links, "flows": self._flows},
            **{"map": self._map[1][:MAX_DRAWN], "undrawn": max(len(self._map[1]) - MAX_DRAWN, 0)},
            "access": self._access,
            "reach": self._reach,
            "moments": self._history.since(int(known[1]) if known else 0),
        }
        return _response(200, DATA_TYPE, msgspec.json.encode(data))
