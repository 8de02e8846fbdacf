"""Renders the picture that an image request describes, within a known amount of memory.

The source is the coarsest pyramid level that has enough pixels. It is decoded, scaled, mirrored and
rotated by any right angle one *patch* at a time, into a canvas of the output's size. For an oblique
angle, a second canvas is then filled from the first, also patch by patch. So the peak memory
follows from the request alone, and the work can be stopped between patches.

Three coordinate systems meet here: the full image, the *window* (the requested region at the chosen
level, with its corner as the origin), and the output.
"""

import io
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from sidelight.errors import SidelightError
from sidelight.images.picture import PILLOW_MODES, Picture, to_pillow
from sidelight.images.writing import write_16_bit_png, write_pillow_image
from sidelight.rect import Rect
from sidelight_server.iiif.protocol import FORMATS, MAX_SIDE, ImageRequest, ParameterError

# Returns the chosen level's pixels for a region of the full image.
type RegionDecoder = Callable[[Rect], Picture]
# Is called between steps, and may raise to stop the work.
type StopCheck = Callable[[], None]
# Left, top, right and bottom, as Pillow takes them.
type _Edges = tuple[float, float, float, float]

SCALED_PATCH_SIDE = 2048  # pixels, both in the source and in the output
ROTATED_PATCH_SIDE = 512  # pixels, of a patch that is rotated by an oblique angle

_BACKGROUND = "white"  # behind transparency, in output that has none
_LANCZOS_RADIUS = 3  # pixels on each side, at the coarser of the two scales
_BICUBIC_RADIUS = 3  # pixels on each side, with one to spare for rounding
_PALETTE_SAMPLE_SIDE = 256  # pixels, of the sample from which a GIF's colours are chosen

# These are bytes for each pixel, measured on noise.
_PATCH_COPY_BYTES = 8  # Pillow's copies of a patch
_ROTATED_PATCH_BYTES = 40
_ENCODER_BYTES = {"WEBP": 40, "GIF": 8}

_FILTER_TABLE_BYTES = 64  # of the scaling filter's weights, for each row and column
_MAX_REALLOC_COPY_BYTES = 32 << 20  # up to this size, glibc copies a buffer as it grows
_SPARE_BYTES = 2 << 20  # for the encoders' tables and buffers


@dataclass(frozen=True, slots=True)
class PixelFormat:
    """The channels and the bits per sample of a source."""

    channels: int
    bits: int

    @property
    def bytes(self) -> int:
        """The size of one pixel in an array."""
        return self.channels * (1 if self.bits == 8 else 2)

    @property
    def canvas_bytes(self) -> int:
        """The size of one pixel in Pillow, which uses four bytes if there are several channels."""
        return 1 if self.channels == 1 else 4


def level_for(request: ImageRequest, top_level: int, max_area: int) -> int:
    """Return the coarsest level that has enough pixels for a request.

    A request that shrinks only one side a great deal may get a coarser level, to bound the work.
    """
    region = Rect(0, 0, request.region.width, request.region.height)
    width, height = request.size
    level = 0
    while level < top_level and region.halved(level).area > 1:
        current = region.halved(level)
        coarser = region.halved(level + 1)
        coarser_is_enough = coarser.width >= width and coarser.height >= height
        is_affordable = (
            current.area <= 4 * max_area and max(current.width, current.height) <= 4 * MAX_SIDE
        )
        if is_affordable and not coarser_is_enough:
            break
        level += 1
    return level


