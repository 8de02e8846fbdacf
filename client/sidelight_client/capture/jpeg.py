"""Finds JPEG pictures in a stream of bytes by their own markers (ITU-T T.81, annex B).

Cameras get the multipart framing wrong in many ways: the boundary follows the picture, differs
from the one declared, or is missing, and lengths are absent or wrong. So all of it is ignored.
"""

import re

START = b"\xff\xd8\xff"
_START_OF_IMAGE = 0xD8
_END_OF_IMAGE = 0xD9
_START_OF_SCAN = 0xDA
# In a scan, FF is followed by a stuffed zero, a restart marker or more padding, or else it ends.
_END_OF_SCAN = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")
_LARGEST_PICTURE = 64 << 20  # bytes


class JpegSplitter:
    """Takes bytes as they come, and gives each picture with the time that its first byte came.

    A picture that is cut short is given too, so that it can be counted.
    """

    def __init__(self) -> None:
        self._buffer = bytearray()
        self._begun_at: float | None = None  # set while the buffer begins with a picture
        self._position = 0  # of the next marker, or how far a scan has been searched
        self._is_in_scan = False

    def feed(self, data: bytes, now: float) -> list[tuple[bytes, float]]:
        self._buffer += data
        pictures = []
        while (begun_at := self._find_start(now)) is not None:
            if (end := self._find_end()) is None:
                break
            pictures.append((bytes(self._buffer[:end]), begun_at))
            del self._buffer[:end]
            self._begun_at = None
        return pictures

    @property
    def is_within_a_picture(self) -> bool:
        return self._begun_at is not None

    def _find_start(self, now: float) -> float | None:
        if self._begun_at is None:
            start = self._buffer.find(START)
            if start < 0:
                del self._buffer[: 1 - len(START)]
                return None
            del self._buffer[:start]
            self._begun_at = now
            self._position = 2
            self._is_in_scan = False
        return self._begun_at

    def _find_end(self) -> int | None:
        """Segments are skipped by their lengths, since one may hold a whole thumbnail."""
        buffer = self._buffer
        while len(buffer) <= _LARGEST_PICTURE:
            if self._is_in_scan:
                if (match := _END_OF_SCAN.search(buffer, self._position)) is None:
                    self._position = max(self._position, len(buffer) - 1)
                    return None
                self._position = match.start()
                self._is_in_scan = False
            position = self._position
            if len(buffer) < position + 2:
                return None
            marker = buffer[position + 1]
            if buffer[position] != 0xFF or marker < 0xC0:
                break
            if marker == _END_OF_IMAGE:
                return position + 2
            if marker == _START_OF_IMAGE:
                return position
            if marker == 0xFF:
                self._position += 1
            elif len(buffer) < position + 4:
                return None
            else:
                self._position += 2 + int.from_bytes(buffer[position + 2 : position + 4])
                self._is_in_scan = marker == _START_OF_SCAN
        return len(START)  # it is damaged, and the next picture may begin anywhere after its start


class TruncationCheck:
    """Tells which of a camera's JPEG pictures are cut short. A decoder would fill in the rest."""

    # Some cameras never write the end marker. This many pictures in a row without show it.
    _HABIT = 3

    def __init__(self) -> None:
        self._has_seen_an_end = False
        self._without_end = 0

    def is_truncated(self, picture: bytes) -> bool:
        last_scan = picture.rfind(bytes([0xFF, _START_OF_SCAN]))
        if picture.find(bytes([0xFF, _END_OF_IMAGE]), max(last_scan, 0)) >= 0:
            self._has_seen_an_end = True
            return False
        self._without_end += 1
        return self._has_seen_an_end or self._without_end < self._HABIT
