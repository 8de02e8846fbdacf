"""Reads the region, size, rotation, quality and format of an image request."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction

from sidelight.errors import SidelightError
from sidelight.rect import Rect

MAX_SIDE = 65_500  # JPEG's
QUALITIES = ("default", "color", "gray", "bitonal")
FORMATS = {"jpg": "JPEG", "png": "PNG", "webp": "WEBP", "tif": "TIFF", "gif": "GIF"}
_WHOLE = r"([0-9]{1,12})"
_DECIMAL = r"([0-9]{1,12}(?:\.[0-9]{1,20})?|\.[0-9]{1,20})"


class ParameterError(SidelightError):
    def __init__(self, parameter: str, given: str, fault: str) -> None:
        super().__init__(f'{parameter} "{given[:80]}" {fault}')
        self.parameter = parameter


@dataclass(frozen=True, slots=True)
class ImageRequest:
    region: Rect
    size: tuple[int, int]
    mirrored: bool
    degrees: float
    quality: str
    format: str
    canonical: str  # the path's four last parts, as the specification would have them


def parse_image_request(
    region: str, size: str, rotation: str, name: str, whole: Rect, max_area: int
) -> ImageRequest:
    """Raises ParameterError."""
    rect = _region(region, whole)
    width, height = _size(size, rect, max_area)
    turn = re.fullmatch(f"(!?){_DECIMAL}", rotation)
    if not turn or float(turn[2]) > 360:
        raise ParameterError(
            "rotation", rotation, "is not 0 to 360 degrees, with ! first to mirror"
        )
    degrees = float(turn[2]) % 360
    cos, sin = (abs(of(math.radians(degrees))) for of in (math.cos, math.sin))
    if (width * cos + height * sin) * (width * sin + height * cos) > 2 * max_area + 1:
        raise ParameterError("rotation", rotation, "would make the picture too large")
    quality, _, format = name.partition(".")
    for parameter, given, known in (("quality", quality, QUALITIES), ("format", format, FORMATS)):
        if given not in known:
            raise ParameterError(parameter, given, f"is not one of {', '.join(known)}")
    enlarged = width > rect.width or height > rect.height
    parts = (
        "full" if rect == whole else str(rect),
        "max"
        if (width, height) == _largest(rect, max_area)
        else f"{'^' * enlarged}{width},{height}",
        f"{turn[1]}{degrees:.6f}".rstrip("0").rstrip("."),
        name,
    )
    canonical = "/".join(parts)
    return ImageRequest(rect, (width, height), bool(turn[1]), degrees, quality, format, canonical)


def _region(text: str, whole: Rect) -> Rect:
    if text == "full":
        return whole
    if text == "square":
        side = min(whole.width, whole.height)
        return Rect((whole.width - side) // 2, (whole.height - side) // 2, side, side)
    if match := re.fullmatch(",".join([_WHOLE] * 4), text):
        rect = Rect(*map(int, match.groups()))
    elif match := re.fullmatch("pct:" + ",".join([_DECIMAL] * 4), text):
        shares = (Fraction(share) / 100 for share in match.groups())
        rect = Rect(*(_nearest(s * side) for s, side in zip(shares, whole[2:] * 2, strict=True)))
    else:
        raise ParameterError("region", text, "is not full, square, x,y,w,h or pct:x,y,w,h")
    if not rect.area:
        raise ParameterError("region", text, "has no width or no height")
    if not rect.intersection(whole).area:
        raise ParameterError(
            "region", text, f"is outside the image of {whole.width}x{whole.height}"
        )
    return rect.intersection(whole)


def _size(text: str, region: Rect, max_area: int) -> tuple[int, int]:
    may_enlarge, form = text.startswith("^"), text.removeprefix("^")
    if form == "max":
        return _largest(region, max_area)
    if match := re.fullmatch(f"{_WHOLE},{_WHOLE}", form):
        size = int(match[1]), int(match[2])
    else:
        if match := re.fullmatch(f"pct:{_DECIMAL}", form):
            scale = Fraction(match[1]) / 100
        elif match := re.fullmatch(f"{_WHOLE},|,{_WHOLE}", form):
            scale = Fraction(int(match[1] or match[2]), region.width if match[1] else region.height)
        elif match := re.fullmatch(f"!{_WHOLE},{_WHOLE}", form):
            scale = min(
                Fraction(int(match[1]), region.width), Fraction(int(match[2]), region.height)
            )
            if scale <= 1 or may_enlarge:
                scale = min(scale, _greatest_scale(region, max_area))
        else:
            forms = "max, w, or ,h or w,h or !w,h or pct:n, with ^ first to enlarge"
            raise ParameterError("size", text, f"is not {forms}")
        size = _nearest(scale * region.width), _nearest(scale * region.height)
        if scale and not form.startswith("pct"):  # the side that was left to us is at least a pixel
            size = max(size[0], 1), max(size[1], 1)
        if scale > 1 and not may_enlarge:
            size = region.width + 1, region.height
    if not min(size):
        raise ParameterError("size", text, "comes to less than a pixel")
    if not may_enlarge and (size[0] > region.width or size[1] > region.height):
        fault = (
            f"is larger than the region of {region.width}x{region.height}; put ^ first to enlarge"
        )
        raise ParameterError("size", text, fault)
    if max(size) > MAX_SIDE or size[0] * size[1] > max_area:
        raise ParameterError("size", text, f"is over {MAX_SIDE} a side, or {max_area} pixels")
    return size


def _largest(region: Rect, max_area: int) -> tuple[int, int]:
    scale = min(_greatest_scale(region, max_area), Fraction(1))
    return max(int(scale * region.width), 1), max(int(scale * region.height), 1)


def _greatest_scale(region: Rect, max_area: int) -> Fraction:
    by_side = Fraction(MAX_SIDE, max(region.width, region.height))
    if region.area <= max_area and by_side <= 1:
        return by_side
    # Half a pixel is left for rounding each side, unless the region fits as it is.
    by_area = Fraction(math.sqrt(max_area / region.area)) - Fraction(1, 2 * min(region[2:]))
    return min(
        by_side, max(by_area, Fraction(region.area <= max_area), Fraction(1, max(region[2:])))
    )


def _nearest(value: Fraction) -> int:
    return int(value + Fraction(1, 2))
