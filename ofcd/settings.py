"""What one daemon takes from the disk: the network file, and its keys."""

from pathlib import Path

from ofcd.accounts import uids_of
from ofcd.routing.tables import Settings
from protocol.errors import error_context
from protocol.io.config import check_node, operators_of, read_config, warn_of_doubts
from protocol.io.keys import key_path, read_own_key, read_shared_key
from protocol.network.file import parse_node
from protocol.network.model import Network


def load(
    path: Path,
    node: str | None = None,
    private_key: Path | None = None,
    *,
    emulate: bool = False,
    warn: bool = True,
    before: Network | None = None,
    text: str | None = None,
    strict: bool = False,
    vouched: str = "",
) -> Settings:
    """A reload gives the network from `before`."""
    config = read_config(path, before, emulate=emulate, text=text, strict=strict, vouched=vouched)
    network, private = config.network, None
    key = read_shared_key(path, network)
    if node is not None:
        with error_context("--node"):
            node = parse_node(node, None if before else {*network.nodes, *network.revoked})
        check_node(config, node, before)
        private = read_own_key(private_key or key_path(path, node), network, node)
    if warn:
        warn_of_doubts(config, node)
    users = {user for group in network.groups.values() for user in group.users}
    accounts = operators_of(path), uids_of(users)
    return Settings(network, config.traffic, key, private, *accounts, config.text, config.files)
