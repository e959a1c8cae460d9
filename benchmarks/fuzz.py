"""Coverage-guided fuzzing with atheris. A finding ends the run with its traceback.

Usage: python -m benchmarks.fuzz packets|datagrams|ip|files|members [-max_total_time=600]
"""

import logging
import sys
import tempfile
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path
from unittest.mock import patch

import atheris

with atheris.instrument_imports(include=["protocol", "ofcd", "ofc"]):
    from ofc.lab import scenario, scenarios
    from ofc.transport.packing import IpPackets
    from protocol.errors import BadInput
    from protocol.io.config import read_config
    from protocol.membership.admin import Admin
    from protocol.membership.edition import Edition
    from protocol.membership.edits import remove_node
    from protocol.membership.invitations import admit, choose_hub, invite
    from protocol.membership.signatures import sign
    from protocol.membership.token import Token
    from protocol.network.keys import public_key_of
    from protocol.parsing.document import decode, parse_toml
    from protocol.parsing.spreadsheet import parse_points
    from protocol.wire import joining
    from protocol.wire.framing import Deframer, frame
    from protocol.wire.letters import SUBJECT_AT, build_letter
    from protocol.wire.membership import Piece, Standing, Verdict, Want
    from protocol.wire.noise import mac
    from protocol.wire.packet import BODY_SIZE, SIZE, Envelope, Kind, Malformed, build
    from protocol.wire.rendezvous import NO_TOKEN, Offer, Sighting, Step, build_knock
    from protocol.wire.sealed import JOIN_QUESTION, Sealed, squeeze
    from tests.ofc.services.test_gateway import CLASSES
    from tests.protocol.membership.test_edition import TOKEN
    from tests.protocol.membership.test_edits import STYLES
    from tests.rigs import gateways, members
    from tests.rigs.fakenet import Net, datagrams, network_text, tunnel_text
    from tests.test_hostile_packets import busy_net, samples


class Packets:
    """An input is a byte that picks who sends to whom, and then a packet."""

    def __init__(self):
        self._ways = sorted({key[:2] for key, _ in samples()})
        self.seeds = [bytes([self._ways.index(key[:2])]) + data for key, data in samples()]
        self._turns = count()

    def __call__(self, data):
        if next(self._turns) % 500 == 0:
            self._net, _ = busy_net()
        if data:
            one = bytearray(data[1:SIZE].ljust(SIZE - 1, b"\0") + b"\x7e")
            self._net.deliver(*self._ways[data[0] % len(self._ways)], one)
            self._net.run(0.005)


class Datagrams:
    """An input reaches an encrypted link as it is, by TCP, as a handshake, and truly sealed."""

    def __init__(self):
        self._turns, self.seeds = count(), [bytes(squeeze(data)) for _, data in samples()]
        self.seeds.append(build_knock(NO_TOKEN, 1))
        self._start(lambda *ends: isinstance(ends[2], Sealed) and self._keep(ends[2]))

    def _keep(self, sealed):
        self.seeds += [bytes(each.data) for each, _ in datagrams(sealed)][:1]
        self.seeds.append(frame(sealed))

    def _start(self, tap=lambda *ends: None):
        self._net = net = Net(keyed="ab")
        net.tap = tap
        net.sink("b"), net.source("ab", max_rate="20pps")
        net.run(0.6)
        net.tap = lambda *ends: None

    def __call__(self, data):
        if next(self._turns) % 500 == 0:
            self._start()
        net, data = self._net, data[:1000]
        session = net.routers["a"].neighbours["b"].session
        tries = [data, data[:109] + mac(session.peer, data[:109])]
        if cipher := session.current:
            with patch("ofcd.sessions.cipher.squeeze", lambda packet: data):
                tries.append(cipher.seal(build(Kind.HELLO, Envelope()), 0).data)
        arrivals = [*map(Sealed.of, filter(None, tries))]
        with suppress(Malformed):
            arrivals += Deframer().put(data)
        for each in arrivals:
            net.deliver(net.address("a"), net.address("b"), each)
        net.run(0.005)


