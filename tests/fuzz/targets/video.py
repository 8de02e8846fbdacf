"""The decoder, with a camera that sends what it likes, and answers at the right length."""

from hashlib import shake_128

from sidelight.protocol import video
from sidelight.protocol.video import MoreBitsRequest, StreamFormat, SyndromeReply, SyndromeRequest
from sidelight.wz.syndrome import CHECKSUM_BYTES
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from tests.fuzz import samples
from tests.fuzz.targets import MOST_PIXELS

_OPTIONS = DecoderOptions(), DecoderOptions(side_information="high-order+global", stages=3)


def seeds():
    streams = [samples.groups(True, 5), *(samples.groups(False, 5, **c) for c in samples.CODINGS)]
    return [
        video.write_uplink_batch([own[0].format, *(group.message for group in own)])
        for own in streams
    ]


def read(data):
    messages, noise = list(video.read_uplink_batch(data)), shake_128(data)
    if any(
        own.width * own.height > MOST_PIXELS // 8 for own in messages if type(own) is StreamFormat
    ):
        return
    decoder = WynerZivDecoder(_OPTIONS[len(data) % 2])
    decoder.receive(data, 0)
    for _ in range(12):
        while decoder.work(0):
            list(decoder.frames(0))
        answers = []
        for request in video.read_downlink_batch(decoder.outgoing(0) or b""):
            if isinstance(request, SyndromeRequest):
                answers.append(SyndromeReply(bytes(CHECKSUM_BYTES) + noise.digest(request.size)))
            elif isinstance(request, MoreBitsRequest):
                answers.append(SyndromeReply(noise.digest(sum(request.sizes))))
        decoder.receive(video.write_uplink_batch(answers), 0)
    while decoder.flush(9):
        list(decoder.frames(9))
