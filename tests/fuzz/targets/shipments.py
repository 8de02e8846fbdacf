"""The robust profile's decoder."""

from sidelight.coding import Coding
from sidelight.protocol import fec
from sidelight_client.encoder.robust.sender import RobustSender
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.robust.contents import FecBlockContents
from sidelight_server.decoder.robust.decoder import RobustDecoder, origin_of
from tests.fuzz import samples
from tests.fuzz.targets import MOST_PIXELS, joined, parts_of

_CODINGS = {}, {"descriptions": 2}, {"enhance": "quality"}, {"enhance": "spatial"}


def seeds():
    plain = [(False, coding) for coding in (*_CODINGS, {"key_codec": "jpeg"})]
    return [joined(_shipments(*own)) for own in (*plain, (True, {}), (True, _CODINGS[1]))]


def _shipments(is_rich, coding):
    shipper = RobustSender(Coding(profile="robust"), True, None)
    for group in samples.groups(is_rich, 7, profile="robust", group=3, **coding):
        shipper.submit(group)
    return iter(lambda: shipper.outgoing(0), None)


def read(data):
    decoder, count = RobustDecoder(DecoderOptions()), 0
    for payload in parts_of(data):
        if fec.lane_of(payload) is not None and origin_of(payload):
            outline = FecBlockContents(fec.read(payload)[1]).outline
            sides = (outline.format.width, outline.format.height), outline.enhanced_size
            if any(width * height > MOST_PIXELS // 8 for width, height in sides):
                return
        decoder.receive(payload, 0)
    while decoder.flush(0) and count < 60:
        count += len(list(decoder.frames(0)))
        decoder.outgoing(0)
