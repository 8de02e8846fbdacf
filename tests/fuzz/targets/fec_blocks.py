"""Gives FEC blocks to the robust profile's decoder."""

from sidelight.coding import Coding
from sidelight.protocol.fec import FecBlock, FecBlockHeader, read_unit
from sidelight.protocol.parser import VideoBatch, parse_uplink
from sidelight_client.encoder.robust.sender import RobustSender
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import origin_of
from sidelight_server.decoder.robust.decoder import RobustDecoder
from tests.fuzz import samples
from tests.fuzz.targets import MAX_PIXELS, joined, parts_of

MAX_FRAMES = 60  # that are decoded of one input


def stream(**options):
    sender = RobustSender(Coding(profile="robust"), True, None)
    for gop in samples.gops(frame_count=7, profile="robust", group=3, **options):
        sender.submit(gop)
    return joined(iter(lambda: sender.outgoing(0), None))


def seeds():
    return [
        stream(),
        stream(descriptions=2),
        stream(enhance="quality"),
        stream(enhance="spatial"),
        stream(key_codec="jpeg"),
        stream(with_extras=True),
        stream(with_extras=True, descriptions=2),
    ]


def is_too_large(block):
    sizes = []
    for unit in map(read_unit, block.units):
        if isinstance(unit, FecBlockHeader):
            sizes += [(unit.format.width, unit.format.height), unit.enhanced_size]
    return any(width * height > MAX_PIXELS // 8 for width, height in sizes)


def read(data):
    decoder = RobustDecoder(DecoderOptions())
    for payload in parts_of(data):
        message = parse_uplink(payload)
        if not isinstance(message, FecBlock):
            message = VideoBatch(payload)  # The decoder must refuse it.
        elif is_too_large(message):
            return
        origin_of(message)
        decoder.receive(message, 0)
    frame_count = 0
    while decoder.flush(0) and frame_count < MAX_FRAMES:
        frame_count += len(list(decoder.frames(0)))
        decoder.outgoing(0)
