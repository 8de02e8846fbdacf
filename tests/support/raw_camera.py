"""A camera's end of the link that sends whatever a test tells it to."""

from websockets.sync.client import connect

from sidelight.protocol import video
from sidelight.protocol.identity import CameraToken
from sidelight.protocol.video import ConnectionClose
from sidelight.transport.handshake import CameraHandshake
from tests.support.processes import PATIENCE_S


class RawCamera:
    def __init__(self, server, name):
        self._url = server.ws
        self.handshake = CameraHandshake(CameraToken.parse(server.token(name)), name)

    def __enter__(self):
        self.socket = connect(self._url, proxy=None, compression=None).__enter__()
        self.socket.send(self.handshake.initiation)
        self.ciphers = self.handshake.finish(self.socket.recv(PATIENCE_S))
        self.ciphers.incoming.open(self.socket.recv(PATIENCE_S))  # its terms
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, payload):
        self.socket.send(sealed := self.ciphers.outgoing.seal(payload))
        return sealed

    def reason(self):
        """Why the server ended the connection."""
        while True:
            for message in video.read_downlink_batch(
                self.ciphers.incoming.open(self.socket.recv(PATIENCE_S))
            ):
                if isinstance(message, ConnectionClose):
                    return message.reason
