"""The file that holds masks or depth maps: a header, records with checksums, and an empty one."""

import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError, SidelightError
from sidelight.limits import MAX_VIDEO_SIDE
from sidelight.shape import depth
from sidelight.shape.contours import DEFAULT_EFFORT, MAX_EFFORT, ContourCoder, MaskSequenceCoder
from sidelight.shape.depth import DepthQuality
from sidelight.shape.pages import MODES, Page, PageFormat
from sidelight.threads import map_ahead

VERSION = 1
MAGICS = {"mask": b"\x8aSLM", "depth": b"\x8aSLD"}
_HEAD = struct.Struct(">4sBHH")
_CHUNK = 1 << 20
_MOST_A_PIXEL = 32  # bytes; the contours of pure noise take a few


class ShapeFileWriter:
    """Each checksum goes on from the last, so records cannot change places or files."""

    def __init__(self, file: IO[bytes], kind: str, shape: tuple[int, ...]) -> None:
        self._file, self._checksum, self.size = file, 0, 0
        self._put(_HEAD.pack(MAGICS[kind], VERSION, *shape[::-1]))

    def write(self, record: bytes) -> None:
        self._put(len(record).to_bytes(4) + record)

    def _put(self, data: bytes) -> None:
        self._checksum = zlib.crc32(data, self._checksum)
        self.size += self._file.write(data + self._checksum.to_bytes(4))


class ShapeFileReader:
    """Raises ValueError for damage."""

    def __init__(self, file: IO[bytes], kind: str) -> None:
        self._file, self._checksum, head = file, 0, file.read(_HEAD.size)
        magic, version, width, height = _HEAD.unpack(head.ljust(_HEAD.size, b"\0"))
        if other := next(
            (name for name, own in MAGICS.items() if own == magic and name != kind), None
        ):
            raise SidelightError(f"it is for `sidelight {other} decode`")
        if magic != MAGICS[kind]:
            raise SidelightError(f"it is not from `sidelight {kind} encode`")
        self._check(head)
        if version != VERSION:
            raise SidelightError("a newer Sidelight wrote it")
        if not 0 < min(width, height) <= max(width, height) <= MAX_VIDEO_SIDE:
            raise SidelightError(
                f"it is {width}x{height}, past the limit of {MAX_VIDEO_SIDE} a side"
            )
        self.shape: tuple[int, int] = height, width

    def __iter__(self) -> Iterator[BitReader]:
        while True:
            record = bytearray(self._file.read(4))
            size = 4 + int.from_bytes(record)
            if size > _CHUNK + _MOST_A_PIXEL * self.shape[0] * self.shape[1]:
                raise ValueError("a record is longer than any picture of its size needs")
            while len(record) < size and (more := self._file.read(min(size - len(record), _CHUNK))):
                record += more
            self._check(record)
            if size == 4:
                break
            yield BitReader(bytes(record[4:]))
        if self._file.read(1):
            raise ValueError("something follows its end")

    def _check(self, data: bytes | bytearray) -> None:
        self._checksum, stated = zlib.crc32(data, self._checksum), self._file.read(4)
        if stated != self._checksum.to_bytes(4):
            raise ValueError("a checksum is wrong" if len(stated) == 4 else "it is cut short")


class PageMetadataCoder:
    """Each page's name and look, which cost a bit each while they go on as before."""

    def __init__(self) -> None:
        self._name, self._look, self._used = "", PageFormat("L"), set[str]()

    def write(self, out: BitWriter, page: Page) -> None:
        usual = self._next_name()
        try:
            self._take(page.name or usual)
        except ValueError as error:
            raise SidelightError(str(error)) from None
        out.blob(b"" if self._name == usual else self._name.encode(errors="surrogateescape"), 0)
        out.bits(is_new := page.format != self._look, 1)
        if is_new:
            self._look = page.format
            out.number(MODES.index(page.format.mode))
            for table in page.format[1:]:
                out.blob(table, 0)

    def read(self, reader: BitReader) -> tuple[str, PageFormat]:
        self._take(reader.blob(0).decode(errors="surrogateescape") or self._next_name())
        if reader.bits(1):
            if (mode := reader.number()) >= len(MODES):
                raise ValueError("a picture is of an unknown kind")
            self._look = PageFormat(MODES[mode], reader.blob(0), reader.blob(0))
        return self._name, self._look

    def _next_name(self) -> str:
        if not self._used:
            return "00000.png"
        return re.sub(r"[0-9]+(?=[^0-9]*$)", lambda m: f"{int(m[0]) + 1:0{len(m[0])}}", self._name)

    def _take(self, name: str) -> None:
        if not re.fullmatch(r"(?i)[^./\0][^/\0]{0,250}\.png", name) or name in self._used:
            raise ValueError(f"{name[:80]!r} is not a name of its own that ends in .png")
        self._name = name
        self._used.add(name)


