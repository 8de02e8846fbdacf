"""Makes the picture that a request describes, from the coarsest level that has enough pixels.

The source is decoded and scaled a piece at a time, into one canvas of the answer's size. A second
canvas takes the first one's pieces if the angle is not a right one. So the memory follows from the
request alone, and the work can be stopped between pieces.
"""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from PIL import Image

from sidelight.errors import SidelightError
from sidelight.images.picture import PILLOW_MODES, to_pillow
from sidelight.images.writing import write_16_bit_png, write_pillow_image
from sidelight.lar import Picture
from sidelight.rect import Rect
from sidelight_server.iiif.protocol import FORMATS, MAX_SIDE, ImageRequest, ParameterError

_Box: TypeAlias = tuple[float, float, float, float]  # left, top, right and bottom

_BACKGROUND = "white"  # behind transparency, in JPEG
SCALED_SIDE = 2048  # pixels of a piece, in the source and in the answer
_TURNED_SIDE = 512
_LANCZOS_REACH = 3  # pixels on each side, at the coarser of the two scales
_BICUBIC_REACH = 3  # with one to spare for rounding
_PALETTE_SAMPLE = 256  # pixels a side, from which a GIF's colours are chosen
# Bytes for each pixel, measured on noise: of Pillow's copies of a piece, and of an encoder's work.
_PIECE_BYTES = 8
_TURNED_PIECE_BYTES = 40
_ENCODER_BYTES = {"WEBP": 40, "GIF": 8}
_REGROWN_BYTES = 32 << 20  # up to this size, glibc copies a buffer as it grows
_SPARE_BYTES = 2 << 20  # for encoders' tables and buffers


@dataclass(frozen=True, slots=True)
class PixelFormat:
    channels: int
    bits: int

    @property
    def bytes(self) -> int:
        return self.channels * (1 if self.bits == 8 else 2)

    @property
    def canvas_bytes(self) -> int:
        """Pillow keeps a pixel of several channels in four bytes."""
        return 1 if self.channels == 1 else 4


def level_for(request: ImageRequest, top: int, max_area: int) -> int:
    """A request that is squeezed one way may get a coarser level, to bound the work."""
    region = Rect(0, 0, *request.region[2:])
    width, height = request.size
    level = 0
    while level < top and region.halved(level).area > 1:
        here = region.halved(level)
        above = region.halved(level + 1)
        has_enough = above.width >= width and above.height >= height
        if not has_enough and here.area <= 4 * max_area and max(here) <= 4 * MAX_SIDE:
            break
        level += 1
    return level


def largest_area(pixels: PixelFormat, memory: int) -> int:
    """Return the most pixels of a JPEG, PNG or TIFF, at any right angle, within so many bytes."""
    canvas = max(pixels.canvas_bytes, pixels.bytes)
    piece_bytes = pixels.bytes + 4 * _PIECE_BYTES
    memory -= 2 * _SPARE_BYTES
    # Beside the canvas there is first a piece, and then the coded answer.
    large = min(
        (memory - SCALED_SIDE**2 * piece_bytes) / canvas,
        (memory - _REGROWN_BYTES) / (canvas + pixels.bytes),
    )
    # A small answer is one piece, from a source of up to four times its pixels.
    small = memory / (canvas + 4 * piece_bytes)
    return int(max(large, small))


