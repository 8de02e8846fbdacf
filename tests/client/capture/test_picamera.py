import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.media.frame import Colours
from sidelight_client.capture import SourceDownError, open_source
from tests.support.footage import crossing


class Picamera2:
    """As on a Pi 5, where each row is padded to a multiple of 128 bytes."""

    def __init__(self, number):
        self._size = [None][number]
        self.is_closed = False

    def create_video_configuration(self, main, controls):
        assert (main["format"], controls) == ("YUV420", {"FrameRate": 15})
        return {"main": main}

    def configure(self, configuration):
        self._configuration = configuration

    def camera_configuration(self):
        return self._configuration

    def start(self):
        width, height = self._configuration["main"]["size"]
        stride = -(-width // 128) * 128
        planes = zip(sensor_planes(width, height), (stride, stride // 2, stride // 2), strict=True)
        rows = [
            np.pad(plane, [(0, 0), (0, full - plane.shape[1])]).ravel() for plane, full in planes
        ]
        self._array = np.concatenate(rows).reshape(height * 3 // 2, stride)

    def capture_array(self, name, wait):
        time.sleep(0.02)
        return self._array

    def close(self):
        self.is_closed = True


def sensor_planes(width, height):
    luma = crossing(1, width, height)[0].y
    return luma, luma[::2, ::2], luma[1::2, 1::2]


@pytest.mark.parametrize(
    ("width", "height", "colours"),
    [(200, 150, Colours.BT601), (1280, 704, Colours.BT601), (1296, 720, Colours.BT709)],
)
def test_a_camera_module_loses_its_padding_and_keeps_its_colours(
    monkeypatch, width, height, colours
):
    monkeypatch.setitem(sys.modules, "picamera2", SimpleNamespace(Picamera2=Picamera2))
    with open_source("picamera2", {"video_size": f"{width}x{height}"}) as source:
        frame = next(source.frames)
    assert all(map(np.array_equal, frame.planes, sensor_planes(width, height), strict=True))
    assert (frame.colours, source.rate) == (colours, 15)


def test_a_missing_camera_module_is_waited_for_and_a_missing_library_is_not(monkeypatch):
    monkeypatch.setitem(sys.modules, "picamera2", SimpleNamespace(Picamera2=Picamera2))
    with pytest.raises(SourceDownError, match="no such camera"), open_source("picamera2:1"):
        pass
    monkeypatch.setitem(sys.modules, "picamera2", None)
    with pytest.raises(SidelightError, match="pip install rpi-libcamera") as refusal:
        open_source("picamera2").__enter__()
    assert not isinstance(refusal.value, SourceDownError)
