"""Between the router and the disk: it gives the one the node's edition, and the other the news."""

import logging
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NoReturn

import trio

from ofcd.forwarder import Forwarder
from ofcd.membership.changes import parting, warn_admin, warn_node
from ofcd.membership.membership import Membership
from ofcd.routing.tables import Settings
from ofcd.steward.ledger import Ledger
from protocol import DISTRIBUTION
from protocol.errors import BadInput, OfcError, some_of, warn
from protocol.io.config import read_config
from protocol.io.folder import Folder
from protocol.io.reloads import ask_to_check, ask_to_reload
from protocol.membership.edition import Edition
from protocol.membership.token import is_genuine
from protocol.wire.membership import Claim, Stamp, Standing

log = logging.getLogger("ofc")

HANDOVER = 3.0  # seconds that neighbours get to fetch a file, before it ends their link
RETRY = 2.0  # seconds, after a fault that may pass, such as a full disk
MAX_CLAIMS = 64  # that wait to be judged


class Steward:
    def __init__(
        self, path: Path, settings: Settings, membership: Membership, forwarder: Forwarder
    ) -> None:
        self._folder, self._settings, self._forwarder = Folder(path), settings, forwarder
        self._name, self._gossip, self._post = membership.name, membership.gossip, membership.post
        self._ledger, self._started_as = Ledger(self._folder), settings.network.nodes[self._name]
        self._release = ""
        with suppress(PackageNotFoundError):
            self._release = version(DISTRIBUTION)
        self._tried: Edition | None = None  # and not to be tried again until the next reload
        self._forks: set[Edition] = set()
        self._claims: dict[Claim, int] = {}  # with the hub that each has come from
        self._lag, self._notes = "", list[str]()
        self._work, self._turn = trio.Event(), trio.Lock()
        soon = trio.lowlevel.current_trio_token().run_sync_soon
        self._gossip.on_edition = partial(soon, self._wake)
        self._gossip.on_fork = lambda other: soon(self._on_fork, other)
        membership.on_claim = lambda claim, hub: soon(self._on_claim, claim, hub)

    def _wake(self) -> None:
        self._work.set()

    def _on_fork(self, other: Edition) -> None:
        self._forks.add(other)
        self._wake()

    def _on_claim(self, claim: Claim, hub: int) -> None:
        is_invited = claim.invitation in self._settings.network.by_invitation
        if is_invited and len(self._claims) < MAX_CLAIMS and is_genuine(claim):
            self._claims[claim] = hub
            self._wake()

    async def run(self) -> NoReturn:
        await self.on_reload(self._settings)
        while True:
            self._work, began = trio.Event(), trio.current_time()
            await self._take()
            while self._forks:
                await self._show_fork(self._forks.pop())
            for claim in [*self._claims]:
                await self._answer(claim)
            self._tell()
            # Reading a large file in vain, again and again, must not take much of the CPU.
            with trio.move_on_after(RETRY + 10 * (trio.current_time() - began)):
                await self._work.wait()

    async def _answer(self, claim: Claim) -> None:
        from ofcd.steward.admissions import decide  # not above: few daemons ever edit a file

        verdict = await decide(claim, self._folder, self._name, self._settings.network)
        hub = self._claims.pop(claim)
        self._forwarder.call(partial(self._post.send, verdict, hub, trio.current_time()))

    def _tell(self) -> None:
        """Give the router what it is to say of this node."""
        edition, notes = self._ledger.in_force, [self._lag, *self._notes]
        if edition:
            notes += [self._folder.fork()] * bool(self._ledger.admin)
            notes += [f"a hand edit is kept as {e.name}" for e in self._folder.kept_edits()[-1:]]
        self._gossip.own = Standing(
            in_force=edition.stamp if edition else Stamp(),
            is_admin=bool(self._ledger.admin),
            is_edited=bool(edition and edition.text != self._settings.text),
            release=self._release,
            note="; ".join(filter(None, notes)),
        )

    async def on_reload(self, settings: Settings) -> list[str]:
        """Call before the router gets the settings. Returns warnings, and raises to refuse them."""
        ledger, new = self._ledger, settings.network
        async with self._turn:
            old, before = self._settings, ledger.in_force
            try:
                faults = await trio.to_thread.run_sync(
                    ledger.enter, old, settings, self._gossip.held
                )
            finally:
                self._tried = None
                self._wake()
            self._settings, self._notes = settings, faults + warn_node(self._started_as, new)
            edition, warnings = ledger.in_force, [*self._notes]
            self._lag = self._lag if edition == before else ""
            self._tell()
            if edition and edition != before:
                log.info("the network file is version %d", edition.version)
                await self._forwarder.ask(partial(self._pass_on, edition, trio.current_time()))
                warnings += await self._hand_over(edition, parting(self._name, old.network, new))
            if ledger.admin:
                warnings += [*warn_admin(self._name, old.network, new), self._folder.fork()]
            elif self._gossip.own.is_edited:
                warnings.append("this edit is on this host only, until the admin's next one")
        warn(warnings := [*filter(None, warnings)])
        return warnings

    def _pass_on(self, edition: Edition, now: float) -> None:
        """Unless the router holds it already, or has meanwhile got a later one."""
        held = self._gossip.held
        if not (held and (held == edition or held.follows(edition))):
            self._gossip.hold(edition)
        self._gossip.tick(now)

    async def _hand_over(self, edition: Edition, names: list[str]) -> list[str]:
        lacking = partial(self._gossip.lacking, edition.stamp, names)
        with trio.move_on_after(HANDOVER):
            while await self._forwarder.ask(lacking):
                await trio.sleep(0.02)
        late = await self._forwarder.ask(lacking)
        return [f"{some_of(late)} did not get the file before its link changed"] * bool(late)

    async def _take(self) -> None:
        edition = self._gossip.held
        if not (edition and edition != self._tried and edition.follows(self._ledger.in_force)):
            return
        lag, is_final = "", True
        try:
            async with self._folder.locked():
                await self._install(edition)
        except (OfcError, OSError) as error:
            lag = f"it cannot take version {edition.version}: {error}"
            is_final = isinstance(error, BadInput)
        if lag and lag != self._lag:
            log.warning("%s runs on with its old file, as %s", self._name, lag)
        self._lag, self._tried = lag, edition if is_final else None

    async def _install(self, edition: Edition) -> None:
        folder, last = self._folder, self._ledger.in_force
        stored = folder.read_edition(edition.lineage.keys)
        if not edition.follows(stored):  # another node runs from this folder, and has taken it
            await ask_to_reload(folder.path, self._name)
            return
        may_name = self._settings.files.__contains__
        read = partial(read_config, folder.path, text=edition.text, may_name=may_name)
        if self._name not in (await trio.to_thread.run_sync(read)).network.nodes:
            raise BadInput("that one removes it from the network")
        await ask_to_check(folder.path, self._name, edition.text)
        older = [each for each in (stored, last) if each]
        if self._ledger.admin:  # what it has signed may be an edit that nobody else has
            older = [each for each in older if each.stamp in edition.ancestors]
        if kept := folder.keep_edit([each.text for each in (edition, *older)], edition.version):
            log.warning("%s was not the admin's file; it is kept as %s", folder.path, kept)
        folder.replace(edition.text)
        await ask_to_reload(folder.path, self._name)
        if self._ledger.admin and not (last and last.text == edition.text):
            self._notes.append(
                f"version {edition.version} was not signed from this folder; either the folder was"
                " put back from a backup, or a second host has admin.secret"
            )
            warn(self._notes[-1:])

    async def _show_fork(self, other: Edition) -> None:
        text = self._settings.text
        try:
            async with self._turn:
                is_alike = self._ledger.admin and self._ledger.on_fork(other, text)
            if is_alike:
                await ask_to_reload(self._folder.path, self._name)
            elif other.text != text:
                warn([self._folder.fork() or "the admin has signed two files; see `ofc nodes`"])
        except (OfcError, OSError) as error:
            warn([f"the network has another file than this host's: {error}"])
