"""Gives a batch to the Wyner-Ziv decoder, and answers its requests with noise of the right size."""

from hashlib import shake_128

from sidelight.protocol.parser import VideoBatch
from sidelight.protocol.video import (
    MoreBitsRequest,
    StreamFormat,
    SyndromeReply,
    SyndromeRequest,
    read_downlink_batch,
    read_uplink_batch,
    write_uplink_batch,
)
from sidelight.wz.bit_planes import CHECKSUM_BYTES
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from tests.fuzz import samples
from tests.fuzz.targets import MAX_PIXELS

OPTIONS = DecoderOptions(), DecoderOptions(side_information="high-order+global", stages=3)
ROUND_TRIPS = 12


def seeds():
    return [
        write_uplink_batch([gops[0].format, *(gop.message for gop in gops)])
        for gops in samples.short_streams()
    ]


def replies_to(payload, noise):
    for request in read_downlink_batch(payload):
        if isinstance(request, SyndromeRequest):
            yield SyndromeReply(bytes(CHECKSUM_BYTES) + noise.digest(request.size))
        elif isinstance(request, MoreBitsRequest):
            yield SyndromeReply(noise.digest(sum(request.sizes)))


def read(data):
    formats = [message for message in read_uplink_batch(data) if isinstance(message, StreamFormat)]
    if any(each.width * each.height > MAX_PIXELS // 8 for each in formats):
        return
    noise = shake_128(data)
    decoder = WynerZivDecoder(OPTIONS[len(data) % 2])
    decoder.receive(VideoBatch(data), 0)
    for _ in range(ROUND_TRIPS):
        while decoder.work(0):
            list(decoder.frames(0))
        replies = replies_to(decoder.outgoing(0) or b"", noise)
        decoder.receive(VideoBatch(write_uplink_batch(replies)), 0)
    while decoder.flush(9):
        list(decoder.frames(9))
