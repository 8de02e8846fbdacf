import random
from collections import deque

from sidelight_server.tools.simulation.spill_queue import SpillQueue


def test_items_keep_their_order_however_often_the_queue_overflows_to_its_file():
    chance = random.Random(0)
    expected = deque()
    with SpillQueue(max_in_memory=3) as queue:
        for number in range(500):
            if expected and chance.random() < 0.5:
                assert queue[0] == expected[0]
                assert queue.popleft() == expected.popleft()
            else:
                queue.append(number)
                expected.append(number)
            assert len(queue) == len(expected)
