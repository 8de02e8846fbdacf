"""The image information document."""

from typing import Any

from sidelight.rect import Rect
from sidelight_server.iiif.protocol import FORMATS, MAX_SIDE, QUALITIES

CONTEXT = "http://iiif.io/api/image/3/context.json"
PROFILE = "http://iiif.io/api/image/3/level2.json"
TILE = 256
_SMALLEST_LISTED = 32  # pixels, on the longer side
_FEATURES = ["canonicalLinkHeader", "mirroring", "profileLinkHeader", "rotationArbitrary"]


def information(url: str, whole: Rect, max_area: int, finest: int = 0) -> dict[str, Any]:
    longer = max(whole.width, whole.height)
    levels = [
        whole.halved(level)
        for level in range(finest, max((longer // _SMALLEST_LISTED).bit_length(), finest + 1))
    ]
    listed = [rect for rect in levels if rect.area <= max_area and max(rect) <= MAX_SIDE]
    scales = [
        1 << level for level in range(finest, max(((longer - 1) // TILE).bit_length(), finest) + 1)
    ]
    return {
        "@context": CONTEXT,
        "id": url,
        "type": "ImageService3",
        "protocol": "http://iiif.io/api/image",
        "profile": "level2",
        "width": whole.width,
        "height": whole.height,
        "maxWidth": MAX_SIDE,
        "maxHeight": MAX_SIDE,
        "maxArea": max_area,
        "sizes": [{"width": rect.width, "height": rect.height} for rect in reversed(listed)],
        "tiles": [{"width": TILE, "height": TILE, "scaleFactors": scales}],
        "extraQualities": list(QUALITIES[1:]),
        "extraFormats": [name for name in FORMATS if name not in ("jpg", "png")],
        "extraFeatures": [*_FEATURES, "sizeUpscaling"],
    }
