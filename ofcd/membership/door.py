"""The hub's end of a join. The admin's node judges the claim, and the hub hands out the file."""

from ofcd.membership.gossip import Gossip
from ofcd.membership.post import Post
from protocol.membership.token import is_genuine
from protocol.network.model import Network
from protocol.wire.joining import PART_BYTES, Answer, Question
from protocol.wire.membership import Outcome, Verdict


class Door:
    def __init__(self, gossip: Gossip, post: Post) -> None:
        self._gossip, self._post = gossip, post
        # Each is told once, so that a later try is judged afresh.
        self._verdicts: dict[bytes, Verdict] = {}  # by invitation

    def configure(self, network: Network) -> None:
        self._invited = network.by_invitation if network.admin_key else {}
        self._verdicts = {key: e for key, e in self._verdicts.items() if key in self._invited}

    def answer(self, question: Question, key: bytes, now: float) -> Answer | None:
        """`key` is the one that the caller has shown it has. None is for a stranger."""
        claim, edition = question.claim, self._gossip.held
        node = self._invited.get(claim.invitation)
        if not (node and claim.key == key and is_genuine(claim)):
            return None
        if node.public_key == key:
            if not (edition and claim.is_final):
                return Answer(Outcome.ACCEPTED)
            part = edition.data[question.offset : question.offset + PART_BYTES]
            return Answer(Outcome.ACCEPTED, edition.stamp.digest, len(edition.data), part)
        if not node.is_invited:
            return Answer(Outcome.USED)
        if (verdict := self._verdicts.get(claim.invitation)) and verdict.claim == claim:
            del self._verdicts[claim.invitation]
            return Answer(verdict.outcome, part=verdict.reason.encode())
        self._post.send(claim, question.admin_node, now)
        return Answer(Outcome.WAITING)

    def on_verdict(self, verdict: Verdict) -> None:
        if verdict.claim.invitation in self._invited:
            self._verdicts[verdict.claim.invitation] = verdict