class ImageRenderer:
    """One request's picture, from a level of a source."""

    def __init__(self, request: ImageRequest, level: int, pixels: PixelFormat) -> None:
        self._request = request
        self._level = level
        self._pixels = pixels
        self._format = FORMATS[request.format]
        self._window = request.region.halved(level)
        self._is_scaled = request.size != self._window[2:]
        is_recoloured = request.quality in ("gray", "bitonal")
        self._is_transposed = bool(request.mirrored or request.degrees)
        self._is_slanted = bool(request.degrees % 90)
        is_exact = self._format == "PNG" and not (
            self._is_scaled or is_recoloured or self._is_transposed
        )
        self._is_deep = is_exact and pixels.bits > 8
        # The source's pixels for each of the answer's, across and down.
        self._steps = [
            side / 2**level / wanted if self._is_scaled else 1.0
            for side, wanted in zip(request.region[2:], request.size, strict=True)
        ]
        self._piece = [
            min(max(int(SCALED_SIDE / max(step, 1)), 1), wanted)
            for step, wanted in zip(self._steps, request.size, strict=True)
        ]
        # Where one side is squeezed to a few pixels, each draws on a long run of the source.
        for axis, other_side in enumerate(self.source_piece[::-1]):
            if other_side > 2 * SCALED_SIDE:
                self._piece[axis] = max(self._piece[axis] * SCALED_SIDE // other_side, 1)
        across, down = self._steps
        self._is_squashed = down > 2 * across

    @property
    def source_piece(self) -> tuple[int, int]:
        """The largest width and height that are decoded at once."""
        width, height = (
            min(math.ceil(side * step) + 2 * self._reach(step) + 1, whole)
            for side, step, whole in zip(self._piece, self._steps, self._window[2:], strict=True)
        )
        return width, height

    def memory(self, decoding: int) -> int:
        """Return the most bytes that `run` takes, if the source needs `decoding` for its work."""
        pixels = self._pixels
        area = math.prod(self._request.size)
        canvas = area * (pixels.bytes if self._is_deep else pixels.canvas_bytes)
        source_width, source_height = self.source_piece
        piece = source_width * source_height * (pixels.bytes + _PIECE_BYTES)
        if self._is_transposed:
            piece += math.prod(self._piece) * _PIECE_BYTES
        if self._is_scaled:
            # Scaling takes a pass each way, with a table of weights for each.
            width, height = self._piece
            halfway = source_width * height if self._is_squashed else width * source_height
            piece += (halfway + width * height) * _PIECE_BYTES
            piece += 64 * (source_width + source_height + sum(self._piece))
        peaks = [canvas + piece]
        coded_bytes = pixels.bytes if self._is_deep else pixels.channels
        if self._is_slanted:
            area = math.prod(self._turned_size())
            turned = 4 * area
            turning = min(area, _TURNED_SIDE**2) * _TURNED_PIECE_BYTES
            peaks.append(canvas + turned + turning)
            canvas = turned
            coded_bytes = 2 if pixels.channels < 3 else 4  # with alpha
        coded = area * coded_bytes
        encoding = area * _ENCODER_BYTES.get(self._format, 0)
        peaks.append(canvas + encoding + coded + min(coded, _REGROWN_BYTES))
        return max(peaks) + decoding + _SPARE_BYTES

    def run(self, decode: Callable[[Rect], Picture], check: Callable[[], None]) -> bytes:
        """Return the coded answer.

        `decode` gives the level's pixels for a region of the whole image. `check` is called between
        steps, and may raise to stop the work.
        """
        out = _CheckedBuffer(check)
        if self._is_deep:
            write_16_bit_png(self._deep_picture(decode, check), out)
            return out.getvalue()
        image, profile = self._scaled(decode, check)
        if self._is_slanted:
            image = self._slanted(image, check)
        if self._pixels.channels > 2 and not image.mode.startswith("RGB"):
            profile = None
        if self._format == "GIF" and image.mode == "RGB":
            image = _with_palette(image)
        try:
            write_pillow_image(image, profile, self._format, out)
        except SidelightError as error:
            raise ParameterError("format", self._request.format, f"will not do: {error}") from error
        return out.getvalue()

    def _pieces(self, check: Callable[[], None]) -> Iterator[Rect]:
        whole = Rect(0, 0, *self._request.size)
        width, height = self._piece
        for y in range(0, whole.height, height):
            for x in range(0, whole.width, width):
                check()
                yield Rect(x, y, width, height).intersection(whole)

    def _region_of(self, part: Rect) -> Rect:
        """Return the region of the whole image for a part of the level's window."""
        placed = Rect(self._window.x + part.x, self._window.y + part.y, part.width, part.height)
        return placed.doubled(self._level).intersection(self._request.region)

    def _deep_picture(
        self, decode: Callable[[Rect], Picture], check: Callable[[], None]
    ) -> Picture:
        width, height = self._request.size
        pixels = np.empty((height, width, self._pixels.channels), np.uint16)
        for piece in self._pieces(check):
            picture = decode(self._region_of(piece))
            pixels[piece.slices] = np.atleast_3d(picture.pixels)
            profile = picture.icc_profile
            del picture
        return Picture(pixels, profile)

    def _scaled(
        self, decode: Callable[[Rect], Picture], check: Callable[[], None]
    ) -> tuple[Image.Image, bytes | None]:
        """Return the picture and its ICC profile. Unless it is to be slanted, it is finished."""
        mode = PILLOW_MODES[self._pixels.channels - 1]
        if self._is_slanted:
            canvas = Image.new(mode, self._request.size)
        else:
            canvas = Image.new(self._recoloured(Image.new(mode, (1, 1))).mode, self._turned_size())

        def draw(piece: Rect) -> bytes | None:
            part, box = self._source_of(piece)
            picture = decode(self._region_of(part)).with_bits(8)
            image = to_pillow(picture)
            if self._is_scaled:
                image = self._resized(image, piece, box)
            if not self._is_slanted:
                image = self._recoloured(image)
            canvas.paste(*self._transposed(image, piece))
            return picture.icc_profile

        profiles = {draw(piece) for piece in self._pieces(check)}
        return canvas, profiles.pop()

    def _resized(self, image: Image.Image, piece: Rect, box: _Box) -> Image.Image:
        lanczos = Image.Resampling.LANCZOS
        if self._is_squashed:  # Pillow would first stretch all the rows that are about to go
            left, top, right, bottom = box
            image = image.resize(
                (image.width, piece.height), lanczos, (0, top, image.width, bottom)
            )
            box = left, 0, right, piece.height
        return image.resize(piece[2:], lanczos, box)

    def _transposed(self, image: Image.Image, piece: Rect) -> tuple[Image.Image, tuple[int, int]]:
        """Mirror a piece and turn it by any right angle, and return it with its new corner."""
        width, height = self._request.size
        if self._request.mirrored:
            image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
            piece = piece._replace(x=width - piece.right)
        if self._is_slanted or not self._request.degrees:
            return image, (piece.x, piece.y)
        corners = {
            90.0: (height - piece.bottom, piece.x),
            180.0: (width - piece.right, height - piece.bottom),
            270.0: (piece.y, width - piece.right),
        }
        return image.rotate(-self._request.degrees, expand=True), corners[self._request.degrees]

    def _source_of(self, piece: Rect) -> tuple[Rect, _Box]:
        """Return the part of the window that bears on a piece, and the piece's edges within it."""
        if not self._is_scaled:
            return piece, (0, 0, piece.width, piece.height)
        # The region may start in the middle of one of the level's pixels.
        region = self._request.region.relative_to(self._window.doubled(self._level))
        across, down = self._steps
        left, right = (region.x / 2**self._level + x * across for x in (piece.x, piece.right))
        top, bottom = (region.y / 2**self._level + y * down for y in (piece.y, piece.bottom))
        part = Rect.from_edges(
            int(left) - self._reach(across),
            int(top) - self._reach(down),
            math.ceil(right) + self._reach(across),
            math.ceil(bottom) + self._reach(down),
        ).intersection(Rect(0, 0, *self._window[2:]))
        ends = min(right - part.x, part.width), min(bottom - part.y, part.height)
        return part, (left - part.x, top - part.y, *ends)

    def _reach(self, step: float) -> int:
        return math.ceil(_LANCZOS_REACH * max(step, 1)) + 1 if self._is_scaled else 0

    def _slanted(self, source: Image.Image, check: Callable[[], None]) -> Image.Image:
        whole = Rect(0, 0, *self._turned_size())
        canvas = Image.new(self._recoloured(self._turned(source, Rect(0, 0, 1, 1))).mode, whole[2:])
        for piece in whole.tiles(_TURNED_SIDE):
            check()
            canvas.paste(self._recoloured(self._turned(source, piece)), piece[:2])
        return canvas

    def _cos_sin(self) -> tuple[float, float]:
        angle = math.radians(self._request.degrees)
        return round(math.cos(angle), 15), round(math.sin(angle), 15)

    def _turned_size(self) -> tuple[int, int]:
        width, height = self._request.size
        cos, sin = map(abs, self._cos_sin())
        if not self._is_slanted:
            return (width, height) if cos else (height, width)

        def around(side: int, extent: float) -> int:
            return math.ceil((side + extent) / 2) - math.floor((side - extent) / 2)

        return around(width, width * cos + height * sin), around(height, width * sin + height * cos)

    def _turned(self, source: Image.Image, piece: Rect) -> Image.Image:
        """Return a piece of the source as it is once turned clockwise, with clear corners."""
        cos, sin = self._cos_sin()
        # This takes a step in the answer to a step in the source. Their centres correspond.
        matrix = np.array([[cos, sin], [-sin, cos]])
        corners = [(x, y) for x in (piece.x, piece.right) for y in (piece.y, piece.bottom)]
        from_centre = np.array(corners) - np.divide(self._turned_size(), 2)
        places = from_centre @ matrix.T + np.divide(source.size, 2)
        edges = [*np.floor(places.min(axis=0)), *np.ceil(places.max(axis=0))]
        part = (
            Rect.from_edges(*map(int, edges))
            .grown(_BICUBIC_REACH)
            .intersection(Rect(0, 0, *source.size))
        )
        mode = source.mode.removesuffix("A") + "A"
        if not part.area:
            return Image.new(mode, piece[2:])
        image = source.crop((part.x, part.y, part.right, part.bottom)).convert(mode)
        affine = np.column_stack([matrix, places[0] - part[:2]]).ravel().tolist()
        return image.transform(piece[2:], Image.Transform.AFFINE, affine, Image.Resampling.BICUBIC)

    def _recoloured(self, image: Image.Image) -> Image.Image:
        quality = self._request.quality
        if self._format == "JPEG" or quality == "bitonal":
            image = _flattened(image)
        if quality in ("gray", "bitonal"):
            image = image.convert(image.mode.replace("RGB", "L"))
        return image.point([0] * 128 + [255] * 128) if quality == "bitonal" else image


class _CheckedBuffer(io.BytesIO):
    """Encoders write as they go, so this is where they can be stopped."""

    def __init__(self, check: Callable[[], None]) -> None:
        super().__init__()
        self._check = check

    def write(self, data: Any) -> int:
        self._check()
        return super().write(data)


def _flattened(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data:
        return image
    behind = Image.new(image.mode[:-1], image.size, _BACKGROUND)
    behind.paste(image, mask=image.getchannel("A"))
    return behind


def _with_palette(image: Image.Image) -> Image.Image:
    """Choose a large picture's colours from a sample, as Pillow holds the GIL while it chooses."""
    if image.width * image.height <= _PALETTE_SAMPLE**2:
        return image
    sample = image.resize((_PALETTE_SAMPLE, _PALETTE_SAMPLE), Image.Resampling.NEAREST)
    return image.quantize(palette=sample.quantize(), dither=Image.Dither.NONE)
