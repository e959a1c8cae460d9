"""What `ofc nodes` shows: each node, and how its file stands to the newest that this one holds."""

from collections.abc import Callable
from datetime import UTC, datetime

from ofcd.membership.gossip import Gossip
from protocol.membership.edition import MEMORY, Edition
from protocol.network.model import Network, Node
from protocol.units import format_address
from protocol.wire.membership import Standing
from protocol.wire.messages import Nodes, NodeStatus, ReachStatus


def roll(network: Network, own: str, gossip: Gossip, reach: Callable[[str], ReachStatus]) -> Nodes:
    rows = [_row(node, own, gossip, reach(node.name)) for node in network.nodes.values()]
    return Nodes(own, gossip.held.version if gossip.held else 0, rows)


def _row(node: Node, own: str, gossip: Gossip, reach: ReachStatus) -> NodeStatus:
    contact, path = gossip.contacts.get(node.name), gossip.live.get(node.name, ())
    standing = gossip.standing if node.name == own else contact and contact.standing
    if node.is_invited:
        until = datetime.fromtimestamp(node.expires // 60 * 60, UTC)
        state, note = "invited", f"its token is good until {until:%Y-%m-%d %H:%M} UTC"
    elif not path:
        state, note = "unreachable", "it is off, or a link on the way is down"
    elif standing and not (contact and contact.answered != gossip.question):
        state, note = _compare(standing, gossip.held)
    else:
        state, note = "silent", "it does not answer; it may run an earlier release"
    return NodeStatus(
        node.name,
        node.address and format_address(node.address),
        [*map(str, node.ips)],
        standing.release if standing else None,
        standing.in_force.version if standing else None,
        state,
        reach.reached,
        reach.why,
        note,
    )


def _compare(standing: Standing, newest: Edition | None) -> tuple[str, str]:
    stamp, note = standing.in_force, standing.note
    if newest is None:
        return "unsigned", note
    if not standing.takes_files:
        return "lags", "its file has no admin_key; copy this one there, and reload"
    if stamp == newest.stamp and standing.is_edited:
        return "edited", note or "its file was edited by hand; the next version will replace that"
    if stamp == newest.stamp:
        return "current", note
    if not stamp.version or stamp in newest.ancestors or stamp.version + MEMORY < newest.version:
        return "lags", note or "the file is on its way"
    return "forked", note or "its file is newer than this node's, or was signed elsewhere"
