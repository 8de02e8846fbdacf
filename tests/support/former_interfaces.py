"""Today's classes, as `tests/released` calls them. See `tests/former_names.py`."""

from sidelight.protocol.parser import parse_downlink, parse_uplink
from sidelight.transport.handshake import CameraHandshake
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder


class FormerSender(WynerZivSender):
    """Takes a payload in place of a parsed message."""

    def receive(self, payload):
        super().receive(parse_downlink(payload))


class FormerDecoder(WynerZivDecoder):
    """Takes a payload in place of a parsed message."""

    def receive(self, payload, now):
        super().receive(parse_uplink(payload), now)


class FormerCameraHandshake(CameraHandshake):
    @property
    def greeting(self):
        return self.initiation
