"""A folder of pictures, as video."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from sidelight import folders
from sidelight.errors import SidelightError
from sidelight.media.frame import Frame
from sidelight_client.capture import libav

OPTIONS = ("framerate",)
DEFAULT_RATE = Fraction(15)


def frames_in(folder: Path, rate: Fraction) -> Iterator[Frame]:
    for number, path in enumerate(folders.in_order(folder, [".png", ".jpg", ".jpeg"])):
        with libav.Input(str(path), str(path), {"pattern_type": "none"}) as stream:
            if (frame := next(stream.frames(), None)) is None:
                raise SidelightError(f"{path}: there is no whole frame in it")
        yield replace(frame, time_us=round(10**6 * number / rate))
