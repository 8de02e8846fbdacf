"""Parses IIIF image requests. An input is the image's size, and then the path's last four parts."""

from sidelight.rect import Rect
from sidelight_server.iiif.protocol import MAX_SIDE, parse_image_request

MAX_AREA = 68_000_000  # pixels


def seeds():
    paths = (
        "full/max/0/default.jpg",
        "square/^!900,700/!22.5/gray.png",
        "10,20,300,200/150,/90/bitonal.gif",
        "pct:1.5,.5,50,50/pct:33.3/360/color.webp",
        "0,0,1,99999/^,70/180/default.tif",
        "full/^max/0/default.jpg",
    )
    return [side.to_bytes(3) * 2 + path.encode() for path in paths for side in (999, 30000)]


def read(data):
    image = Rect(0, 0, width=1 + int.from_bytes(data[:3]), height=1 + int.from_bytes(data[3:6]))
    parts = [*data[6:].decode(errors="replace").split("/"), "", "", ""][:4]
    request = parse_image_request(*parts, image, MAX_AREA)
    width, height = request.size
    assert request.region.area
    assert request.region.intersection(image) == request.region
    assert 0 < min(width, height) <= max(width, height) <= MAX_SIDE
    assert width * height <= MAX_AREA

    canonical = parse_image_request(*request.canonical.split("/"), image, MAX_AREA)
    assert canonical.region == request.region
    assert canonical.size == request.size
    assert canonical.canonical == request.canonical
