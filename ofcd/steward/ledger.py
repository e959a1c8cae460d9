"""Which edition a node's file is. The admin's node signs it here, and learns here of forks."""

from contextlib import suppress

from ofcd.membership.changes import check_joined
from ofcd.routing.tables import Settings
from protocol.errors import BadInput, OfcError
from protocol.io.folder import Folder
from protocol.membership.admin import Admin
from protocol.membership.edition import Edition


class Ledger:
    def __init__(self, folder: Folder) -> None:
        self.admin: Admin | None = None  # if this host has the secret
        self.in_force: Edition | None = None  # or the last that was, before a hand edit
        self._folder, self._is_stored = folder, False
        self._forks: dict[Edition, bool] = {}  # and whether the admin has been shown each

    def enter(self, old: Settings, new: Settings, held: Edition | None) -> list[str]:
        """For a start or a reload. Returns what is wrong, if anything, or raises to refuse it."""
        self.admin, faults = None, []
        if (key := new.network.admin_key) is None:
            self.in_force = None
            return []
        try:
            self.admin = self._folder.read_admin(key)
        except BadInput as error:
            faults.append(f"no file is signed here: {error}")
        trusted = self.admin.lineage.keys if self.admin else [key]
        stored, last = self._folder.read_edition(trusted), self.in_force
        base = last if last and last.lineage.key in trusted else None
        if held and key in held.lineage.keys and held.text == new.text and held.follows(stored):
            base = held
        elif stored and base and self._is_stored and base.follows(stored):
            self.in_force = stored
            raise BadInput(
                f"the folder has been put back to version {stored.version}, but the network has"
                f" version {base.version}, which this node now takes again"
            )
        elif stored and stored.follows(base):
            base = stored
        if self.admin and not (base and base.text == new.text):
            check_joined(old.network, new.network)
        try:
            self._store(self._sign(base, new.text), stored)
        except OfcError as error:
            # An edition that the next start would not know of must not spread from here.
            self.in_force, self._is_stored = base, base == stored
            faults.append(f"{'changes do not spread: ' * bool(self.admin)}{error}")
        return faults

    def _sign(self, base: Edition | None, text: str) -> Edition | None:
        """A fork ends once the admin has deleted its copy, or at once if its text is the same."""
        if not (admin := self.admin):
            return base
        is_read = not self._folder.other.exists()
        forks = [e for e, shown in self._forks.items() if (shown and is_read) or e.text == text]
        if base and not forks and (base.text, base.lineage.key) == (text, admin.lineage.key):
            return base
        return Edition.sign(admin, text, filter(None, [base, *forks]))

    def _store(self, edition: Edition | None, stored: Edition | None) -> None:
        if edition and edition != stored:
            self._folder.write_beside(self._folder.signed, edition.data)
        self.in_force, self._is_stored = edition, True
        forks = self._forks
        self._forks = {e: shown for e, shown in forks.items() if edition and not edition.follows(e)}
        if any(forks.values()) and not self._forks:  # another admin may have ended it
            with suppress(OSError):
                self._folder.other.unlink()

    def on_fork(self, other: Edition, text: str) -> bool:
        """Show it to the admin, unless it has the node's own `text`. Returns whether it has."""
        if other.text != text and not self._forks.get(other):
            self._folder.write_beside(self._folder.other, other.text.encode())
        self._forks[other] = other.text != text
        return other.text == text
