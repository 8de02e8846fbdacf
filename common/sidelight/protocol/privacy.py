"""The privacy policy: the server's first message to a camera, repeated whenever it changes."""

from dataclasses import dataclass
from typing import Self

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError, SidelightError
from sidelight.keys.hierarchy import ROOT_BYTES, SECRET_BYTES, PrivacyKey
from sidelight.regions import MAX_POLYGON_POINTS, MAX_REGIONS, Region

# A flag in the optional last byte, which lists features. 0.1.0 neither sends nor reads that byte.
_ACCEPTS_STATUS = 0x01
_COORDINATE_BITS = 16
_FULL_SIDE = (1 << _COORDINATE_BITS) - 1  # the coordinate of a picture's far edge


@dataclass(frozen=True, slots=True)
class PrivacyPolicy:
    """What a camera must mask, and the key to seal it with.

    Its encoding here leaves out the first byte: see `parser`.
    """

    key: PrivacyKey  # The camera's key in the server's tree, used if the owner has given it none.
    # Polygons, in shares of the picture's sides, to mask besides those in the camera's settings.
    regions: tuple[Region, ...] = ()
    accepts_status: bool = False  # The server understands `CameraStatus`.

    def to_bytes(self) -> bytes:
        writer = BitWriter()
        writer.number(len(self.regions))
        for region in self.regions:
            _write_polygon(writer, region)
        features = bytes([_ACCEPTS_STATUS]) if self.accepts_status else b""
        return self.key.root + self.key.secret + writer.finish() + features

    @classmethod
    def from_bytes(cls, data: bytes, camera: str) -> Self:
        """Decode the policy that was sent to the camera with this name."""
        reader = BitReader(data)
        root = reader.take(ROOT_BYTES)
        secret = reader.take(SECRET_BYTES)
        region_count = reader.number()
        if region_count > MAX_REGIONS:
            raise ProtocolError(f"the server asked for over {MAX_REGIONS} private regions")
        regions = tuple(_read_polygon(reader) for _ in range(region_count))
        features = int.from_bytes(reader.rest()[:1])
        return cls(PrivacyKey(root, secret, camera), regions, bool(features & _ACCEPTS_STATUS))


def _write_polygon(writer: BitWriter, region: Region) -> None:
    writer.blob(region.name.encode(), 3)
    writer.number(len(region.points), 2)
    for point in region.points:
        for share in point:
            writer.bits(round(share * _FULL_SIDE), _COORDINATE_BITS)


def _read_polygon(reader: BitReader) -> Region:
    name = reader.blob(3).decode("latin-1")
    point_count = reader.number(2)
    if not 3 <= point_count <= MAX_POLYGON_POINTS:
        raise ProtocolError("the server asked for a private region that is no polygon")
    points = []
    for _ in range(point_count):
        x = reader.bits(_COORDINATE_BITS) / _FULL_SIDE
        y = reader.bits(_COORDINATE_BITS) / _FULL_SIDE
        points.append((x, y))
    try:
        return Region(name=name, points=tuple(points), in_shares=True)
    except SidelightError as error:
        raise ProtocolError(str(error)) from None
