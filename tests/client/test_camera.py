"""The Python API, against a real server."""

import asyncio
import contextlib
import math
import threading

import cv2
import numpy as np
import pytest

from sidelight.errors import LinkError, RefusedError
from sidelight_client import Camera, Coding, uplink
from tests.support.footage import crossing, read
from tests.support.pictures import noise
from tests.support.processes import PATIENCE_S

PICTURES = [cv2.cvtColor(frame.y, cv2.COLOR_GRAY2BGR) for frame in crossing(20)]


def closes(camera, timeout=None):
    """Close a camera, and say whether that returned."""
    closing = threading.Thread(target=camera.close, args=[timeout], daemon=True)
    closing.start()
    closing.join(PATIENCE_S)
    return not closing.is_alive()


def test_numpy_frames_arrive_even_if_the_caller_reuses_its_buffer(server):
    buffer = np.empty_like(PICTURES[0])
    with Camera(
        server.ws, name="api", token=server.token("api"), coding=Coding(qp=20), live=False
    ) as camera:
        for index, picture in enumerate(PICTURES):
            buffer[:] = picture
            assert camera.send(buffer, timestamp=1000 + index / 15)
    assert camera.frames_done == 20
    for frame, picture in zip(read(server.dump("api")), PICTURES, strict=True):
        limited_range_luma = 16 + picture[..., 0] * (219 / 255)
        assert np.abs(frame.y - limited_range_luma).mean() < 2


def test_frames_from_before_the_server_is_up_are_sent_behind_the_live_ones(own_server):
    with Camera(own_server.ws, name="early", token=own_server.token("early")) as camera:
        assert not any(camera.send(picture) for picture in PICTURES[:5])
        own_server.start()
        assert camera.wait_connected(60)
        assert all(camera.send(picture) for picture in PICTURES)
        assert camera.drain(60)
    assert camera.dropped == 0
    assert camera.spooled == 0
    assert camera.frames_done == 25
    assert len(read(own_server.dump("early"))) == 20


def test_a_token_for_another_name_is_raised_in_the_caller(server):
    camera = Camera(server.ws, name="one", token=server.token("other"))
    with pytest.raises(RefusedError, match='for "other", not "one"'), camera:
        camera.wait_connected()


@pytest.mark.parametrize("live", [True, False])
def test_a_camera_that_is_drained_closes_without_waiting(server, live):
    camera = Camera(server.ws, name="porch", token=server.token("porch"), live=live)
    assert camera.wait_connected(PATIENCE_S)
    camera.send(noise((48, 64, 3)))
    assert camera.drain(PATIENCE_S)
    assert closes(camera, math.inf)


def test_a_camera_closes_even_if_its_link_fails_as_it_leaves(own_server, monkeypatch):
    is_connecting = threading.Event()

    @contextlib.asynccontextmanager
    async def link_that_fails_when_cancelled(server, first_message):
        try:
            is_connecting.set()
            yield await asyncio.Future()
        finally:
            raise LinkError("the broker has gone too")

    monkeypatch.setattr(uplink, "open_link", link_that_fails_when_cancelled)
    camera = Camera(own_server.ws, name="porch", token=own_server.token("porch"))
    assert is_connecting.wait(PATIENCE_S)
    assert closes(camera)
