"""Reads each family of messages and the handshake, and has a camera answer a server's requests."""

from functools import cache

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from sidelight.coding import Coding
from sidelight.protocol import recording, stills, video
from sidelight.protocol.fec import ReceiverReport
from sidelight.protocol.identity import CameraToken
from sidelight.protocol.parser import (
    VideoBatch,
    parse_privacy_policy,
    parse_still_message,
    parse_uplink,
    serialize,
)
from sidelight.protocol.privacy import PrivacyPolicy
from sidelight.rect import Rect
from sidelight.regions import Region
from sidelight.transport import handshake
from sidelight_client.encoder.sender import WynerZivSender
from tests.fuzz import samples
from tests.fuzz.targets import joined, parts_of, read_tagged, tagged_seeds

SERVER_KEY = X25519PrivateKey.from_private_bytes(b"server".ljust(32))
TOKEN = CameraToken(b"camera".ljust(32), handshake.public_bytes(SERVER_KEY))
cached_gops = cache(samples.gops)


def read_uplink_batch(data):
    messages = list(video.read_uplink_batch(data))
    assert list(video.read_uplink_batch(video.write_uplink_batch(messages))) == messages


def answer_requests(data):
    sender = WynerZivSender(Coding(), live=True)
    for gop in cached_gops(group=4):
        sender.submit(gop)
    for payload in parts_of(data):
        sender.outgoing(0)
        sender.receive(VideoBatch(payload))


def read_still_message(data):
    message = parse_still_message(data)
    assert parse_still_message(serialize(message)) == message


def read_recording_message(data):
    message = parse_uplink(data)
    assert parse_uplink(serialize(message)) == message


def read_privacy_policy(data):
    for region in parse_privacy_policy(data, "a").regions:
        region.rasterise(40, 30)


def read_receiver_report(data):
    report = ReceiverReport.from_bytes(data)
    assert ReceiverReport.from_bytes(report.to_bytes()) == report


def read_initiation(data):
    handshake.ServerHandshake(SERVER_KEY, data)


def read_one_way_initiation(data):
    handshake.OneWayHandshake(SERVER_KEY, data)


def read_response(data):
    handshake.CameraHandshake(TOKEN, "a").finish(data)


def uplink_seeds():
    gops = cached_gops(with_extras=True)
    messages = [gop.message for gop in gops]
    batch = [gops[0].format, video.SendTime(1), *messages, video.EndOfStream()]
    return [video.write_uplink_batch(batch)]


def downlink_seeds():
    boosts = video.BoostUpdate((video.RegionBoost(Rect(0, 0, 9, 9), qp=20, lifetime_ms=500),))
    batches = [
        [video.SyndromeRequest(1, 0, range(3), None, 2), video.MoreBitsRequest(1, (1,))],
        [boosts, video.CongestionReport(9), video.GopsDone(1)],
        [video.ConnectionClose("why")],
    ]
    return [joined(map(video.write_downlink_batch, batches))]


@cache
def readers():
    """Return each reader with its seeds."""
    private_regions = cached_gops(with_extras=True)[0].message.private_regions
    policy = PrivacyPolicy(samples.KEYS.keys[0], (Region.parse("a=1%,1% 50%,9% 9%,70%"),))
    initiation = handshake.CameraHandshake(TOKEN, "a").initiation
    one_way_initiation, _ = handshake.OneWayHandshake.make(TOKEN, "a", 1)
    response, _ = handshake.ServerHandshake(SERVER_KEY, initiation).respond()
    return {
        read_uplink_batch: uplink_seeds(),
        answer_requests: downlink_seeds(),
        read_still_message: [
            serialize(stills.StillOffer(1, stills.Cause.TIMER, 5, 900, 90)),
            serialize(stills.FetchStillRequest(1, (range(5, 9), range(20, 30)))),
            serialize(stills.StillFragment(4, b"part")),
            serialize(stills.TakeStillRefusal(1, "no")),
        ],
        read_recording_message: [
            serialize(recording.StreamOrigin(1, 2, 3, is_age_reliable=True)),
            serialize(recording.StorageAck(9, is_stored=True)),
            serialize(recording.ReferencePayload(9, private_regions)),
        ],
        read_privacy_policy: [serialize(policy)],
        read_receiver_report: [ReceiverReport(1, False, 2, 3, (4, 5)).to_bytes()],
        read_initiation: [initiation],
        read_one_way_initiation: [one_way_initiation],
        read_response: [response, handshake.cleartext_refusal("why")],
    }


def seeds():
    return tagged_seeds(readers())


def read(data):
    read_tagged(readers(), data)
