"""The two things that the IIIF Image API 3.0 defines: image requests and image information.

An image request is a path of the form `{region}/{size}/{rotation}/{quality}.{format}`. The image
information document, `info.json`, tells a client which requests it can make.
"""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from sidelight.errors import SidelightError
from sidelight.rect import Rect

CONTEXT_URL = "http://iiif.io/api/image/3/context.json"
PROFILE_URL = "http://iiif.io/api/image/3/level2.json"

MAX_SIDE = 65_500  # pixels, which is JPEG's limit
TILE_SIDE = 256  # pixels, of the tiles that clients are advised to request
QUALITIES = ("default", "color", "gray", "bitonal")
# Pillow's name for the format that each suffix stands for.
FORMATS = {"jpg": "JPEG", "png": "PNG", "webp": "WEBP", "tif": "TIFF", "gif": "GIF"}

_MIN_LISTED_SIDE = 32  # pixels on the longer side, of the sizes that info.json lists
_EXTRA_FEATURES = (
    "canonicalLinkHeader",
    "mirroring",
    "profileLinkHeader",
    "rotationArbitrary",
    "sizeUpscaling",
)

_INTEGER = r"([0-9]{1,12})"
_DECIMAL = r"([0-9]{1,12}(?:\.[0-9]{1,20})?|\.[0-9]{1,20})"


class ParameterError(SidelightError):
    """One named parameter of a request is invalid."""

    def __init__(self, parameter: str, given: str, fault: str) -> None:
        super().__init__(f'{parameter} "{given[:80]}" {fault}')
        self.parameter = parameter


@dataclass(frozen=True, slots=True)
class ImageRequest:
    """A valid image request. Its steps apply in the order of these fields."""

    region: Rect  # in the pixels of the full image
    size: tuple[int, int]  # the width and height to scale the region to
    mirrored: bool
    degrees: float  # clockwise
    quality: str
    format: str  # a key of FORMATS
    canonical: str  # the last four parts of the path, in the specification's canonical form


