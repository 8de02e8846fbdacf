"""Every message on a link, and what a camera does with a server's."""

import contextlib
from functools import cache

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from sidelight.coding import Coding
from sidelight.protocol import fec, privacy, recording, stills, video
from sidelight.protocol.identity import CameraToken
from sidelight.rect import Rect
from sidelight.regions import Region
from sidelight.transport import handshake
from sidelight_client.encoder.sender import WynerZivSender
from tests.fuzz import samples
from tests.fuzz.targets import joined, parts_of

_SERVER = X25519PrivateKey.from_private_bytes(b"server".ljust(32))
_TOKEN = CameraToken(b"camera".ljust(32), handshake.public_bytes(_SERVER))
_groups = cache(samples.groups)


def _there_and_back(read, write):
    def check(data):
        message = read(data)
        assert read(write(message)) == message

    return check


def _answer(data):
    sender = WynerZivSender(Coding(), live=True)
    for group in _groups(group=4):
        sender.submit(group)
    for batch in parts_of(data):
        sender.outgoing(0)
        sender.receive(batch)


def _about_recording(data):
    if recording.is_about_recording(data):
        _there_and_back(recording.read, recording.write)(data)


def _terms(data):
    for region in privacy.read(data, "a").regions:
        region.rasterise(40, 30)


_READERS = (
    _there_and_back(lambda data: list(video.read_uplink_batch(data)), video.write_uplink_batch),
    _answer,
    _there_and_back(stills.read, stills.write),
    _about_recording,
    _terms,
    _there_and_back(fec.read_report, fec.write_report),
    lambda data: handshake.ServerHandshake(_SERVER, data),
    lambda data: handshake.OneWayHandshake(_SERVER, data),
    lambda data: handshake.CameraHandshake(_TOKEN, "a").finish(data),
)


def seeds():
    greeting, rich = handshake.CameraHandshake(_TOKEN, "a").initiation, samples.groups(True)
    boosts = video.BoostUpdate((video.RegionBoost(Rect(0, 0, 9, 9), 20, 500),))
    asks = (
        [video.SyndromeRequest(1, 0, range(3), None, 2), video.MoreBitsRequest(1, (1,))],
        [boosts, video.CongestionReport(9), video.GopsDone(1)],
    )
    about_stills = (
        stills.StillOffer(1, stills.Cause.TIMER, 5, 900, 90),
        stills.FetchStillRequest(1, (range(5, 9), range(20, 30))),
        stills.StillFragment(4, b"part"),
        stills.TakeStillRefusal(1, "no"),
    )
    about_recording = (
        recording.StreamOrigin(1, 2, 3, True),
        recording.StorageAck(9, True),
        recording.ReferencePayload(9, rich[0].message.private_regions),
    )
    terms = privacy.PrivacyPolicy(samples.KEYS.keys[0], (Region.parse("a=1%,1% 50%,9% 9%,70%"),))
    each = (
        [
            video.write_uplink_batch(
                [
                    rich[0].format,
                    video.SendTime(1),
                    *(own.message for own in rich),
                    video.EndOfStream(),
                ]
            )
        ],
        [
            joined(
                [
                    *map(video.write_downlink_batch, asks),
                    video.write_downlink_batch([video.ConnectionClose("why")]),
                ]
            )
        ],
        map(stills.write, about_stills),
        map(recording.write, about_recording),
        [privacy.write(terms)],
        [fec.write_report(fec.ReceiverReport(1, False, 2, 3, (4, 5)))],
        [greeting],
        [handshake.OneWayHandshake.make(_TOKEN, "a", 1)[0]],
        [
            handshake.ServerHandshake(_SERVER, greeting).reply()[0],
            handshake.cleartext_refusal("why"),
        ],
    )
    return [bytes([number]) + own for number, inputs in enumerate(each) for own in inputs]


def read(data):
    with contextlib.suppress(StopIteration):
        _READERS[next(iter(data)) % len(_READERS)](data[1:])
