"""Files that hold a sequence of masks (.slm) or of depth maps (.sld).

Such a file is a header, then records with checksums, and then an empty record. A record holds a
GOP of masks or one depth map, each with its name and format. Files are written and read as streams,
so a longer sequence takes no more memory. docs/shapes.md has the bit layout.
"""

import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from itertools import chain, islice, repeat
from typing import IO, Any, Literal, NamedTuple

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

type Pages = Iterable[Page | NDArray[Any]]
type ShapeKind = Literal["mask", "depth"]  # also the names of the two commands

VERSION = 1
_MAGICS: dict[ShapeKind, bytes] = {"mask": b"\x8aSLM", "depth": b"\x8aSLD"}
_HEADER = struct.Struct(">4sBHH")  # the magic, the version, the width and the height
_LENGTH_BYTES = 4
_CHECKSUM_BYTES = 4
_READ_BLOCK_BYTES = 1 << 20
# A record may have this many bytes, and this many more for each pixel of one page. The contours of
# pure noise take a few.
_MAX_RECORD_BASE_BYTES = 1 << 20
_MAX_RECORD_BYTES_PER_PIXEL = 32

_MAX_GOP_LENGTH = 8  # masks
_MAX_GOP_SAMPLES = 1 << 26  # large masks go in shorter GOPs, which bounds the memory

_FIRST_NAME = "00000.png"
_LAST_NUMBER = re.compile(r"[0-9]+(?=[^0-9]*$)")
_VALID_NAME = re.compile(r"[^./\0][^/\0]{0,250}\.png", re.IGNORECASE)


class ArchiveTotals(NamedTuple):
    """What was written to a file."""

    pages: int
    size: int  # bytes


def encode_masks(masks: Pages, file: IO[bytes], effort: int = DEFAULT_EFFORT) -> ArchiveTotals:
    """Write masks of one size losslessly. Return how many there were, and the bytes written."""
    if effort not in range(MAX_EFFORT + 1):
        raise SidelightError(f"the effort must be from 0 to {MAX_EFFORT}: {effort}")
    shape, pages = _pages_of_one_shape(masks)
    writer = ShapeFileWriter(file, "mask", shape)
    metadata = PageMetadataCoder()
    coder = MaskSequenceCoder(ContourCoder(effort))
    count = 0
    while gop := list(islice(pages, _gop_length(shape))):
        out = BitWriter()
        out.number(len(gop) - 1)
        for page in gop:
            metadata.write(out, page)
        coder.write(out, [page.samples for page in gop])
        writer.write(out.finish())
        count += len(gop)
    writer.finish()
    return ArchiveTotals(count, writer.size)


def decode_masks(file: IO[bytes]) -> Iterator[Page]:
    """Yield a file's masks. If it is damaged, yield those before the damage, and then raise."""
    return _reporting_damage(_read_masks(file))


def _read_masks(file: IO[bytes]) -> Iterator[Page]:
    reader = ShapeFileReader(file, "mask")
    metadata = PageMetadataCoder()
    coder = MaskSequenceCoder()
    for record in reader:
        count = record.number() + 1
        if count > _gop_length(reader.shape):
            raise ValueError("a group is too long")
        names_and_formats = [metadata.read(record) for _ in range(count)]
        masks = coder.read(record, count, reader.shape)
        for (name, format), samples in zip(names_and_formats, masks, strict=True):
            yield Page(name, samples, format).check()


def encode_depth(
    maps: Pages,
    file: IO[bytes],
    quality: DepthQuality | None = None,
    lumas: Iterable[NDArray[np.uint8]] | None = None,
) -> ArchiveTotals:
    """Write depth maps of one size. Return how many there were, and the bytes written.

    To code them for synthesis, `lumas` must have the picture of each.
    """
    quality = quality or DepthQuality()
    shape, pages = _pages_of_one_shape(maps)
    if bool(quality.synthesis) != (lumas is not None):
        raise SidelightError(
            "coding for synthesis needs the pictures, and they serve for nothing else"
        )

    def encode_page(page_and_luma: tuple[Page, NDArray[np.uint8] | None]) -> tuple[Page, bytes]:
        page, luma = page_and_luma
        check_depth(page)
        if quality.synthesis and (luma is None or luma.shape != page.samples.shape):
            raise SidelightError(f"{page.name or 'a depth map'} has no picture of its own size")
        return page, depth.encode(page.samples, quality, luma)

    writer = ShapeFileWriter(file, "depth", shape)
    metadata = PageMetadataCoder()
    lumas_or_none = chain(lumas or (), repeat(None))
    count = 0
    for page, data in map_ahead(encode_page, zip(pages, lumas_or_none, strict=False)):
        out = BitWriter()
        metadata.write(out, page)
        writer.write(out.finish() + data)
        count += 1
    writer.finish()
    return ArchiveTotals(count, writer.size)


