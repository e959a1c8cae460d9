"""The admin's node judges the claims of hosts that join, and puts their keys into the file."""

import logging
import time

import trio

from protocol.errors import BadInput, OfcError
from protocol.io.config import read_config
from protocol.io.folder import Folder
from protocol.membership.invitations import admit, judge
from protocol.network.model import Network
from protocol.wire.membership import Claim, Outcome, Verdict

log = logging.getLogger("ofc")


async def decide(claim: Claim, folder: Folder, name: str, in_force: Network) -> Verdict:
    """By the file on the disk, as that is the one to be edited. `name` is this node's."""
    try:
        if not folder.read_admin(in_force.admin_key):
            raise BadInput(f"{name} no longer has admin.secret")
        folder.check_unforked()
        async with folder.locked():
            config = await trio.to_thread.run_sync(read_config, folder.path, in_force)
            if not (node := config.network.by_invitation.get(claim.invitation)):
                raise BadInput("the invitation has been withdrawn")
            outcome = judge(claim, node, time.time())
            if outcome is Outcome.ACCEPTED and claim.is_final and node.is_invited:
                text = await trio.to_thread.run_sync(admit, config.text, node.name, claim.key)
                await folder.change(name, text)
                log.info("%s has joined", node.name)
            return Verdict(claim, outcome)
    except (OfcError, OSError) as error:
        log.warning("a host cannot join: %s", error)
        return Verdict(claim, Outcome.FAILED, str(error))
