"""What the router and the shell see of membership. It hands each letter to the part it is for."""

import math
from collections.abc import Callable

from ofcd.links.neighbour import Neighbour
from ofcd.membership.door import Door
from ofcd.membership.gossip import Gossip
from ofcd.membership.post import Post
from ofcd.membership.roll import roll
from protocol.network.model import Network
from protocol.network.routes import Path
from protocol.wire.letters import Letter, Send
from protocol.wire.membership import Claim, Piece, Standing, Verdict, Want
from protocol.wire.messages import Nodes, ReachStatus

ROLL_CALL, ROLL_CALL_GAP = 5.0, 0.2  # seconds: for which nodes are asked, and between two calls


class Membership:
    def __init__(self, name: str, next_hop: dict[int, Neighbour], send: Send) -> None:
        self.name = name
        self.post = Post(next_hop, send)
        self.gossip = Gossip(name, self.post)
        self.door = Door(self.gossip, self.post)
        self.on_claim: Callable[[Claim, int], object] = lambda claim, hub: None  # the shell judges
        self.reach: Callable[[str], ReachStatus]  # the router's
        self._called = -math.inf

    def configure(self, network: Network) -> None:
        self._network, self.post.node_id = network, network.nodes[self.name].id
        self.gossip.configure(network)
        self.door.configure(network)

    def on_reroute(self, live: dict[str, Path]) -> None:
        self.gossip.on_reroute(live)
        self.post.on_reroute()

    def tick(self, now: float) -> None:
        self.post.tick()
        self.gossip.tick(now)

    def receive(self, letter: Letter, source: int, now: float) -> None:
        name = self._network.names.get(source)
        match letter:
            case Claim():
                self.on_claim(letter, source)
            case Verdict():
                self.door.on_verdict(letter)
            case Standing() if name and name != self.name:
                self.gossip.on_standing(name, letter, now)
            case Want() if name:
                self.gossip.on_want(name, letter)
            case Piece() if name:
                self.gossip.on_piece(name, letter, now)

    def roll_call(self, now: float, afresh: bool) -> Nodes:
        """The answers come in over the next moments, so ask again for those."""
        if afresh and now >= self._called + ROLL_CALL_GAP:
            self._called = now
            self.gossip.ask_all(now + ROLL_CALL)
            self.gossip.tick(now)
        return roll(self._network, self.name, self.gossip, self.reach)
