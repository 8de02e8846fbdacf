"""Reads and writes YUV4MPEG2 files: a header line, and then raw frames, each after a line."""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Self

import numpy as np

from sidelight.errors import SidelightError
from sidelight.media.frame import Frame, Plane, check_size, resize

MAGIC = b"YUV4MPEG2 "
MAX_LINE_BYTES = 1024
_FRAME_LINE = b"FRAME\n"
_HEADER_BYTES = 80  # `Writer` pads the header to this, so that it can correct the rate in place.
_RATE_TOLERANCE = 0.005  # the share by which the header's rate may differ from the mean rate
_CHROMA_420 = "420", "420jpeg", "420mpeg2", "420paldv"  # the 8-bit 4:2:0 values of the C field


@dataclass(frozen=True, slots=True)
class Y4mHeader:
    """The first line of a file of 8-bit 4:2:0 frames in limited range."""

    width: int
    height: int
    rate: Fraction
    pixel_aspect: Fraction = Fraction(1)
    is_interlaced: bool = False

    @classmethod
    def parse(cls, line: bytes) -> Self | None:
        """Return None if the line is not such a header. Raise SidelightError for a bad size."""
        fields = {word[0]: word[1:] for word in line.decode("latin-1").split()[1:]}
        try:
            header = cls(
                width=int(fields["W"]),
                height=int(fields["H"]),
                rate=Fraction(fields["F"].replace(":", "/")),
                pixel_aspect=_parse_pixel_aspect(fields.get("A", "")),
                is_interlaced=fields.get("I") in ("t", "b"),
            )
        except KeyError, ValueError, ZeroDivisionError:
            return None
        if not line.startswith(MAGIC) or header.rate <= 0:
            return None
        check_size(header.width, header.height)
        if fields.get("C", "420") not in _CHROMA_420 or b"XCOLORRANGE=FULL" in line:
            return None
        return header

    @property
    def frame_bytes(self) -> int:
        chroma_bytes = ((self.width + 1) // 2) * ((self.height + 1) // 2)
        return self.width * self.height + 2 * chroma_bytes

    def __bytes__(self) -> bytes:
        rate = f"{self.rate.numerator}:{self.rate.denominator}"
        line = f"YUV4MPEG2 W{self.width} H{self.height} F{rate} Ip A1:1 C420jpeg X"
        return line.ljust(_HEADER_BYTES - 1, "_").encode() + b"\n"


def read_planes(
    file: io.BufferedIOBase, header: Y4mHeader, name: str
) -> Iterator[tuple[Plane, Plane, Plane]]:
    """Yield the complete frames that follow the header, each read straight into its own memory.

    `name` stands for the file in error messages.
    """
    luma_bytes = header.width * header.height
    while True:
        line = file.readline(MAX_LINE_BYTES)
        if not line.endswith(b"\n") and len(line) < MAX_LINE_BYTES:
            return  # The file has ended.
        if not line.startswith(b"FRAME"):
            raise SidelightError(f"{name}: the frames are not the size that its header states")
        samples = np.empty(header.frame_bytes, np.uint8)
        if file.readinto(samples.data) < len(samples):
            return
        y = samples[:luma_bytes].reshape(header.height, -1)
        u, v = samples[luma_bytes:].reshape(2, (header.height + 1) // 2, -1)
        yield y, u, v


class Writer:
    """Writes frames to a file as they come.

    A file has one size and one rate. So frames of another size are scaled to the file's, and the
    header is kept at the mean rate.
    """

    def __init__(self, path: Path, *, append: bool = False) -> None:
        self._header: Y4mHeader | None = None
        self._frame_count = 0
        self._duration_us = 0
        self._last_time_us: int | None = None
        self._file = path.open("r+b" if append and path.exists() else "wb")
        if append and path.stat().st_size:
            self._resume(path)

    def write(self, frame: Frame, rate: Fraction) -> None:
        """Append a frame of a stream that has this nominal rate."""
        if self._header is None:
            self._header = Y4mHeader(frame.width, frame.height, rate)
            self._file.write(bytes(self._header))
        if (frame.width, frame.height) != (self._header.width, self._header.height):
            frame = resize(frame, self._header.width, self._header.height)
        self._file.write(_FRAME_LINE)
        for plane in frame.planes:
            self._file.write(np.ascontiguousarray(plane).data)
        self._count_frame(frame.time_us, rate)
        self._correct_rate(self._header)
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _resume(self, path: Path) -> None:
        line = self._file.readline(MAX_LINE_BYTES)
        self._header = Y4mHeader.parse(line)
        if self._header is None or len(line) != _HEADER_BYTES:
            self._file.close()
            raise SidelightError(f"{path} was not written by Sidelight; move it out of the way")
        stride = len(_FRAME_LINE) + self._header.frame_bytes
        self._frame_count = (path.stat().st_size - _HEADER_BYTES) // stride
        self._duration_us = round(1e6 * self._frame_count / self._header.rate)
        # A last frame that was cut short would shift every frame after it.
        end = _HEADER_BYTES + self._frame_count * stride
        self._file.seek(end)
        self._file.truncate(end)

    def _count_frame(self, time_us: int, nominal_rate: Fraction) -> None:
        if self._last_time_us is not None and time_us > self._last_time_us:
            self._duration_us += time_us - self._last_time_us
        else:
            self._duration_us += round(1e6 / nominal_rate)
        self._frame_count += 1
        self._last_time_us = time_us

    def _correct_rate(self, header: Y4mHeader) -> None:
        mean_rate = Fraction(1_000_000 * self._frame_count, max(self._duration_us, 1))
        if abs(mean_rate / header.rate - 1) > _RATE_TOLERANCE and self._file.seekable():
            rate = mean_rate.limit_denominator(1001) or mean_rate  # A tiny rate would round to 0.
            self._header = Y4mHeader(header.width, header.height, rate)
            self._file.seek(0)
            self._file.write(bytes(self._header))
            self._file.seek(0, io.SEEK_END)


def _parse_pixel_aspect(text: str) -> Fraction:
    """Take pixels to be square unless the header says otherwise. It gives 0:0 for unknown."""
    match = re.fullmatch(r"([1-9][0-9]{0,8}):([1-9][0-9]{0,8})", text)
    return Fraction(int(match[1]), int(match[2])) if match else Fraction(1)
