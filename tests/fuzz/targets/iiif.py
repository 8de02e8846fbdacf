"""The four last parts of an image request's path, after the image's size."""

from sidelight.rect import Rect
from sidelight_server.iiif.protocol import MAX_SIDE, parse_image_request

_MOST_AREA = 68_000_000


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
    whole = Rect(0, 0, *(1 + int.from_bytes(data[at : at + 3]) for at in (0, 3)))
    parts = [*data[6:].decode(errors="replace").split("/"), "", "", ""][:4]
    request = parse_image_request(*parts, whole, _MOST_AREA)
    (width, height), region = request.size, request.region
    assert region.area and region.intersection(whole) == region
    assert 0 < min(width, height) <= max(width, height) <= MAX_SIDE
    assert width * height <= _MOST_AREA
    again = parse_image_request(*request.canonical.split("/"), whole, _MOST_AREA)
    assert (again.region, again.size, again.canonical) == (region, request.size, request.canonical)
