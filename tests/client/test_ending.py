import asyncio
import contextlib
import math
import signal
import threading

import pytest

from sidelight.errors import LinkError
from sidelight_client import Camera
from sidelight_client.streaming import DeferredInterrupts
from sidelight_client.uplink import UplinkThread
from tests.support.pictures import noise
from tests.support.processes import PATIENCE_S


def closes(camera, timeout=None):
    (closing := threading.Thread(target=camera.close, args=[timeout], daemon=True)).start()
    closing.join(PATIENCE_S)
    return not closing.is_alive()


@pytest.fixture
def interrupts():
    numbers = signal.SIGINT, signal.SIGTERM
    usual = [signal.signal(number, signal.default_int_handler) for number in numbers]
    (own := DeferredInterrupts()).install()
    yield own
    for pair in zip(numbers, usual, strict=True):
        signal.signal(*pair)


@pytest.mark.parametrize(("is_brief", "steps"), [(True, [0]), (False, [])])
def test_the_first_signal_waits_for_a_live_frame_and_the_second_does_not(
    interrupts, is_brief, steps
):
    def work():
        for step in range(2):
            signal.raise_signal(signal.SIGTERM)
            done.append(step)

    done = []
    with pytest.raises(KeyboardInterrupt), interrupts.deferred(is_brief):
        work()
    assert done == steps


def test_a_signal_that_was_lost_comes_again_after_the_next_frame(interrupts):
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt), interrupts.deferred(True):
        pass


@pytest.mark.parametrize("live", [True, False])
def test_a_camera_that_is_drained_closes_without_waiting(server, live):
    camera = Camera(server.ws, name="porch", token=server.token("porch"), live=live)
    assert camera.wait_connected(PATIENCE_S)
    camera.send(noise((48, 64, 3)))
    assert camera.drain(PATIENCE_S)
    assert closes(camera, math.inf)


def test_a_camera_closes_even_if_its_link_fails_as_it_leaves(own_server, monkeypatch):
    async def connect(self):
        try:
            is_connecting.set()
            await asyncio.Future()
        finally:
            raise LinkError("the broker has gone too")

    is_connecting = threading.Event()
    monkeypatch.setattr(UplinkThread, "_connect", connect)
    camera = Camera(own_server.ws, name="porch", token=own_server.token("porch"))
    assert is_connecting.wait(PATIENCE_S)
    assert closes(camera)