# MERGED: Sequences of masks, and of depth maps, to a file and back. Memory does not grow with their
# MERGED: length.

Pages: TypeAlias = Iterable[Page | NDArray[Any]]

_GROUP, _GROUP_SAMPLES = 8, 1 << 26


def encode_masks(masks: Pages, file: IO[bytes], effort: int = DEFAULT_EFFORT) -> tuple[int, int]:
    """Losslessly. Returns how many there were, and the bytes written."""
    if effort not in range(MAX_EFFORT + 1):
        raise SidelightError(f"the effort must be from 0 to {MAX_EFFORT}: {effort}")
    first, pages = _alike(masks)
    writer, labels, coder = (
        ShapeFileWriter(file, "mask", first.samples.shape),
        PageMetadataCoder(),
        MaskSequenceCoder(ContourCoder(effort)),
    )
    count = 0
    while group := list(islice(pages, _group_for(first.samples.size))):
        (out := BitWriter()).number(len(group) - 1)
        for page in group:
            labels.write(out, page)
        coder.write(out, [page.samples for page in group])
        writer.write(out.finish())
        count += len(group)
    writer.write(b"")
    return count, writer.size


def decode_masks(file: IO[bytes]) -> Iterator[Page]:
    """Those before any damage come first, and then the error."""

    def pages() -> Iterator[Page]:
        reader, labels, coder = (
            ShapeFileReader(file, "mask"),
            PageMetadataCoder(),
            MaskSequenceCoder(),
        )
        for record in reader:
            if (count := record.number() + 1) > _group_for(reader.shape[0] * reader.shape[1]):
                raise ValueError("a group is too long")
            names = [labels.read(record) for _ in range(count)]
            for (name, look), samples in zip(
                names, coder.read(record, count, reader.shape), strict=True
            ):
                yield Page(name, samples, look).check()

    return _counted(pages())


def encode_depth(
    maps: Pages,
    file: IO[bytes],
    quality: DepthQuality | None = None,
    lumas: Iterable[NDArray[np.uint8]] | None = None,
) -> tuple[int, int]:
    """For synthesis, `lumas` has each one's picture. Returns the count, and the bytes written."""
    quality, (first, pages) = quality or DepthQuality(), _alike(maps)
    if bool(quality.synthesis) != (lumas is not None):
        raise SidelightError(
            "coding for synthesis needs the pictures, and they serve for nothing else"
        )

    def code(pair: tuple[Page, NDArray[np.uint8] | None]) -> tuple[Page, bytes]:
        page, luma = pair
        check_depth(page)
        if quality.synthesis and (luma is None or luma.shape != page.samples.shape):
            raise SidelightError(f"{page.name or 'a depth map'} has no picture of its own size")
        return page, depth.encode(page.samples, quality, luma)

    writer, labels, count = (
        ShapeFileWriter(file, "depth", first.samples.shape),
        PageMetadataCoder(),
        0,
    )
    for page, data in map_ahead(code, zip(pages, chain(lumas or (), repeat(None)), strict=False)):
        labels.write(out := BitWriter(), page)
        writer.write(out.finish() + data)
        count += 1
    writer.write(b"")
    return count, writer.size


def decode_depth(file: IO[bytes]) -> Iterator[Page]:
    """Those before any damage come first, and then the error."""

    def pages() -> Iterator[Page]:
        reader, labels = ShapeFileReader(file, "depth"), PageMetadataCoder()

        def decode(own: tuple[str, PageFormat, bytes]) -> Page:
            return Page(own[0], depth.decode(own[2], reader.shape), own[1]).check()

        yield from map_ahead(decode, ((*labels.read(record), record.rest()) for record in reader))

    return _counted(pages())


def check_depth(page: Page) -> Page:
    if page.format.mode not in ("L", "I;16"):
        what = page.name or "a depth map"
        raise SidelightError(f"{what} is not grey of 8 or 16 bits, so it does not hold depths")
    return page


def _group_for(samples: int) -> int:
    return min(max(_GROUP_SAMPLES // samples, 1), _GROUP)


def _alike(given: Pages) -> tuple[Page, Iterator[Page]]:
    pages = (own if isinstance(own, Page) else Page.of(own) for own in given)
    if (first := next(pages, None)) is None:
        raise SidelightError("there are no pictures to code")

    def checked() -> Iterator[Page]:
        for number, page in enumerate(chain([first], pages), 1):
            if page.samples.shape != first.samples.shape:
                own, usual = ("{1}x{0}".format(*p.samples.shape) for p in (page, first))
                name = page.name or f"picture {number}"
                raise SidelightError(f"{name} is {own}, and {first.name or 'the first'} is {usual}")
            yield page

    return first, checked()


def _counted(pages: Iterator[Page]) -> Iterator[Page]:
    count = 0
    try:
        for page in pages:
            yield page
            count += 1
    except (ValueError, ProtocolError) as error:
        raise SidelightError(f"it is damaged after {count} whole pictures: {error}") from None
