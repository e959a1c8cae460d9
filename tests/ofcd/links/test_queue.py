from collections import Counter

import pytest

from ofcd.links.queue import SUSPECTS, Queue, by_flow
from protocol.wire import packet
from protocol.wire.batch import count, join
from protocol.wire.order import CARE_AT, Care, write_care
from protocol.wire.packet import Envelope, Kind


@pytest.mark.parametrize("others", [5, 3 * SUSPECTS])
def test_a_full_queue_drops_from_the_flow_that_is_beyond_its_share(others):
    def data(flow, packets):
        return packet.build(Kind.DATA, Envelope(), flow.to_bytes(4)) * packets

    queue, limit = Queue(lambda key: 100.0), 4 * others
    queue.fair = True
    dropped = sum(queue.push(data(flow, 1), limit, 0) for flow in range(1, others + 1))
    dropped += queue.push(data(0, limit), limit, 0)
    dropped += sum(queue.push(data(flow, 1), limit, 0) for flow in range(1, others + 1))
    left = Counter({key[2]: count(part) for key, part in by_flow(join(queue.pop(limit, 0)))})
    assert left == {0: 2 * others} | dict.fromkeys(range(1, others + 1), 2)
    assert dropped == 2 * others


def test_a_flow_s_light_packets_neither_wait_nor_are_dropped_with_its_bulk():
    bulk = packet.build(Kind.FRAGMENT, Envelope(), bytes(4))
    write_care(light := bulk.copy(), CARE_AT, Care.LIGHT)
    queue = Queue(lambda key: 100.0)
    queue.fair = True
    assert queue.push(bulk * 20, 20, 0) + queue.push(bulk + light, 20, 0) == 2
    assert light in queue.pop(2, 0)
