"""Footage in which every frame shows its number, so that a test sees a lost or doubled frame.

The number is drawn along the top edge as a row of light and dark bars, lowest bit first. It is in
Gray code, so only one bar changes from a frame to the next.

Run as a module, this is a live camera that sends such footage: see `run_camera`.
"""

import io
import math
import sys
import threading
import time
from dataclasses import replace

import av
import numpy as np

from sidelight import logs
from sidelight.media.frame import planes_of
from sidelight_client import Camera, Coding, Spool
from tests.support.footage import INTERVAL_US, frames_of, texture, write_y4m

WIDTH = 160
HEIGHT = 48
BITS = 20

_BAR_WIDTH = 8
_BAR_HEIGHT = 16
_DARK = 30
_LIGHT = 220
_MARGIN = 2  # the pixels at each edge of a bar that are not read, because coding blurs them


def numbered(numbers, width=WIDTH, height=HEIGHT):
    """Return a frame for each number, at 15 frames a second from time zero."""
    lumas = []
    for number in numbers:
        gray_code = number ^ (number >> 1)
        bars = [_LIGHT if (gray_code >> bit) & 1 else _DARK for bit in range(BITS)]
        luma = texture(width, height).copy()
        luma[:_BAR_HEIGHT, : _BAR_WIDTH * BITS] = np.repeat(bars, _BAR_WIDTH)
        lumas.append(luma)
    return frames_of(lumas)


def numbered_file(path, numbers):
    """Write numbered frames as a Y4M file, and return its path."""
    return write_y4m(path, numbered(numbers))


def number_in(luma):
    """Return the number that a frame's luma plane shows."""
    bars = luma[:_BAR_HEIGHT, : _BAR_WIDTH * BITS].reshape(_BAR_HEIGHT, BITS, _BAR_WIDTH)
    levels = bars[_MARGIN:-_MARGIN, :, _MARGIN:-_MARGIN].mean(axis=(0, 2))
    gray_bits = levels > (_DARK + _LIGHT) / 2
    number = 0
    for gray_bit in reversed(gray_bits):
        binary_bit = (number & 1) ^ int(gray_bit)
        number = (number << 1) | binary_bit
    return number


def played(mp4):
    """Return each frame's time in seconds and its luma, as FFmpeg decodes them."""
    with av.open(io.BytesIO(mp4)) as container:
        return [(frame.time, planes_of(frame)[0]) for frame in container.decode(video=0)]


def numbers_in(mp4):
    """Return the numbers that the frames of an MP4 file show."""
    return [number_in(luma) for _, luma in played(mp4)]


def recorded(server, name, query=""):
    """Return the numbers of the frames that a server has recorded from a camera."""
    response = server.get(f"/api/v1/cameras/{name}/clip.mp4{query}")
    if response.status == 404:
        return []
    return numbers_in(response.read())


def run_camera(url, name, token, spool_folder, first_number):
    """Send numbered frames in real time until standard input ends, and then all of the backlog."""
    logs.set_up(level="debug")  # `site` reads the storage acks from this log
    input_reader = threading.Thread(target=sys.stdin.read)
    input_reader.start()
    coding = Coding(group=5)
    spool = Spool(folder=spool_folder)
    with Camera(url, name=name, token=token, coding=coding, spool=spool) as camera:
        started_at = time.monotonic()
        count = 0
        while input_reader.is_alive():
            (frame,) = numbered([int(first_number) + count])
            camera.send_frame(replace(frame, time_us=count * INTERVAL_US))
            count += 1
            next_frame_at = started_at + count * INTERVAL_US / 1e6
            input_reader.join(max(next_frame_at - time.monotonic(), 0))
        camera.close(math.inf)
    print(f"filmed {count}, dropped {camera.dropped}")


if __name__ == "__main__":
    run_camera(*sys.argv[1:])
