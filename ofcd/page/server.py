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
from protocol.wire.messages import Status

DATA_TYPE = "application/vnd.ofc+json"
SAMPLE_GAP = 1.0  # seconds
MAX_DRAWN = 80  # links on the map
_SHOWN = "node", "links", "use", "flows", "inbound", "access", "reach"  # of the status


@cache
def _page() -> Response:
    folder = Path(__file__).parent
    page = (folder / "page.html").read_text("utf-8")
    policy = "default-src 'none'; connect-src 'self'"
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
        self._router, self._forwarder = router, forwarder
        self._history, self._run = History(), secrets.token_hex(4)
        self._status = Status(node, [], [], {})
        self._map: tuple[int, list[tuple[str, str, bool | None]]] = -1, []

    async def sample(self) -> NoReturn:
        clock = trio.lowlevel.current_clock().current_time
        while True:
            self._status = await self._forwarder.ask(lambda: self._router.status(clock(), FLOWS))
            self._history.add(self._status)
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
            **{key: getattr(self._status, key) for key in _SHOWN},
            **{"map": self._map[1][:MAX_DRAWN], "undrawn": max(len(self._map[1]) - MAX_DRAWN, 0)},
            "run": self._run,
            "moments": self._history.since(int(known[1]) if known else 0),
        }
        return _response(200, DATA_TYPE, msgspec.json.encode(data))
