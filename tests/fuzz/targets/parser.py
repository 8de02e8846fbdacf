"""Parses each payload in both directions, and then decodes all that the parser left for later."""

import contextlib

from sidelight.errors import ProtocolError
from sidelight.protocol import recording, stills, video
from sidelight.protocol.fec import FecBlock, ReceiverReport, TrackUnit, read_unit, write_unit
from sidelight.protocol.parser import (
    BacklogEnvelope,
    EncodedPrivacyPolicy,
    VideoBatch,
    parse_downlink,
    parse_uplink,
    serialize,
)
from sidelight.protocol.privacy import PrivacyPolicy
from sidelight.regions import Region
from tests.fuzz.samples import KEYS


def seeds():
    uplink_batch = video.write_uplink_batch([video.SyndromeReply(b"bits"), video.EndOfStream()])
    downlink_batch = video.write_downlink_batch([video.MoreBitsRequest(1, (2, 3))])
    origin = recording.StreamOrigin(1, 2, 3, is_age_reliable=True)
    messages = [
        VideoBatch(uplink_batch),
        VideoBatch(downlink_batch),
        stills.StillOffer(1, stills.Cause.TIMER, 5, 900, 90),
        stills.FetchStillReply(b"layers"),
        stills.TakeStillRefusal(1, "no"),
        stills.TakeStillRequest(1),
        stills.FetchStillRequest(1, (range(5, 9), range(20, 30))),
        stills.StillOfferAck(1),
        stills.StillFragment(4, b"layers"),
        origin,
        recording.StorageAck(9, is_stored=True),
        recording.SpoolReport(1, 2, 3, 4),
        recording.ReferencePayload(9, b"sealed"),
        recording.CameraStatus(has_video=False, error="unplugged"),
        PrivacyPolicy(KEYS.keys[0], (Region.parse("a=1%,1% 50%,9% 9%,70%"),), accepts_status=True),
        FecBlock.from_units(1, [write_unit(TrackUnit(b"map"))] * 2),
        ReceiverReport(1, False, 2, 3, (4, 5)),
        BacklogEnvelope(1, serialize(origin)),
        BacklogEnvelope(1, uplink_batch),
    ]
    return [serialize(message) for message in messages]


def read(data):
    for parse, read_batch in (
        (parse_uplink, VideoBatch.uplink_messages),
        (parse_downlink, VideoBatch.downlink_messages),
    ):
        # A payload that is valid one way is seldom valid the other way.
        with contextlib.suppress(ProtocolError):
            decode_fully(parse, read_batch, data)


def decode_fully(parse, read_batch, data):
    message = parse(data)
    # Replacing the invalid bytes of a text can take it past its limit, so a text may change again.
    if isinstance(message, recording.CameraStatus | stills.TakeStillRefusal):
        assert type(parse(serialize(message))) is type(message)
    else:
        assert parse(serialize(message)) == message
    if isinstance(message, BacklogEnvelope):
        message = message.unwrap()
    match message:
        case VideoBatch():
            list(read_batch(message))
        case FecBlock():
            for unit in message.units:
                read_unit(unit)
        case EncodedPrivacyPolicy():
            message.decode("a")
