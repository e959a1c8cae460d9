"""What a new network file means for a node that is running, and whom it cuts off."""

from protocol.errors import BadInput, some_of
from protocol.network.model import Network, Node
from protocol.network.routes import Routes


def check_joined(old: Network, new: Network) -> None:
    """A join changes the file under an editor that has it open. Its save must not undo that."""
    for invitation, node in new.by_invitation.items():
        if node.is_invited and (known := old.by_invitation.get(invitation)) and known.public_key:
            raise BadInput(
                f"it is from before {node.name} joined; in [nodes.{node.name}], put"
                f' public_key = "{known.identity}" in place of `expires`'
            )


def parting(name: str, old: Network, new: Network) -> list[str]:
    """The neighbours whose link to this node may not outlast the change."""

    def terms(network: Network, other: str) -> object:
        link = network.links.get((name, other))
        return link and (link.lines, link.encrypted, network.nodes[other].identity)

    neighbours = [receiver for sender, receiver in old.links if sender == name]
    return [other for other in neighbours if terms(old, other) != terms(new, other)]


def warn_admin(name: str, old: Network, new: Network) -> list[str]:
    """Of what a change does that no later one can undo."""
    before, after = (Routes(each).paths_from(name) for each in (old, new))
    warnings = []
    if lost := [n for n in before if n not in after and n in new.nodes and n not in new.revoked]:
        warnings.append(
            f"no links lead from {name} to {some_of(sorted(lost))}, so no later file will get there"
        )
    stayed = (node for node in old.nodes.values() if node.address and node.name in after)
    if moved := [node.name for node in stayed if node.place != new.nodes[node.name].place]:
        warnings.append(
            f"the address of {some_of(moved)} has changed; restart it once `ofc nodes` shows that"
            " all have this file, as a node that misses it will need a copy by hand"
        )
    return warnings


def warn_node(started_as: Node, network: Network) -> list[str]:
    if started_as.place == network.nodes[started_as.name].place:
        return []
    return [f"{started_as.name} stays at its old address and port until it is restarted"]
