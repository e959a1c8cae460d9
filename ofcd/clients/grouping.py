"""Which group a client's flow is in. What it asks for counts only where the file allows that."""

from collections.abc import Callable, Mapping
from ipaddress import ip_address

from protocol.network.group_keys import gate, lineage
from protocol.schemes.groups import Account, Group, open_accounts
from protocol.units import Address
from protocol.wire.label import tag
from protocol.wire.probe import Probe, Refused

MAX_CALLS = 4096


class Groups:
    """Those of one network file."""

    def __init__(
        self,
        groups: Mapping[str, Group],
        unit_pps: float,
        uids: Mapping[str, int],
        before: Mapping[str, Account] | None = None,
    ) -> None:
        """A reload gives the accounts from `before`."""
        self.groups, self.accounts = groups, open_accounts(groups, unit_pps, before)
        self.names = {tag(name): name for name in groups}
        self.gates = {name: gate(name, groups) for name in groups}
        self._uids = {n: {uids[u] for u in g.users if u in uids} for n, g in groups.items()}

    def matching(self, address: Address, account_of: Callable[[Address], int | None]) -> list[str]:
        """The groups that name this client, less those that have such a group below them."""
        host, uid = ip_address(address[0]), None
        if host.is_loopback and any(self._uids.values()) and (uid := account_of(address)) is None:
            raise Refused(
                "groups here have `users`, and the kernel does not say whose client this is"
            )
        names = [
            name
            for name, group in self.groups.items()
            if uid in self._uids[name] or any(host in subnet for subnet in group.clients)
        ]
        above = {parent for name in names for parent in lineage(name, self.groups)[1:]}
        return [name for name in names if name not in above]


class Standing:
    """One client's."""

    def __init__(self, address: Address, is_operator: bool) -> None:
        self._address, self._is_operator = address, is_operator
        self._known: tuple[Groups, list[str]] | None = None
        self._calls: dict[tuple[int, int], int] = {}  # the groups of flows that came to it

    def on_call(self, probe: Probe) -> None:
        """The caller's daemon has checked its group, so the way back may be in it too."""
        self._calls.pop(key := (probe.envelope.source, probe.flow), None)
        if probe.label.group and not probe.last:
            self._calls[key] = probe.label.group
            if len(self._calls) > MAX_CALLS:
                del self._calls[next(iter(self._calls))]

    def account_for(
        self, probe: Probe, groups: Groups, account_of: Callable[[Address], int | None]
    ) -> Account | None:
        if self._known is None or self._known[0] is not groups:
            own = [] if self._is_operator else groups.matching(self._address, account_of)
            self._known = groups, own
        own, called = self._known[1], self._calls.get((probe.envelope.destination, probe.flow))
        name = groups.names.get(probe.label.group) if probe.label.group else None
        door = groups.gates[name] if name else None
        is_allowed = self._is_operator or (door in own if own else door is None)
        if called and not (name and is_allowed):
            name = groups.names.get(called)
            is_allowed = name is None or not own or groups.gates[name] in own
        if name and is_allowed:
            return groups.accounts[name]
        if own:
            return groups.accounts[own[0]]
        # A flow that is running outlives its group, or its right to it.
        if probe.label.group and not (called or probe.established):
            raise Refused(
                f"group {name} is only for its `users` and `clients`"
                if name
                else "the daemon knows no such group; reload its network file"
            )
        return None
