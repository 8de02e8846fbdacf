"""Codes one depth map or mask for a live track. Each can be decoded without any other."""

from sidelight.errors import ProtocolError
from sidelight.media.tracks import CodedMap, Track
from sidelight.shape import depth
from sidelight.shape.contours import ContourCoder
from sidelight.shape.depth import DepthQuality
from sidelight.shape.pages import Page, PageFormat


def encode(page: Page, track: Track, time_us: int, quality: DepthQuality) -> CodedMap:
    """Code a page. `quality` applies to depth only, as masks are always lossless."""
    if track is Track.DEPTH:
        data = depth.encode(page.samples, quality)
    else:
        mask = ContourCoder().encode(page.samples)
        data = bytes([mask.is_raster]) + mask.data
    height, width = page.samples.shape
    is_16_bit = page.format.mode == "I;16" or bool(page.samples.max() > 255)
    return CodedMap(time_us, track, width, height, is_16_bit, data)


def decode(coded: CodedMap) -> Page:
    """Return a grey page. Raise ProtocolError if the code is plainly damaged."""
    shape = coded.height, coded.width
    try:
        if coded.track is Track.DEPTH:
            samples = depth.decode(coded.data, shape)
        else:
            is_raster = bool(coded.data[0])
            samples, _ = ContourCoder().decode(is_raster, coded.data[1:], shape)
        return Page("", samples, PageFormat("I;16" if coded.is_16_bit else "L")).check()
    except ValueError as error:
        raise ProtocolError(f"the camera's {coded.track} is malformed: {error}") from None
