"""Rectangles of pixels."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from sidelight.errors import SidelightError


class Rect(NamedTuple):
    """A rectangle by its top left pixel and its size. `right` and `bottom` lie just outside it."""

    x: int
    y: int
    width: int
    height: int

    @staticmethod
    def parse(text: str) -> Rect:
        """Read "X,Y,W,H"."""
        if not re.fullmatch(r"\s*[0-9]{1,12}\s*(,\s*[0-9]{1,12}\s*){3}", text):
            raise SidelightError(f'the region "{text}" is not X,Y,W,H in whole pixels')
        return Rect(*map(int, text.split(",")))

    @staticmethod
    def from_edges(left: int, top: int, right: int, bottom: int) -> Rect:
        """Return the rectangle between these edges, which is empty if they cross."""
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
        """The rectangle's rows and columns, to index an array with."""
        return slice(self.y, self.bottom), slice(self.x, self.right)

    def intersection(self, other: Rect) -> Rect:
        return Rect.from_edges(
            max(self.x, other.x),
            max(self.y, other.y),
            min(self.right, other.right),
            min(self.bottom, other.bottom),
        )

    def relative_to(self, other: Rect) -> Rect:
        """Return the rectangle with the other's top left corner as the origin."""
        return Rect(self.x - other.x, self.y - other.y, self.width, self.height)

    def halved(self, times: int = 1) -> Rect:
        """Return the smallest rectangle that covers this one in a picture halved so many times."""
        right = -(-self.right >> times)  # rounded up
        bottom = -(-self.bottom >> times)
        return Rect.from_edges(self.x >> times, self.y >> times, right, bottom)

    def doubled(self, times: int = 1) -> Rect:
        """Return the same rectangle in a picture that is doubled so many times."""
        return Rect(*(value << times for value in self))

    def grown(self, margin: int) -> Rect:
        return Rect.from_edges(
            self.x - margin, self.y - margin, self.right + margin, self.bottom + margin
        )

    def tiles(self, side: int) -> Iterator[Rect]:
        """Yield squares that cover the rectangle, row by row. Those at its far edges are cut."""
        for y in range(self.y, self.bottom, side):
            for x in range(self.x, self.right, side):
                yield Rect(x, y, side, side).intersection(self)

    def clipped_to_picture(self, width: int, height: int) -> Rect:
        """Return the part that lies inside a picture, or raise SidelightError if none does."""
        if self.width <= 0 or self.height <= 0:
            raise SidelightError(f"the region {self} has no width or no height")
        inside = self.intersection(Rect(0, 0, width, height))
        if not inside.area:
            raise SidelightError(f"the region {self} is outside the picture of {width}x{height}")
        return inside
