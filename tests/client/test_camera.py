"""The Python API, against a real server."""

import cv2
import numpy as np
import pytest

from sidelight.errors import RefusedError
from sidelight_client import Camera, Coding, FramesLostError
from tests.support.footage import crossing, read

PICTURES = [cv2.cvtColor(frame.y, cv2.COLOR_GRAY2BGR) for frame in crossing(20)]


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
        assert np.abs(frame.y - (16 + picture[..., 0] * (219 / 255))).mean() < 2


def test_a_live_camera_drops_frames_until_the_server_is_up(own_server):
    with Camera(own_server.ws, name="early", token=own_server.token("early")) as camera:
        assert not camera.send(PICTURES[0])
        own_server.start()
        assert camera.wait_connected(60)
        assert all(camera.send(picture) for picture in PICTURES)
    assert (camera.dropped, camera.frames_done) == (1, 20)


def test_a_camera_that_is_not_live_says_what_to_send_again(own_server):
    token = own_server.start().token("exact")
    with Camera(own_server.ws, name="exact", token=token, live=False) as camera:
        for picture in PICTURES[:5]:
            camera.send(picture)
        assert camera.drain()
        own_server.process.kill()
        with pytest.raises(FramesLostError) as lost:
            camera.send(PICTURES[5])
            camera.drain()
        assert lost.value.frames_done == 5


def test_a_token_for_another_name_is_raised_in_the_caller(server):
    camera = Camera(server.ws, name="one", token=server.token("other"))
    with pytest.raises(RefusedError, match='for "other", not "one"'), camera:
        camera.wait_connected()
