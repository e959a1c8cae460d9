"""The daemon's shell for a file that has an `admin_key`: it signs, takes and stores the editions.

Every change goes the same way, whether it is an edit, a command, a join or an edition from a
neighbour. The file is replaced, and the node reloads. The reload then finds which edition that text
is, and on the admin's host signs a new one if it is none. So a kill at any moment leaves a file
that the next start treats as that reload would have.
"""

import logging
import time
from contextlib import suppress
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import NoReturn

import trio

from ofcd.forwarder import Forwarder
from ofcd.membership.changes import edition_for, parting, warn_admin, warn_node
from ofcd.membership.membership import Membership
from ofcd.routing.tables import Settings
from protocol import DISTRIBUTION
from protocol.errors import BadInput, OfcError, some_of, warn
from protocol.io.config import read_config
from protocol.io.folder import Folder
from protocol.io.reloads import ask_to_check, ask_to_reload
from protocol.membership.admin import Admin
from protocol.membership.edition import Edition
from protocol.membership.invitations import admit, judge
from protocol.membership.token import is_genuine
from protocol.wire.membership import Claim, Outcome, Stamp, Standing, Verdict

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
        self._started_as, self._release = settings.network.nodes[self._name], ""
        with suppress(PackageNotFoundError):
            self._release = version(DISTRIBUTION)
        self._admin: Admin | None = None
        self._in_force: Edition | None = None  # or the last that was, before a hand edit
        self._refused: Edition | None = None  # until the next reload
        self._forks: dict[Edition, bool] = {}  # and whether the admin has been shown each
        self._claims: dict[Claim, int] = {}  # with the hub that each has come from
        self._lag, self._notes = "", list[str]()
        self._work, self._turn = trio.Event(), trio.Lock()
        soon = trio.lowlevel.current_trio_token().run_sync_soon
        self._gossip.on_edition = partial(soon, self._wake)
        self._gossip.on_fork = lambda other: soon(self._on_fork, other)
        membership.on_claim = lambda claim, hub: soon(self._on_claim, claim, hub)

    def _wake(self) -> None:
        self._work.set()

    async def run(self) -> NoReturn:
        await self.on_reload(self._settings)
        while True:
            self._work, began = trio.Event(), trio.current_time()
            await self._take()
            await self._show_forks()
            for claim in [*self._claims]:
                verdict, hub = await self._judge(claim), self._claims.pop(claim)
                self._forwarder.call(partial(self._post.send, verdict, hub, trio.current_time()))
            self._tell()
            # Reading a large file in vain, again and again, must not take much of the CPU.
            with trio.move_on_after(RETRY + 10 * (trio.current_time() - began)):
                await self._work.wait()

    def _tell(self) -> None:
        """Give the router what it is to say of this node."""
        edition, kept = self._in_force, self._folder.kept_edits() if self._in_force else []
        notes = [self._lag, *self._notes, *(f"a hand edit is kept as {e.name}" for e in kept[-1:])]
        self._gossip.own = Standing(
            in_force=edition.stamp if edition else Stamp(),
            is_admin=bool(self._admin),
            is_edited=bool(edition and edition.text != self._settings.text),
            release=self._release,
            note="; ".join(filter(None, notes)),
        )

    # A start, or a reload

    async def on_reload(self, settings: Settings) -> list[str]:
        """Call before the router gets the settings. Returns warnings, and raises to refuse them."""
        async with self._turn:
            old, new, before = self._settings.network, settings.network, self._in_force
            self._wake()
            faults = await trio.to_thread.run_sync(self._find_edition, settings)
            self._settings, self._refused = settings, None
            warnings = self._notes = faults + warn_node(self._started_as, new)
            if (edition := self._in_force) and edition != before:
                log.info("the network file is version %d", edition.version)
                self._lag, held = "", self._gossip.held
                if not (held and (held == edition or (held.follows(edition) and not self._admin))):
                    await self._forwarder.ask(partial(self._gossip.hold, edition))
                self._tell()
                self._forwarder.call(partial(self._gossip.tick, trio.current_time()))
                warnings = warnings + await self._hand_over(edition, parting(self._name, old, new))
                warnings += warn_admin(self._name, old, new) if self._admin else []
            elif edition and edition.text != settings.text and not faults:
                warnings = [*warnings, "this edit is on this host only, until the admin's next one"]
            self._tell()
            self._wake()
        warn(warnings)
        return warnings

    def _find_edition(self, settings: Settings) -> list[str]:
        """Sets the admin, and the edition in force. Returns what is wrong, if anything."""
        folder, key, faults = self._folder, settings.network.admin_key, []
        self._admin = None
        if key is None:
            self._in_force = None
            return []
        try:
            self._admin = folder.read_admin(key)
        except BadInput as error:
            faults.append(f"no file is signed here: {error}")
        trusted = self._admin.lineage.keys if self._admin else [key]
        stored, held, last = folder.read_edition(trusted), self._gossip.held, self._in_force
        if stored and last and last.follows(stored) and not (held and held.text == settings.text):
            self._in_force = stored
            raise BadInput(
                f"the folder has been put back to version {stored.version}, but the network has"
                f" version {last.version}, which this node now takes again"
            )
        stored = stored or (last if last and last.lineage.key in trusted else None)
        held = held if held and key in held.lineage.keys else None
        is_settled = not folder.other.exists()
        forks = [
            e
            for e, shown in self._forks.items()
            if (shown and is_settled) or e.text == settings.text
        ]
        self._in_force = stored
        try:
            edition = edition_for(settings.text, stored, held, self._admin, forks)
            if edition and (edition != stored or not folder.signed.exists()):
                folder.write_beside(folder.signed, edition.data)
            self._in_force = edition
            if self._admin:
                folder.check_unforked()
        except OfcError as error:
            faults.append(f"{'changes do not spread: ' * bool(self._admin)}{error}")
        return faults

    async def _hand_over(self, edition: Edition, names: list[str]) -> list[str]:
        def behind() -> list[str]:
            return self._gossip.lacking(edition.stamp, names)

        with trio.move_on_after(HANDOVER):
            while await self._forwarder.ask(behind):
                await trio.sleep(0.02)
        late = await self._forwarder.ask(behind)
        return [f"{some_of(late)} did not get the file before its link changed"] * bool(late)

    # An edition from another node

    async def _take(self) -> None:
        edition = self._gossip.held
        if not (edition and edition != self._refused and edition.follows(self._in_force)):
            return
        lag = ""
        try:
            async with self._folder.locked():
                await self._install(edition)
        except (OfcError, OSError) as error:
            self._refused = edition if isinstance(error, BadInput) else None
            lag = f"it cannot take version {edition.version}: {error}"
        if self._lag != lag and lag:
            log.warning("%s runs on with its old file, as %s", self._name, lag)
        self._lag = lag

    async def _install(self, edition: Edition) -> None:
        folder, settings, last = self._folder, self._settings, self._in_force
        stored = folder.read_edition(edition.lineage.keys)
        if not edition.follows(stored):  # another node runs from this folder, and has taken it
            await ask_to_reload(folder.path, self._name)
            self._refused = edition
            return
        read = partial(
            read_config, folder.path, text=edition.text, may_name=settings.files.__contains__
        )
        if self._name not in (await trio.to_thread.run_sync(read)).network.nodes:
            raise BadInput("that one removes it from the network")
        await ask_to_check(folder.path, self._name, edition.text)
        known = [each.text for each in (edition, stored, last) if each]
        if kept := folder.keep_edit(known, edition.version):
            log.warning("%s was not the admin's file; it is kept as %s", folder.path, kept)
        folder.replace(edition.text)
        await ask_to_reload(folder.path, self._name)
        if self._admin and not (last and last.text == edition.text):
            self._notes.append(
                f"version {edition.version} was not signed from this folder; either the folder was"
                " put back from a backup, or a second host has admin.secret"
            )
            warn(self._notes[-1:])

    def _on_fork(self, other: Edition) -> None:
        if self._admin:
            self._forks.setdefault(other, False)
            self._wake()
        elif other.text != self._settings.text:
            log.warning("the admin has signed two files; run `ofc nodes` on the admin's host")

    async def _show_forks(self) -> None:
        folder, edition, forks = self._folder, self._in_force, self._forks
        self._forks = {e: shown for e, shown in forks.items() if edition and not edition.follows(e)}
        with suppress(OfcError, OSError):
            if any(forks.values()) and not self._forks:
                folder.other.unlink(missing_ok=True)
            for other in [each for each, shown in self._forks.items() if not shown]:
                if other.text == self._settings.text:
                    await ask_to_reload(folder.path, self._name)
                    continue
                folder.write_beside(folder.other, other.text.encode())
                self._forks[other] = True
                try:
                    folder.check_unforked()
                except BadInput as error:
                    self._notes = [str(error)]
                    warn(self._notes)

    # A host that joins

    def _on_claim(self, claim: Claim, hub: int) -> None:
        is_invited = claim.invitation in self._settings.network.by_invitation
        if is_invited and len(self._claims) < MAX_CLAIMS and is_genuine(claim):
            self._claims[claim] = hub
            self._wake()

    async def _judge(self, claim: Claim) -> Verdict:
        folder, network = self._folder, self._settings.network
        try:
            if not self._admin:
                raise BadInput(f"{self._name} no longer has admin.secret")
            folder.check_unforked()
            async with folder.locked():
                config = await trio.to_thread.run_sync(read_config, folder.path, network)
                if not (node := config.network.by_invitation.get(claim.invitation)):
                    raise BadInput("the invitation has been withdrawn")
                outcome = judge(claim, node, time.time())
                if outcome is Outcome.ACCEPTED and claim.is_final and node.is_invited:
                    text = await trio.to_thread.run_sync(admit, config.text, node.name, claim.key)
                    await folder.change(self._name, text)
                    log.info("%s has joined", node.name)
                return Verdict(claim, outcome)
        except (OfcError, OSError) as error:
            log.warning("a host cannot join: %s", error)
            return Verdict(claim, Outcome.FAILED, str(error))
