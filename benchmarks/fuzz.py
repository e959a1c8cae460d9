"""Coverage-guided fuzzing with atheris. A finding ends the run with its traceback.

Usage: python -m benchmarks.fuzz packets|files [libFuzzer's flags, such as -max_total_time=600]
"""

import logging
import sys
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["protocol", "ofcd", "ofc"]):
    from ofc.lab import scenario
    from protocol.errors import BadInput
    from protocol.network.file import parse_network
    from protocol.parsing.document import decode, parse_toml
    from protocol.parsing.spreadsheet import parse_points
    from protocol.wire.packet import SIZE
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


class Files:
    """An input is read as a network file, as a scenario and as a table."""

    def __init__(self):
        folders = scenario.BUILT_IN, Path("deploy/networks")
        self.seeds = [path.read_bytes() for folder in folders for path in folder.iterdir()]
        self._readers = (
            lambda text: parse_network(parse_toml(text)),
            lambda text: scenario.parse_scenario(text, folder=scenario.BUILT_IN),
            parse_points,
        )

    def __call__(self, data):
        for read in self._readers:
            with suppress(BadInput):
                read(decode(data))


def main(name, *flags):
    logging.disable()
    target = {"packets": Packets, "files": Files}[name]()
    with tempfile.TemporaryDirectory(prefix="ofc-") as corpus:
        for number, seed in enumerate(target.seeds):
            Path(corpus, str(number)).write_bytes(seed)
        atheris.Setup([sys.argv[0], corpus, *flags], lambda data: target(data))
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
