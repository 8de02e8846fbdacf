"""One depth map or mask, for a live track."""

from sidelight.errors import ProtocolError
from sidelight.media.tracks import CodedMap, Track
from sidelight.shape import depth
from sidelight.shape.contours import ContourCoder
from sidelight.shape.depth import DepthQuality
from sidelight.shape.pages import Page, PageFormat


def encode(page: Page, track: Track, time_us: int, quality: DepthQuality) -> CodedMap:
    if track is Track.DEPTH:
        data = depth.encode(page.samples, quality)
    else:
        is_raster, code, _ = ContourCoder().encode(page.samples)
        data = bytes([is_raster]) + code
    is_deep = page.format.mode == "I;16" or page.samples.max() > 255
    return CodedMap(time_us, track, *page.samples.shape[::-1], bool(is_deep), data)  # type: ignore[call-arg]


def decode(coded: CodedMap) -> Page:
    shape, data = (coded.height, coded.width), coded.data
    try:
        if coded.track is Track.DEPTH:
            samples = depth.decode(data, shape)
        else:
            samples, _ = ContourCoder().decode(bool(data[0]), data[1:], shape)
        return Page("", samples, PageFormat("I;16" if coded.is_16_bit else "L")).check()
    except ValueError as error:
        raise ProtocolError(f"the camera's {coded.track} is malformed: {error}") from None
