"""Rectangles of pixels."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sidelight.errors import SidelightError


class Rect(NamedTuple):
    x: int
    y: int
    width: int
    height: int

    @staticmethod
    def parse(text: str) -> "Rect":
        if not re.fullmatch(r"\s*[0-9]{1,12}\s*(,\s*[0-9]{1,12}\s*){3}", text):
            raise SidelightError(f'the region "{text}" is not X,Y,W,H in whole pixels')
        return Rect(*map(int, text.split(",")))

    @staticmethod
    def from_edges(left: int, top: int, right: int, bottom: int) -> "Rect":
        return Rect(left, top, max(right - left, 0), max(bottom - top, 0))

    def __str__(self) -> str:
        return ",".join(map(str, self))

    @property
    def right(self) -> int:
        return self.x + self.width

    @property
    def bottom(self) -> int:
        return self.y + self.height

    @property
    def area(self) -> int:
        return self.width * self.height

    @property
    def slices(self) -> tuple[slice, slice]:
        """Its rows and columns in an array."""
        return slice(self.y, self.bottom), slice(self.x, self.right)

    def intersection(self, other: "Rect") -> "Rect":
        left, top = max(self.x, other.x), max(self.y, other.y)
        return Rect.from_edges(
            left, top, min(self.right, other.right), min(self.bottom, other.bottom)
        )

    def relative_to(self, other: "Rect") -> "Rect":
        """With the other's corner as the origin."""
        return Rect(self.x - other.x, self.y - other.y, self.width, self.height)

    def halved(self, times: int = 1) -> "Rect":
        """The least that covers it in a picture that is halved so many times."""
        right, bottom = -(-self.right >> times), -(-self.bottom >> times)
        return Rect.from_edges(self.x >> times, self.y >> times, right, bottom)

    def doubled(self, times: int = 1) -> "Rect":
        return Rect(*(value << times for value in self))

    def grown(self, margin: int) -> "Rect":
        return Rect.from_edges(
            self.x - margin, self.y - margin, self.right + margin, self.bottom + margin
        )

    def tiles(self, side: int) -> Iterator["Rect"]:
        for y in range(self.y, self.bottom, side):
            for x in range(self.x, self.right, side):
                yield Rect(x, y, side, side).intersection(self)

    def clipped_to_picture(self, width: int, height: int) -> "Rect":
        """The part of a region that a picture has. It is an error if there is none."""
        if self.width <= 0 or self.height <= 0:
            raise SidelightError(f"the region {self} has no width or no height")
        if not (part := self.intersection(Rect(0, 0, width, height))).area:
            raise SidelightError(f"the region {self} is outside the picture of {width}x{height}")
        return part
