"""YUV4MPEG2: a line of text, then raw frames that each follow a line of their own."""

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
_MARK = b"FRAME\n"
_HEADER_BYTES = 80  # as written here: padded, so that the rate can be put right in place
_PLAIN_420 = ("420", "420jpeg", "420mpeg2", "420paldv")


@dataclass(frozen=True, slots=True)
class Y4mHeader:
    width: int
    height: int
    rate: Fraction
    pixel_aspect: Fraction = Fraction(1)
    is_interlaced: bool = False

    @classmethod
    def parse(cls, line: bytes) -> Self | None:
        """None unless the line announces 8-bit 4:2:0 in limited range."""
        fields = {word[0]: word[1:] for word in line.decode("latin-1").split()[1:]}
        plain = fields.get("C", "420") in _PLAIN_420 and b"XCOLORRANGE=FULL" not in line
        try:
            header = cls(
                int(fields["W"]),
                int(fields["H"]),
                Fraction(fields["F"].replace(":", "/")),
                _pixel_aspect(fields.get("A", "")),
                is_interlaced=fields.get("I") in ("t", "b"),
            )
        except (KeyError, ValueError, ZeroDivisionError):
            return None
        if not line.startswith(MAGIC) or header.rate <= 0:
            return None
        check_size(header.width, header.height)
        return header if plain else None

    @property
    def frame_bytes(self) -> int:
        return self.width * self.height + 2 * ((self.width + 1) // 2) * ((self.height + 1) // 2)

    def __bytes__(self) -> bytes:
        rate = f"{self.rate.numerator}:{self.rate.denominator}"
        line = f"YUV4MPEG2 W{self.width} H{self.height} F{rate} Ip A1:1 C420jpeg X"
        return line.ljust(_HEADER_BYTES - 1, "_").encode() + b"\n"


def _pixel_aspect(text: str) -> Fraction:
    """Pixels are square unless the header says otherwise. 0:0 means that it does not know."""
    match = re.fullmatch(r"([1-9][0-9]{0,8}):([1-9][0-9]{0,8})", text)
    return Fraction(int(match[1]), int(match[2])) if match else Fraction(1)


def read_planes(
    file: io.BufferedIOBase, header: Y4mHeader, name: str
) -> Iterator[tuple[Plane, Plane, Plane]]:
    """The whole frames that follow the header, each read straight into its own memory."""
    luma = header.width * header.height
    while (line := file.readline(MAX_LINE_BYTES)).endswith(b"\n") or len(line) == MAX_LINE_BYTES:
        if not line.startswith(b"FRAME"):
            raise SidelightError(f"{name}: the frames are not the size that its header states")
        samples = np.empty(header.frame_bytes, np.uint8)
        if file.readinto(samples.data) < len(samples):
            return
        u, v = samples[luma:].reshape(2, (header.height + 1) // 2, -1)
        yield samples[:luma].reshape(header.height, -1), u, v


class Writer:
    """Writes frames as they come. A file holds one size and one rate, so frames of another size
    are scaled to it, and the header is kept at the mean rate.
    """

    def __init__(self, path: Path, *, append: bool = False) -> None:
        self._header: Y4mHeader | None = None
        self._count = self._elapsed_us = 0
        self._last_us: int | None = None
        self._file = path.open("r+b" if append and path.exists() else "wb")
        if append and path.stat().st_size:
            self._resume(path)

    def write(self, frame: Frame, rate: Fraction) -> None:
        if self._header is None:
            self._header = Y4mHeader(frame.width, frame.height, rate)
            self._file.write(bytes(self._header))
        if (frame.width, frame.height) != (self._header.width, self._header.height):
            frame = resize(frame, self._header.width, self._header.height)
        self._file.write(_MARK)
        for plane in frame.planes:
            self._file.write(np.ascontiguousarray(plane).data)
        self._keep_time(self._header, frame.time_us, rate)
        self._file.flush()

    def close(self) -> None:
        self._file.close()

    def _resume(self, path: Path) -> None:
        line = self._file.readline(MAX_LINE_BYTES)
        self._header = Y4mHeader.parse(line)
        if self._header is None or len(line) != _HEADER_BYTES:
            self._file.close()
            raise SidelightError(f"{path} was not written by Sidelight; move it out of the way")
        # A last frame that was cut short would shift every frame after it.
        stride = len(_MARK) + self._header.frame_bytes
        self._count = (path.stat().st_size - len(line)) // stride
        self._elapsed_us = round(1e6 * self._count / self._header.rate)
        self._file.truncate(self._file.seek(len(line) + self._count * stride))

    def _keep_time(self, header: Y4mHeader, time_us: int, nominal: Fraction) -> None:
        follows = self._last_us is not None and time_us > self._last_us
        self._elapsed_us += time_us - (self._last_us or 0) if follows else round(1e6 / nominal)
        self._count, self._last_us = self._count + 1, time_us
        mean = Fraction(1_000_000 * self._count, max(self._elapsed_us, 1))
        if abs(mean / header.rate - 1) > 0.005 and self._file.seekable():
            rate = mean.limit_denominator(1001) or mean
            self._header = Y4mHeader(header.width, header.height, rate)
            self._file.seek(0)
            self._file.write(bytes(self._header))
            self._file.seek(0, io.SEEK_END)
