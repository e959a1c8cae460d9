"""What one daemon takes from the disk: the network file, and its keys."""

import os
from collections.abc import Collection
from pathlib import Path

from ofcd.accounts import uids_of
from ofcd.routing.tables import Settings
from protocol.errors import error_context
from protocol.io.config import read_config
from protocol.io.keys import key_path, read_own_key, read_shared_key
from protocol.network.file import parse_node


def load(
    path: Path,
    node: str | None = None,
    private_key: Path | None = None,
    emulate: bool = False,
    had_keys: Collection[str] = (),
    text: str | None = None,
) -> Settings:
    config, private = read_config(path, had_keys, emulate, text), None
    network = config.network
    key = read_shared_key(path, network)
    if node is not None:
        with error_context("--node"):
            node = parse_node(node, network.nodes)
        private = read_own_key(private_key or key_path(path, node), network, node)
    users = {user for group in network.groups.values() for user in group.users}
    # Whoever owns the file could change it, so may as well be trusted to carry it out.
    operators = {0, os.geteuid(), path.stat().st_uid if path.exists() else 0}
    return Settings(network, config.traffic, key, private, frozenset(operators), uids_of(users))
