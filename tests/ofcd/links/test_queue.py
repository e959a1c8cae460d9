from collections import Counter

import pytest

from ofcd.links.queue import SUSPECTS, Queue, by_flow
from protocol.wire import packet
from protocol.wire.batch import count, join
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