def image_information(
    url: str, bounds: Rect, max_area: int, finest_level: int = 0
) -> dict[str, Any]:
    """Return `info.json`, listing no size or scale that is finer than `finest_level`."""
    longer_side = max(bounds.width, bounds.height)
    size_levels = max((longer_side // _MIN_LISTED_SIDE).bit_length(), finest_level + 1)
    sizes = [bounds.halved(level) for level in reversed(range(finest_level, size_levels))]
    one_tile_level = max(((longer_side - 1) // TILE_SIDE).bit_length(), finest_level)
    scale_factors = [1 << level for level in range(finest_level, one_tile_level + 1)]
    return {
        "@context": CONTEXT_URL,
        "id": url,
        "type": "ImageService3",
        "protocol": "http://iiif.io/api/image",
        "profile": "level2",
        "width": bounds.width,
        "height": bounds.height,
        "maxWidth": MAX_SIDE,
        "maxHeight": MAX_SIDE,
        "maxArea": max_area,
        "sizes": [
            {"width": size.width, "height": size.height}
            for size in sizes
            if size.area <= max_area and max(size.width, size.height) <= MAX_SIDE
        ],
        "tiles": [{"width": TILE_SIDE, "height": TILE_SIDE, "scaleFactors": scale_factors}],
        "extraQualities": [quality for quality in QUALITIES if quality != "default"],
        "extraFormats": [suffix for suffix in FORMATS if suffix not in ("jpg", "png")],
        "extraFeatures": list(_EXTRA_FEATURES),
    }


def parse_image_request(
    region: str, size: str, rotation: str, file_name: str, bounds: Rect, max_area: int
) -> ImageRequest:
    """Parse the four parts of a request for an image with these bounds, or raise ParameterError."""
    rect = _parse_region(region, bounds)
    width, height = _parse_size(size, rect, max_area)
    mirrored, degrees = _parse_rotation(rotation, width, height, max_area)
    quality, _, suffix = file_name.partition(".")
    _check_choice("quality", quality, QUALITIES)
    _check_choice("format", suffix, FORMATS)
    canonical_parts = (
        "full" if rect == bounds else str(rect),
        _canonical_size(width, height, rect, max_area),
        _canonical_rotation(mirrored, degrees),
        file_name,
    )
    return ImageRequest(
        region=rect,
        size=(width, height),
        mirrored=mirrored,
        degrees=degrees,
        quality=quality,
        format=suffix,
        canonical="/".join(canonical_parts),
    )


def _parse_region(text: str, bounds: Rect) -> Rect:
    if text == "full":
        return bounds
    if text == "square":
        side = min(bounds.width, bounds.height)
        return Rect((bounds.width - side) // 2, (bounds.height - side) // 2, side, side)
    if match := re.fullmatch(",".join([_INTEGER] * 4), text):
        region = Rect(*map(int, match.groups()))
    elif match := re.fullmatch("pct:" + ",".join([_DECIMAL] * 4), text):
        x, y, width, height = (Fraction(percent) / 100 for percent in match.groups())
        region = Rect(
            _round_half_up(x * bounds.width),
            _round_half_up(y * bounds.height),
            _round_half_up(width * bounds.width),
            _round_half_up(height * bounds.height),
        )
    else:
        raise ParameterError("region", text, "is not full, square, x,y,w,h or pct:x,y,w,h")
    if not region.area:
        raise ParameterError("region", text, "has no width or no height")
    clipped = region.intersection(bounds)
    if not clipped.area:
        fault = f"is outside the image of {bounds.width}x{bounds.height}"
        raise ParameterError("region", text, fault)
    return clipped


def _parse_size(text: str, region: Rect, max_area: int) -> tuple[int, int]:
    may_enlarge = text.startswith("^")
    form = text.removeprefix("^")
    if form == "max":
        return _max_size(region, max_area)
    if match := re.fullmatch(f"{_INTEGER},{_INTEGER}", form):
        width = int(match[1])
        height = int(match[2])
        if not width or not height:
            raise _too_small_error(text)
        if not may_enlarge and (width > region.width or height > region.height):
            raise _enlarged_error(text, region)
    else:
        scale = _parse_scale(text, region, max_area)
        if scale > 1 and not may_enlarge:
            raise _enlarged_error(text, region)
        width = _round_half_up(scale * region.width)
        height = _round_half_up(scale * region.height)
        if scale and not form.startswith("pct"):
            # A side that the request leaves to the server is at least one pixel.
            width = max(width, 1)
            height = max(height, 1)
        if not width or not height:
            raise _too_small_error(text)
    if max(width, height) > MAX_SIDE or width * height > max_area:
        raise ParameterError("size", text, f"is over {MAX_SIDE} a side, or {max_area} pixels")
    return width, height


def _parse_scale(text: str, region: Rect, max_area: int) -> Fraction:
    """Return the scale that a size asks for, in one of the forms that keep the aspect ratio."""
    may_enlarge = text.startswith("^")
    form = text.removeprefix("^")
    if match := re.fullmatch(f"pct:{_DECIMAL}", form):
        return Fraction(match[1]) / 100
    if match := re.fullmatch(f"{_INTEGER},", form):
        return Fraction(int(match[1]), region.width)
    if match := re.fullmatch(f",{_INTEGER}", form):
        return Fraction(int(match[1]), region.height)
    if match := re.fullmatch(f"!{_INTEGER},{_INTEGER}", form):
        scale = min(Fraction(int(match[1]), region.width), Fraction(int(match[2]), region.height))
        if scale <= 1 or may_enlarge:
            return min(scale, _max_scale(region, max_area))
        return scale
    forms = "max, w, or ,h or w,h or !w,h or pct:n, with ^ first to enlarge"
    raise ParameterError("size", text, f"is not {forms}")


def _too_small_error(text: str) -> ParameterError:
    return ParameterError("size", text, "comes to less than a pixel")


def _enlarged_error(text: str, region: Rect) -> ParameterError:
    fault = f"is larger than the region of {region.width}x{region.height}; put ^ first to enlarge"
    return ParameterError("size", text, fault)


def _max_size(region: Rect, max_area: int) -> tuple[int, int]:
    """Return the size that `max` stands for, which never enlarges the region."""
    scale = min(_max_scale(region, max_area), Fraction(1))
    return max(int(scale * region.width), 1), max(int(scale * region.height), 1)


def _max_scale(region: Rect, max_area: int) -> Fraction:
    """Return the largest scale at which the region is within the limits on side and area."""
    longer_side = max(region.width, region.height)
    shorter_side = min(region.width, region.height)
    fits_unscaled = region.area <= max_area
    by_side = Fraction(MAX_SIDE, longer_side)
    if fits_unscaled and by_side <= 1:
        return by_side
    # Half a pixel is left for the rounding of each side, unless the region fits as it is.
    by_area = Fraction(math.sqrt(max_area / region.area)) - Fraction(1, 2 * shorter_side)
    min_scale = Fraction(1) if fits_unscaled else Fraction(1, longer_side)
    return min(by_side, max(by_area, min_scale))


def _parse_rotation(text: str, width: int, height: int, max_area: int) -> tuple[bool, float]:
    """Return whether to mirror a picture of this size, and the degrees to rotate it by."""
    match = re.fullmatch(f"(!?){_DECIMAL}", text)
    if not match or float(match[2]) > 360:
        raise ParameterError("rotation", text, "is not 0 to 360 degrees, with ! first to mirror")
    degrees = float(match[2]) % 360
    cos = abs(math.cos(math.radians(degrees)))
    sin = abs(math.sin(math.radians(degrees)))
    rotated_area = (width * cos + height * sin) * (width * sin + height * cos)
    if rotated_area > 2 * max_area + 1:
        raise ParameterError("rotation", text, "would make the picture too large")
    return match[1] == "!", degrees


def _check_choice(parameter: str, given: str, choices: Collection[str]) -> None:
    if given not in choices:
        raise ParameterError(parameter, given, f"is not one of {', '.join(choices)}")


def _canonical_size(width: int, height: int, region: Rect, max_area: int) -> str:
    if (width, height) == _max_size(region, max_area):
        return "max"
    if width > region.width or height > region.height:
        return f"^{width},{height}"
    return f"{width},{height}"


def _canonical_rotation(mirrored: bool, degrees: float) -> str:
    number = f"{degrees:.6f}".rstrip("0").rstrip(".")
    return f"!{number}" if mirrored else number


def _round_half_up(value: Fraction) -> int:
    return int(value + Fraction(1, 2))
