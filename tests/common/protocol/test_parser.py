import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.errors import ProtocolError
from sidelight.keys.hierarchy import PrivacyKey
from sidelight.protocol.fec import FecBlock, ReceiverReport
from sidelight.protocol.parser import (
    BacklogEnvelope,
    EncodedPrivacyPolicy,
    Heartbeat,
    VideoBatch,
    parse_downlink,
    parse_privacy_policy,
    parse_uplink,
    serialize,
)
from sidelight.protocol.privacy import PrivacyPolicy
from sidelight.protocol.recording import (
    CameraStatus,
    ReferencePayload,
    SpoolReport,
    StorageAck,
    StreamOrigin,
)
from sidelight.protocol.stills import (
    Cause,
    FetchStillReply,
    FetchStillRequest,
    StillFragment,
    StillOffer,
    StillOfferAck,
    TakeStillRefusal,
    TakeStillRequest,
)
from sidelight.protocol.video import (
    EndOfStream,
    GopsDone,
    SendTime,
    write_downlink_batch,
    write_uplink_batch,
)
from sidelight.regions import Region

TRIANGLE = Region(name="door", points=((0.0, 0.0), (1.0, 0.0), (0.0, 1.0)), in_shares=True)
POLICY = PrivacyPolicy(PrivacyKey(b"r" * 8, b"s" * 32, "porch"), (TRIANGLE,), accepts_status=True)
REPORT = ReceiverReport(1, False, 2, 3, (4, 5))

# Each message with its first byte, as docs/protocol.md and docs/datagrams.md give it.
UPLINK = [
    (b"", Heartbeat()),
    (b"\xa0", VideoBatch(write_uplink_batch([EndOfStream()]))),
    (b"\xe0", StillOffer(1, Cause.TIMER, 5, 900, 90)),
    (b"\xe1", FetchStillReply(b"layers")),
    (b"\xe2", TakeStillRefusal(1, "no")),
    (b"\xe6", StillFragment(4, b"layers")),
    (b"\xe8", StreamOrigin(2**48 - 1, 2, 3, is_age_reliable=True, display_from_us=4)),
    (b"\xea", SpoolReport(1, 2, 3, 4)),
    (b"\xeb", ReferencePayload(9, b"sealed")),
    (b"\xec", CameraStatus(False, 1, 2, 3, 4, 5, "unplugged")),
    (b"\xf8", FecBlock.from_units(0, [b"one", b"two"])),
    (b"\xf9", FecBlock.from_units(1, [b"one"])),
    (b"\xfa", FecBlock.from_units(2, [])),
    (b"\xff", BacklogEnvelope(7, b"batch")),
]
DOWNLINK = [
    (b"", Heartbeat()),
    (b"\x70", VideoBatch(write_downlink_batch([GopsDone(1)]))),
    (b"\xe3", TakeStillRequest(1)),
    (b"\xe4", FetchStillRequest(1, (range(5, 9),))),
    (b"\xe5", StillOfferAck(1)),
    (b"\xe9", StorageAck(9, is_stored=True)),
    (b"\xeb", ReferencePayload(9)),
    (b"\xf0", EncodedPrivacyPolicy(POLICY.to_bytes())),
    (b"\xfc", REPORT),
    (b"\xff", BacklogEnvelope(255, b"batch")),
]


@pytest.mark.parametrize(
    ("parse", "first_byte", "message"),
    [(parse_uplink, *case) for case in UPLINK] + [(parse_downlink, *case) for case in DOWNLINK],
)
def test_a_message_has_its_first_byte_and_is_read_as_it_was_written(parse, first_byte, message):
    payload = serialize(message)
    assert payload[:1] == first_byte
    assert parse(payload) == message


@pytest.mark.parametrize("parse", [parse_uplink, parse_downlink])
@given(first_byte=st.integers(0xE0, 0xFF), rest=st.binary(max_size=40))
def test_whatever_is_parsed_can_be_serialized_again(parse, first_byte, rest):
    with contextlib.suppress(ProtocolError):
        message = parse(bytes([first_byte]) + rest)
        assert parse(serialize(message)) == message


def test_a_video_batch_keeps_its_size_and_fails_only_when_its_fault_is_reached():
    payload = write_uplink_batch([SendTime(1), SendTime(2)])[:-1]
    batch = parse_uplink(payload)
    assert batch.size == len(payload)
    messages = batch.uplink_messages()
    assert next(messages) == SendTime(1)
    with pytest.raises(ProtocolError, match="cut short"):
        next(messages)


def test_a_fec_block_gives_the_units_that_are_complete():
    units = [b"a", bytes(range(200)), b"last"]
    payload = serialize(FecBlock.from_units(1, units))
    assert parse_uplink(payload).units == units
    assert parse_uplink(payload[:-1]).units == units[:-1]


def test_the_backlog_carries_recording_messages_and_takes_all_else_for_video():
    ack = StorageAck(9, is_stored=False)
    still = serialize(StillOfferAck(1))
    assert BacklogEnvelope(1, serialize(ack)).unwrap() == ack
    assert BacklogEnvelope(1, still).unwrap() == VideoBatch(still)


def test_a_backlog_serial_wraps_around():
    assert parse_uplink(serialize(BacklogEnvelope(258, b"batch"))).serial == 2


def test_a_fault_in_the_backlog_shows_only_when_it_is_unwrapped():
    malformed = serialize(StorageAck(9, is_stored=True)) + b"\0"
    envelope = parse_downlink(serialize(BacklogEnvelope(1, malformed)))
    with pytest.raises(ProtocolError, match="about recording is malformed"):
        envelope.unwrap()


def test_a_privacy_policy_is_decoded_for_a_named_camera():
    payload = serialize(POLICY)
    for policy in (parse_downlink(payload).decode("porch"), parse_privacy_policy(payload, "porch")):
        (region,) = policy.regions
        assert policy.key == POLICY.key
        assert policy.accepts_status
        assert (region.name, region.points) == (TRIANGLE.name, TRIANGLE.points)


def test_another_message_in_place_of_the_privacy_policy_is_refused():
    with pytest.raises(ProtocolError, match="did not begin with"):
        parse_privacy_policy(serialize(REPORT), "porch")


@pytest.mark.parametrize("parse", [parse_uplink, parse_downlink])
@pytest.mark.parametrize(("payload", "family"), [(b"\xe7", "stills"), (b"\xed", "recording")])
def test_a_message_of_a_later_release_is_refused_with_its_family(parse, payload, family):
    with pytest.raises(ProtocolError, match=f"unknown message about {family}"):
        parse(payload)


@pytest.mark.parametrize("payload", [serialize(POLICY), serialize(REPORT), b"\xfb", b"\xff\x01"])
def test_what_no_camera_may_send_fails_as_a_video_batch(payload):
    with pytest.raises(ProtocolError, match="unknown message type"):
        list(parse_uplink(payload).uplink_messages())


def test_a_fec_block_from_a_server_fails_as_a_video_batch():
    payload = serialize(FecBlock.from_units(0, [b"unit"]))
    with pytest.raises(ProtocolError, match="unknown message type"):
        list(parse_downlink(payload).downlink_messages())
