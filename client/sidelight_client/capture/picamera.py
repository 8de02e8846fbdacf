"""A Raspberry Pi camera module, through Picamera2."""

import argparse
import contextlib
import importlib
import re
import time
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from threading import Event
from typing import Any

import av
import numpy as np
from av.video.reformatter import ColorRange
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.media.frame import Colours
from sidelight_client.capture.geometry import parse_box
from sidelight_client.capture.reader import (
    ArrivedPacket,
    SourceDownError,
    VideoTrack,
    silence_error,
)
from sidelight_client.capture.source_options import rate_option

OPTIONS = ("video_size", "framerate")

_NAME = re.compile(r"picamera2(?::([0-9]{1,2}))?")
_DEFAULT_SIZE = "768x432"
_DEFAULT_RATE = Fraction(15)
# Every sensor can run this slowly. For a lower rate, frames are left out.
_SLOWEST_SENSOR_RATE = Fraction(2)


def is_picamera(name: str) -> bool:
    return bool(_NAME.fullmatch(name)) and not Path(name).is_file()


class Picamera:
    """A `LiveInput`. Its pictures are raw video, without the padding at the end of each row."""

    demuxer = "picamera2"
    is_buffered = False

    def __init__(
        self, name: str, options: dict[str, str], fps: Fraction | None, silence_limit_s: float
    ) -> None:
        self._name = name
        self._silence_limit_s = silence_limit_s
        self.stated_rate = rate_option(options, max(fps or _DEFAULT_RATE, _SLOWEST_SENSOR_RATE))
        try:
            size = parse_box(options.get("video_size", _DEFAULT_SIZE))
        except argparse.ArgumentTypeError as error:
            raise SidelightError(f"video_size: {error}") from None

        library = _library()
        try:
            self._camera = library.Picamera2(int(name.partition(":")[2] or 0))
        except (RuntimeError, IndexError, OSError) as error:
            cause = "there is no such camera" if isinstance(error, IndexError) else error
            raise SourceDownError(f"{name}: {cause}") from None
        try:
            configuration = self._camera.create_video_configuration(
                main={"size": size, "format": "YUV420"},
                controls={"FrameRate": float(self.stated_rate)},
            )
            self._camera.configure(configuration)
            self._camera.start()
            self._width, self._height = self._camera.camera_configuration()["main"]["size"]
        except (RuntimeError, ValueError, OSError) as error:
            self.close()
            raise SourceDownError(f"{name}: {error}") from None

        codec = av.CodecContext.create("rawvideo", "r")
        assert isinstance(codec, av.VideoCodecContext)
        codec.width = self._width
        codec.height = self._height
        codec.pix_fmt = "yuv420p"
        codec.color_range = ColorRange.MPEG
        # Picamera2 chooses the colour space by the size that it is asked for.
        is_hd = size[0] >= 1280 and size[1] >= 720
        codec.colorspace = Colours.BT709 if is_hd else Colours.BT601
        self.track = VideoTrack(codec)

    def arrivals(self, stop: Event) -> Iterator[ArrivedPacket]:
        while not stop.is_set():
            try:
                padded = self._camera.capture_array("main", wait=self._silence_limit_s)
            except TimeoutError:
                raise silence_error(self._name, self._silence_limit_s) from None
            except (RuntimeError, OSError) as error:
                raise SourceDownError(f"{self._name}: {error}") from None
            arrived_at = time.monotonic()
            yield ArrivedPacket(av.Packet(self._unpadded(padded)), None, arrived_at)

    def close(self) -> None:
        # A request that timed out would keep `close` waiting. Older versions cannot cancel it.
        with contextlib.suppress(AttributeError):
            self._camera.cancel_all_and_flush()
        with contextlib.suppress(RuntimeError, OSError):
            self._camera.close()

    def _unpadded(self, padded: NDArray[np.uint8]) -> bytes:
        """The array is (height * 3 / 2, stride). The rows of chroma have half the stride."""
        luma = padded[: self._height, : self._width]
        chroma = padded[self._height :].reshape(-1, padded.shape[1] // 2)[:, : self._width // 2]
        return luma.tobytes() + chroma.tobytes()


def _library() -> Any:
    try:
        return importlib.import_module("picamera2")
    except (ImportError, ValueError) as error:  # ValueError: it was built for another NumPy
        raise SidelightError(
            f"picamera2 cannot be imported ({error}); install it in Sidelight's environment with "
            "`pip install rpi-libcamera rpi-kms picamera2`, as docs/raspberry-pi.md describes"
        ) from None
