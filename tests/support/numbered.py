"""Footage in which every frame shows its own number, so that a lost or doubled one is seen."""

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

WIDTH, HEIGHT, BITS = 160, 48, 20


def numbered(numbers, width=WIDTH, height=HEIGHT):
    lumas = []
    for number in numbers:
        luma, code = (
            texture(width, height).copy(),
            number ^ number >> 1,
        )  # one bit changes at a time
        luma[:16, : 8 * BITS] = np.repeat([30 + 190 * (code >> bit & 1) for bit in range(BITS)], 8)
        lumas.append(luma)
    return frames_of(lumas)


def numbered_file(path, numbers):
    return write_y4m(path, numbered(numbers))


def number_in(luma):
    bits, number = luma[2:14, : 8 * BITS].reshape(12, BITS, 8)[..., 2:6].mean(axis=(0, 2)) > 125, 0
    for bit in bits[::-1]:
        number = number << 1 | (number & 1) ^ int(bit)
    return number


def played(mp4):
    """Each frame's time in seconds and its luma, as FFmpeg decodes them."""
    with av.open(io.BytesIO(mp4)) as container:
        return [(frame.time, planes_of(frame)[0]) for frame in container.decode(video=0)]


def numbers_in(mp4):
    return [number_in(luma) for _, luma in played(mp4)]


def recorded(server, name, query=""):
    response = server.get(f"/api/v1/cameras/{name}/clip.mp4{query}")
    return [] if response.status == 404 else numbers_in(response.read())


def film(url, name, token, spool, first):
    """A live camera that counts from `first` until its standard input ends, then sends all."""
    logs.set_up(level="debug")
    ended = threading.Thread(target=sys.stdin.read)
    ended.start()
    with Camera(
        url, name=name, token=token, coding=Coding(group=5), spool=Spool(folder=spool)
    ) as camera:
        start, count = time.monotonic(), 0
        while ended.is_alive():
            (frame,) = numbered([int(first) + count])
            camera.send_frame(replace(frame, time_us=count * INTERVAL_US))
            count += 1
            ended.join(max(start + count * INTERVAL_US / 1e6 - time.monotonic(), 0))
        camera.close(math.inf)
    print(f"filmed {count}, dropped {camera.dropped}")


if __name__ == "__main__":
    film(*sys.argv[1:])