class Ip:
    """An input is an IP packet from the device, and the body of a packet from another gateway."""

    def __init__(self):
        make = gateways.datagram
        self.seeds = [make(size=60), make(size=60, fragment=0x2000)]
        self.seeds += [make("fd88::1", "fd88::2", size=80, protocol=n) for n in (0, 17, 44, 51)]
        self._turns, self._packing = count(), IpPackets(1)

    def __call__(self, data):
        if next(self._turns) % 500 == 0:
            self._net, self._a, b, _ = gateways.sites(CLASSES)
            self._packing.deliver = partial(b.gateway._deliver, "a", 0, self._packing)
        self._a.send(data)
        self._packing.put(build(Kind.FRAGMENT, Envelope(), data[:BODY_SIZE]), 0)
        self._net.run(0.002)


class Files:
    """An input is read as a network file, as a scenario and as a table."""

    def __init__(self):
        folders = scenarios.FOLDER, Path("deploy/networks")
        self.seeds = [path.read_bytes() for folder in folders for path in folder.glob("*.toml")]
        end = CLASSES + tunnel_text()
        self.seeds.append(
            network_text("ab bc", nodes=gateways.NODES, keyed="abc", end=end).encode()
        )
        self._readers = (
            lambda text: read_config(Path("/nowhere/network.toml"), text=text or " "),
            lambda text: scenario.parse_scenario(text, folder=scenarios.FOLDER),
            parse_points,
        )

    def __call__(self, data):
        for read in self._readers:
            with suppress(BadInput):
                read(decode(data))


class Members:
    """An input is read as a letter, a question, an edition, a token, a secret and a file."""

    def __init__(self):
        self._turns, edition = count(), Edition.sign(members.ADMIN, "text")
        claim, stamp = TOKEN.claim(bytes(32), True), edition.stamp
        letters = Standing(1, 0, stamp, 200), Want(stamp, [0]), Piece(stamp, 0, edition.data), claim
        offer = Offer(bytes(range(16)), NO_TOKEN, Step.MEET, 1.0, (("127.0.0.1", 9),))
        letters += Verdict(claim, 4, "why"), offer, Sighting(("::1", 9))
        self.seeds = [bytes(build_letter(each, 1, 2)[SUBJECT_AT:-1]) for each in letters]
        texts = TOKEN.spell(), members.ADMIN.replaced_by(bytes(32)).spell(), *STYLES.values()
        self.seeds += [edition.data[64:], *(text.encode() for text in texts)]

    def __call__(self, data):
        if next(self._turns) % 500 == 0:
            self._net = members.Members("ab")
            self._net.run(0.6)
        net, text = self._net, data.decode(errors="replace")
        a, b = net.network.nodes.values()
        letter = build(Kind.ACK, Envelope(b.id, 0, a.id, 0), (bytes(4) + data)[:BODY_SIZE])
        neighbour = net.routers["a"].neighbours["b"]
        neighbour.send_control(letter, neighbour.first, net.now), net.poll(net.address("a"))
        handshake = neighbour.session.identity.handshake(b.public_key, joining.PROLOGUE)
        size = joining.QUESTION.sizeof()
        question = bytes([JOIN_QUESTION]) + handshake.write_initiation(data[:size].ljust(size))
        question = Sealed.of(question + mac(b.public_key, question))
        net.deliver(net.address("a"), net.address("b"), question), net.run(0.005)
        signed = sign(members.ADMIN.secret, b"OFC edition 1", data) + data
        readers = Token.parse, Admin.parse, lambda _: Edition.read(signed, bool), self._edit
        for read in readers:
            with suppress(BadInput):
                read(text)

    def _edit(self, text):
        """Whatever file is valid, the commands must change just the node that they are given."""
        read = partial(read_config, Path("/nowhere/network.toml"))
        before = read(text=(text := decode(text.encode())) or " ").network
        text = invite(text, before, "newcomer", choose_hub(before), {}, bytes(32), 1, 0)
        try:
            text = admit(text, "newcomer", public_key_of(bytes(32)))
            assert parse_toml(text).named("nodes")["newcomer"]["public_key"]
            for name in "newcomer", *before.nodes:
                text = remove_node(text, name)
                assert name not in parse_toml(text).named("nodes")
        except BadInput as error:
            raise AssertionError(text) from error


def main(name, *flags):
    logging.disable()
    targets = Packets, Datagrams, Ip, Files, Members
    target = {each.__name__.lower(): each for each in targets}[name]()
    with tempfile.TemporaryDirectory(prefix="ofc-") as corpus:
        for number, seed in enumerate(target.seeds):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *flags], lambda data: target(data))
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