def decode_depth(file: IO[bytes]) -> Iterator[Page]:
    """Yield a file's depth maps. If it is damaged, yield those before the damage, then raise."""
    return _reporting_damage(_read_depth_maps(file))


def _read_depth_maps(file: IO[bytes]) -> Iterator[Page]:
    reader = ShapeFileReader(file, "depth")
    metadata = PageMetadataCoder()

    def decode_page(fields: tuple[str, PageFormat, bytes]) -> Page:
        name, format, data = fields
        return Page(name, depth.decode(data, reader.shape), format).check()

    # The metadata has to be read in order, but the maps can be decoded side by side.
    records = ((*metadata.read(record), record.rest()) for record in reader)
    yield from map_ahead(decode_page, records)


def check_depth(page: Page) -> Page:
    """Return a page, or refuse it if it cannot be a depth map."""
    if page.format.mode not in ("L", "I;16"):
        subject = page.name or "a depth map"
        raise SidelightError(f"{subject} is not grey of 8 or 16 bits, so it does not hold depths")
    return page


def _gop_length(shape: tuple[int, ...]) -> int:
    height, width = shape
    return min(max(_MAX_GOP_SAMPLES // (height * width), 1), _MAX_GOP_LENGTH)


def _pages_of_one_shape(items: Pages) -> tuple[tuple[int, ...], Iterator[Page]]:
    """Return the first page's shape, and all the pages, each checked against that as it comes."""
    pages = (item if isinstance(item, Page) else Page.of(item) for item in items)
    first = next(pages, None)
    if first is None:
        raise SidelightError("there are no pictures to code")

    def size_of(page: Page) -> str:
        height, width = page.samples.shape
        return f"{width}x{height}"

    def checked_pages() -> Iterator[Page]:
        for number, page in enumerate(chain([first], pages), 1):
            if page.samples.shape != first.samples.shape:
                name = page.name or f"picture {number}"
                first_name = first.name or "the first"
                raise SidelightError(
                    f"{name} is {size_of(page)}, and {first_name} is {size_of(first)}"
                )
            yield page

    return first.samples.shape, checked_pages()


def _reporting_damage(pages: Iterator[Page]) -> Iterator[Page]:
    """Pass pages on, and turn a decoding error into one that says how many were intact."""
    count = 0
    try:
        for page in pages:
            yield page
            count += 1
    except (ValueError, ProtocolError) as error:
        raise SidelightError(f"it is damaged after {count} whole pictures: {error}") from None


class ShapeFileWriter:
    """Writes a file's header, and then its records.

    Each checksum continues from the previous one, so records cannot change places or files.
    """

    def __init__(self, file: IO[bytes], kind: ShapeKind, shape: tuple[int, ...]) -> None:
        self.size = 0  # bytes written
        self._file = file
        self._checksum = 0
        height, width = shape
        self._write_with_checksum(_HEADER.pack(_MAGICS[kind], VERSION, width, height))

    def write(self, record: bytes) -> None:
        self._write_with_checksum(len(record).to_bytes(_LENGTH_BYTES) + record)

    def finish(self) -> None:
        """Write the empty record that ends the file."""
        self.write(b"")

    def _write_with_checksum(self, data: bytes) -> None:
        self._checksum = zlib.crc32(data, self._checksum)
        self.size += self._file.write(data + self._checksum.to_bytes(_CHECKSUM_BYTES))


class ShapeFileReader:
    """Reads a file's header, and iterates over its records. It raises ValueError for damage."""

    def __init__(self, file: IO[bytes], kind: ShapeKind) -> None:
        self._file = file
        self._checksum = 0
        header = file.read(_HEADER.size)
        magic, version, width, height = _HEADER.unpack(header.ljust(_HEADER.size, b"\0"))
        if magic != _MAGICS[kind]:
            for other_kind, other_magic in _MAGICS.items():
                if magic == other_magic:
                    raise SidelightError(f"it is for `sidelight {other_kind} decode`")
            raise SidelightError(f"it is not from `sidelight {kind} encode`")
        self._verify_checksum(header)
        if version != VERSION:
            raise SidelightError("a newer Sidelight wrote it")
        if not (0 < width <= MAX_VIDEO_SIDE and 0 < height <= MAX_VIDEO_SIDE):
            raise SidelightError(
                f"it is {width}x{height}, past the limit of {MAX_VIDEO_SIDE} a side"
            )
        self.shape: tuple[int, int] = height, width
        self._max_record_bytes = (
            _MAX_RECORD_BASE_BYTES + _MAX_RECORD_BYTES_PER_PIXEL * width * height
        )

    def __iter__(self) -> Iterator[BitReader]:
        while record := self._read_record():
            yield BitReader(record)
        if self._file.read(1):
            raise ValueError("something follows its end")

    def _read_record(self) -> bytes:
        data = bytearray(self._file.read(_LENGTH_BYTES))
        size = _LENGTH_BYTES + int.from_bytes(data)
        if size > self._max_record_bytes:
            raise ValueError("a record is longer than any picture of its size needs")
        # Read a block at a time, so that a false length allocates no more than the file has.
        while len(data) < size:
            block = self._file.read(min(size - len(data), _READ_BLOCK_BYTES))
            if not block:
                break
            data += block
        self._verify_checksum(data)
        return bytes(data[_LENGTH_BYTES:])

    def _verify_checksum(self, data: bytes | bytearray) -> None:
        """Read the checksum that follows this data, and compare it."""
        self._checksum = zlib.crc32(data, self._checksum)
        stored = self._file.read(_CHECKSUM_BYTES)
        if len(stored) < _CHECKSUM_BYTES:
            raise ValueError("it is cut short")
        if int.from_bytes(stored) != self._checksum:
            raise ValueError("a checksum is wrong")


class PageMetadataCoder:
    """Either writes or reads the name and format of each page in turn.

    Each costs one bit while the names count up and the format stays the same.
    """

    def __init__(self) -> None:
        self._name = ""
        self._format = PageFormat("L")
        self._used_names: set[str] = set()

    def write(self, out: BitWriter, page: Page) -> None:
        predicted = self._predict_name()
        name = page.name or predicted
        try:
            self._use_name(name)
        except ValueError as error:
            raise SidelightError(str(error)) from None
        out.blob(b"" if name == predicted else name.encode(errors="surrogateescape"), 0)
        is_new_format = page.format != self._format
        out.bits(is_new_format, 1)
        if is_new_format:
            self._format = page.format
            out.number(MODES.index(page.format.mode))
            out.blob(page.format.colours, 0)
            out.blob(page.format.opacities, 0)

    def read(self, reader: BitReader) -> tuple[str, PageFormat]:
        name = reader.blob(0).decode(errors="surrogateescape") or self._predict_name()
        self._use_name(name)
        is_new_format = reader.bits(1)
        if is_new_format:
            mode_index = reader.number()
            if mode_index >= len(MODES):
                raise ValueError("a picture is of an unknown kind")
            colours = reader.blob(0)
            opacities = reader.blob(0)
            self._format = PageFormat(MODES[mode_index], colours, opacities)
        return name, self._format

    def _predict_name(self) -> str:
        """Return the previous name, with its last number raised by one."""
        if not self._used_names:
            return _FIRST_NAME
        return _LAST_NUMBER.sub(
            lambda number: str(int(number[0]) + 1).zfill(len(number[0])), self._name
        )

    def _use_name(self, name: str) -> None:
        """Refuse a name that is taken or hidden, or that would lead out of the folder."""
        if not _VALID_NAME.fullmatch(name) or name in self._used_names:
            raise ValueError(f"{name[:80]!r} is not a name of its own that ends in .png")
        self._name = name
        self._used_names.add(name)
