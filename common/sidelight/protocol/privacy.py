"""What the server tells a camera about private regions: first of all, and again at any change."""

from dataclasses import dataclass

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError, SidelightError
from sidelight.keys.hierarchy import ROOT_BYTES, SECRET_BYTES, PrivacyKey
from sidelight.regions import MAX_POLYGON_POINTS, MAX_REGIONS, Region

_KIND = 0xF0  # type 7 among the video's messages, and past the kinds of `recording`
_TAKES_STATUS = 0x01  # in a last byte of features, which 0.1.0 neither sends nor reads
_WHOLE = (1 << 16) - 1  # a picture's side


@dataclass(frozen=True, slots=True)
class PrivacyPolicy:
    key: PrivacyKey  # the camera's own in the server's tree, for use if the owner has given it none
    regions: tuple[Region, ...] = ()  # polygons in shares, to hide besides the camera's own
    accepts_status: bool = False  # the server understands `recording.CameraStatus`


def is_about_privacy(payload: bytes) -> bool:
    return payload[:1] == bytes([_KIND])


def write(terms: PrivacyPolicy) -> bytes:
    out = BitWriter()
    out.number(len(terms.regions))
    for region in terms.regions:
        out.blob(region.name.encode(), 3)
        out.number(len(region.points), 2)
        for share in (share for point in region.points for share in point):
            out.bits(round(share * _WHOLE), 16)
    features = bytes([_TAKES_STATUS]) if terms.accepts_status else b""
    return bytes([_KIND]) + terms.key.root + terms.key.secret + out.finish() + features


def read(payload: bytes, camera: str) -> PrivacyPolicy:
    reader, regions = BitReader(payload), []
    if reader.bits(8) != _KIND:
        raise ProtocolError("the server did not begin with its terms for private regions")
    root, secret = (reader.bits(8 * size).to_bytes(size) for size in (ROOT_BYTES, SECRET_BYTES))
    if (count := reader.number()) > MAX_REGIONS:
        raise ProtocolError(f"the server asked for over {MAX_REGIONS} private regions")
    for _ in range(count):
        name, corners = reader.blob(3).decode("latin-1"), reader.number(2)
        if not 3 <= corners <= MAX_POLYGON_POINTS:
            raise ProtocolError("the server asked for a private region that is no polygon")
        points = tuple((reader.bits(16) / _WHOLE, reader.bits(16) / _WHOLE) for _ in range(corners))
        try:
            regions.append(Region(name=name, points=points, in_shares=True))
        except SidelightError as error:
            raise ProtocolError(str(error)) from None
    features = int.from_bytes(reader.rest()[:1])
    return PrivacyPolicy(
        PrivacyKey(root, secret, camera), tuple(regions), bool(features & _TAKES_STATUS)
    )