def max_area_within(pixel_format: PixelFormat, memory: int) -> int:
    """Return the most pixels of a JPEG, PNG or TIFF, at any right angle, within so many bytes."""
    canvas_bytes = max(pixel_format.canvas_bytes, pixel_format.bytes)
    patch_bytes = pixel_format.bytes + 4 * _PATCH_COPY_BYTES
    memory -= 2 * _SPARE_BYTES
    # Beside the canvas there is first a patch, and then the encoded output.
    in_many_patches = min(
        (memory - SCALED_PATCH_SIDE**2 * patch_bytes) / canvas_bytes,
        (memory - _MAX_REALLOC_COPY_BYTES) / (canvas_bytes + pixel_format.bytes),
    )
    # A small output is one patch, from a source of up to four times its pixels.
    in_one_patch = memory / (canvas_bytes + 4 * patch_bytes)
    return int(max(in_many_patches, in_one_patch))


class ImageRenderer:
    """Renders one request from one level of a source."""

    def __init__(self, request: ImageRequest, level: int, pixel_format: PixelFormat) -> None:
        self._request = request
        self._level = level
        self._pixel_format = pixel_format
        self._file_format = FORMATS[request.format]
        self._window = request.region.halved(level)

        self._is_scaled = request.size != (self._window.width, self._window.height)
        self._is_transposed = request.mirrored or request.degrees != 0
        self._is_oblique = request.degrees % 90 != 0
        is_recoloured = request.quality in ("gray", "bitonal")
        is_altered = self._is_scaled or self._is_transposed or is_recoloured
        self._is_16_bit = pixel_format.bits > 8 and self._file_format == "PNG" and not is_altered

        # A step is the source's pixels for each pixel of the output.
        width, height = request.size
        self._step_x = self._step(request.region.width, width)
        self._step_y = self._step(request.region.height, height)
        self._scales_vertically_first = self._step_y > 2 * self._step_x
        self._patch_size = self._choose_patch_size()

    @property
    def max_source_size(self) -> tuple[int, int]:
        """The largest width and height that are decoded at once."""
        return self._source_size(*self._patch_size)

    def peak_memory(self, decoder_bytes: int) -> int:
        """Return the most bytes that `render` takes, if decoding a patch takes `decoder_bytes`."""
        pixel_format = self._pixel_format
        area = math.prod(self._request.size)
        if self._is_16_bit:
            canvas = area * pixel_format.bytes
            encoded_pixel_bytes = pixel_format.bytes
        else:
            canvas = area * pixel_format.canvas_bytes
            encoded_pixel_bytes = pixel_format.channels
        peaks = [canvas + self._patch_memory()]

        if self._is_oblique:
            area = math.prod(self._rotated_size())
            rotated_canvas = 4 * area
            rotated_patch = min(area, ROTATED_PATCH_SIDE**2) * _ROTATED_PATCH_BYTES
            peaks.append(canvas + rotated_canvas + rotated_patch)
            canvas = rotated_canvas
            encoded_pixel_bytes = 2 if pixel_format.channels < 3 else 4  # it gains alpha

        encoder = area * _ENCODER_BYTES.get(self._file_format, 0)
        encoded = area * encoded_pixel_bytes
        peaks.append(canvas + encoder + encoded + min(encoded, _MAX_REALLOC_COPY_BYTES))
        return max(peaks) + decoder_bytes + _SPARE_BYTES

    def render(self, decode: RegionDecoder, check: StopCheck) -> bytes:
        """Return the encoded file."""
        output = _StoppableBuffer(check)
        if self._is_16_bit:
            write_16_bit_png(self._crop_16_bit(decode, check), output)
            return output.getvalue()
        image, icc_profile = self._crop_scale_and_transpose(decode, check)
        if self._is_oblique:
            image = self._rotate_obliquely(image, check)
        if self._pixel_format.channels > 2 and not image.mode.startswith("RGB"):
            icc_profile = None  # a colour profile does not describe a grey image
        if self._file_format == "GIF" and image.mode == "RGB":
            image = _with_palette(image)
        try:
            write_pillow_image(image, icc_profile, self._file_format, output)
        except SidelightError as error:
            raise ParameterError("format", self._request.format, f"will not do: {error}") from error
        return output.getvalue()

    # The sizes of patches.

    def _step(self, region_side: int, output_side: int) -> float:
        if not self._is_scaled:
            return 1.0
        return region_side / (1 << self._level) / output_side

    def _filter_radius(self, step: float) -> int:
        """Return how many source pixels on each side of a patch affect it."""
        if not self._is_scaled:
            return 0
        return math.ceil(_LANCZOS_RADIUS * max(step, 1)) + 1

    def _choose_patch_size(self) -> tuple[int, int]:
        """Return the width and height of a patch in the output."""
        output_width, output_height = self._request.size
        width = min(max(int(SCALED_PATCH_SIDE / max(self._step_x, 1)), 1), output_width)
        height = min(max(int(SCALED_PATCH_SIDE / max(self._step_y, 1)), 1), output_height)
        # Where one side shrinks to a few pixels, each of them draws on a long run of the source.
        # The other side of the patch is then shortened to make up for it.
        source_width, source_height = self._source_size(width, height)
        if source_height > 2 * SCALED_PATCH_SIDE:
            width = max(width * SCALED_PATCH_SIDE // source_height, 1)
        if source_width > 2 * SCALED_PATCH_SIDE:
            height = max(height * SCALED_PATCH_SIDE // source_width, 1)
        return width, height

    def _source_size(self, patch_width: int, patch_height: int) -> tuple[int, int]:
        """Return the size of the part of the window that a patch of this size is made from."""
        width = math.ceil(patch_width * self._step_x) + 2 * self._filter_radius(self._step_x) + 1
        height = math.ceil(patch_height * self._step_y) + 2 * self._filter_radius(self._step_y) + 1
        return min(width, self._window.width), min(height, self._window.height)

    def _patch_memory(self) -> int:
        """Return the most bytes that scaling and transposing one patch takes."""
        width, height = self._patch_size
        source_width, source_height = self.max_source_size
        memory = source_width * source_height * (self._pixel_format.bytes + _PATCH_COPY_BYTES)
        if self._is_transposed:
            memory += width * height * _PATCH_COPY_BYTES
        if self._is_scaled:
            # Scaling takes one pass in each direction, with a table of weights for each.
            if self._scales_vertically_first:
                area_between_passes = source_width * height
            else:
                area_between_passes = width * source_height
            memory += (area_between_passes + width * height) * _PATCH_COPY_BYTES
            memory += _FILTER_TABLE_BYTES * (source_width + source_height + width + height)
        return memory

    # Cropping, scaling, mirroring and right angles.

    def _patches(self, check: StopCheck) -> Iterator[Rect]:
        """Yield the patches of the output, as it is before mirroring and rotation."""
        output = Rect(0, 0, *self._request.size)
        width, height = self._patch_size
        for y in range(0, output.height, height):
            for x in range(0, output.width, width):
                check()
                yield Rect(x, y, width, height).intersection(output)

    def _in_full_image(self, part: Rect) -> Rect:
        """Return the region of the full image for a part of the window."""
        in_level = Rect(self._window.x + part.x, self._window.y + part.y, part.width, part.height)
        return in_level.doubled(self._level).intersection(self._request.region)

    def _crop_16_bit(self, decode: RegionDecoder, check: StopCheck) -> Picture:
        width, height = self._request.size
        pixels = np.empty((height, width, self._pixel_format.channels), np.uint16)
        for patch in self._patches(check):
            picture = decode(self._in_full_image(patch))
            pixels[patch.slices] = np.atleast_3d(picture.pixels)
            icc_profile = picture.icc_profile
            del picture  # so that it is freed before the next patch is decoded
        return Picture(pixels, icc_profile)

    def _crop_scale_and_transpose(
        self, decode: RegionDecoder, check: StopCheck
    ) -> tuple[Image.Image, bytes | None]:
        """Return the picture and its ICC profile. It is finished unless the angle is oblique."""
        mode = PILLOW_MODES[self._pixel_format.channels - 1]
        if self._is_oblique:
            canvas = Image.new(mode, self._request.size)
        else:
            output_mode = self._apply_quality(Image.new(mode, (1, 1))).mode
            canvas = Image.new(output_mode, self._rotated_size())
        icc_profile = None
        for patch in self._patches(check):
            icc_profile = self._draw_patch(canvas, patch, decode)
        return canvas, icc_profile

    def _draw_patch(self, canvas: Image.Image, patch: Rect, decode: RegionDecoder) -> bytes | None:
        """Draw one patch on the canvas, and return the source's ICC profile."""
        source, edges = self._source_of(patch)
        picture = decode(self._in_full_image(source)).with_bits(8)
        image = to_pillow(picture)
        if self._is_scaled:
            image = self._scale(image, patch, edges)
        if not self._is_oblique:
            image = self._apply_quality(image)
        image, corner = self._transpose(image, patch)
        canvas.paste(image, corner)
        return picture.icc_profile

    def _source_of(self, patch: Rect) -> tuple[Rect, _Edges]:
        """Return the part of the window that affects a patch, and the patch's edges within it."""
        if not self._is_scaled:
            return patch, (0, 0, patch.width, patch.height)
        # The region may start in the middle of one of the level's pixels.
        region = self._request.region.relative_to(self._window.doubled(self._level))
        origin_x = region.x / (1 << self._level)
        origin_y = region.y / (1 << self._level)
        left = origin_x + patch.x * self._step_x
        right = origin_x + patch.right * self._step_x
        top = origin_y + patch.y * self._step_y
        bottom = origin_y + patch.bottom * self._step_y

        radius_x = self._filter_radius(self._step_x)
        radius_y = self._filter_radius(self._step_y)
        source = Rect.from_edges(
            int(left) - radius_x,
            int(top) - radius_y,
            math.ceil(right) + radius_x,
            math.ceil(bottom) + radius_y,
        ).intersection(Rect(0, 0, self._window.width, self._window.height))
        edges = (
            left - source.x,
            top - source.y,
            min(right - source.x, source.width),
            min(bottom - source.y, source.height),
        )
        return source, edges

    def _scale(self, image: Image.Image, patch: Rect, edges: _Edges) -> Image.Image:
        lanczos = Image.Resampling.LANCZOS
        if self._scales_vertically_first:
            # Pillow would first scale, horizontally, all the rows that are about to go.
            left, top, right, bottom = edges
            rows = (0, top, image.width, bottom)
            image = image.resize((image.width, patch.height), lanczos, rows)
            edges = (left, 0, right, patch.height)
        return image.resize((patch.width, patch.height), lanczos, edges)

    def _transpose(self, image: Image.Image, patch: Rect) -> tuple[Image.Image, tuple[int, int]]:
        """Mirror a patch and rotate it by any right angle, and return it with its new corner."""
        width, height = self._request.size
        degrees = self._request.degrees
        if self._request.mirrored:
            image = image.transpose(Image.Transpose.FLIP_LEFT_RIGHT)
            patch = patch._replace(x=width - patch.right)
        if self._is_oblique or not degrees:
            return image, (patch.x, patch.y)
        corners = {
            90.0: (height - patch.bottom, patch.x),
            180.0: (width - patch.right, height - patch.bottom),
            270.0: (patch.y, width - patch.right),
        }
        return image.rotate(-degrees, expand=True), corners[degrees]

    # Oblique angles.

    def _cos_sin(self) -> tuple[float, float]:
        """Return the cosine and sine of the angle, which are exact for right angles."""
        angle = math.radians(self._request.degrees)
        return round(math.cos(angle), 15), round(math.sin(angle), 15)

    def _rotated_size(self) -> tuple[int, int]:
        width, height = self._request.size
        cos, sin = map(abs, self._cos_sin())
        if not self._is_oblique:
            return (width, height) if cos else (height, width)
        return (
            _pixels_spanned(width, width * cos + height * sin),
            _pixels_spanned(height, width * sin + height * cos),
        )

    def _rotate_obliquely(self, source: Image.Image, check: StopCheck) -> Image.Image:
        size = self._rotated_size()
        output_mode = self._apply_quality(self._rotated_patch(source, Rect(0, 0, 1, 1))).mode
        canvas = Image.new(output_mode, size)
        for patch in Rect(0, 0, *size).tiles(ROTATED_PATCH_SIDE):
            check()
            corner = (patch.x, patch.y)
            canvas.paste(self._apply_quality(self._rotated_patch(source, patch)), corner)
        return canvas

    def _rotated_patch(self, source: Image.Image, patch: Rect) -> Image.Image:
        """Return a patch of the source once it is rotated clockwise, with transparent corners."""
        cos, sin = self._cos_sin()
        # This maps an offset in the output to an offset in the source. Their centres correspond.
        matrix = np.array([[cos, sin], [-sin, cos]])
        corners = [(x, y) for x in (patch.x, patch.right) for y in (patch.y, patch.bottom)]
        from_centre = np.array(corners) - np.divide(self._rotated_size(), 2)
        source_corners = from_centre @ matrix.T + np.divide(source.size, 2)
        left, top = np.floor(source_corners.min(axis=0))
        right, bottom = np.ceil(source_corners.max(axis=0))
        part = Rect.from_edges(int(left), int(top), int(right), int(bottom))
        part = part.grown(_BICUBIC_RADIUS).intersection(Rect(0, 0, *source.size))

        size = (patch.width, patch.height)
        mode_with_alpha = source.mode.removesuffix("A") + "A"
        if not part.area:
            return Image.new(mode_with_alpha, size)
        image = source.crop((part.x, part.y, part.right, part.bottom)).convert(mode_with_alpha)
        translation = source_corners[0] - (part.x, part.y)
        affine = np.column_stack([matrix, translation]).ravel().tolist()
        return image.transform(size, Image.Transform.AFFINE, affine, Image.Resampling.BICUBIC)

    # Colour.

    def _apply_quality(self, image: Image.Image) -> Image.Image:
        """Convert to the requested quality, and remove any alpha that the output cannot have."""
        quality = self._request.quality
        if self._file_format == "JPEG" or quality == "bitonal":
            image = _without_alpha(image)
        if quality in ("gray", "bitonal"):
            image = image.convert(image.mode.replace("RGB", "L"))
        if quality == "bitonal":
            image = image.point([0] * 128 + [255] * 128)
        return image


class _StoppableBuffer(io.BytesIO):
    """A buffer that calls `check` at each write, which is where an encoder can be stopped."""

    def __init__(self, check: StopCheck) -> None:
        super().__init__()
        self._check = check

    def write(self, data: Any) -> int:
        self._check()
        return super().write(data)


def _pixels_spanned(side: int, extent: float) -> int:
    """Return how many whole pixels `extent` touches, if it is centred on a side of `side`."""
    return math.ceil((side + extent) / 2) - math.floor((side - extent) / 2)


def _without_alpha(image: Image.Image) -> Image.Image:
    if not image.has_transparency_data:
        return image
    background = Image.new(image.mode.removesuffix("A"), image.size, _BACKGROUND)
    background.paste(image, mask=image.getchannel("A"))
    return background


def _with_palette(image: Image.Image) -> Image.Image:
    """Choose a large picture's colours from a sample, as Pillow holds the GIL while it chooses."""
    if image.width * image.height <= _PALETTE_SAMPLE_SIDE**2:
        return image
    sample = image.resize((_PALETTE_SAMPLE_SIDE, _PALETTE_SAMPLE_SIDE), Image.Resampling.NEAREST)
    return image.quantize(palette=sample.quantize(), dither=Image.Dither.NONE)
