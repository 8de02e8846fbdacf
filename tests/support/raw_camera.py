"""A camera's end of a WebSocket link, through which a test can send any payload."""

from websockets.sync.client import connect

from sidelight.protocol.identity import CameraToken
from sidelight.protocol.video import ConnectionClose, read_downlink_batch
from sidelight.transport.handshake import CameraHandshake
from tests.support.processes import PATIENCE_S


class RawCamera:
    """Connects and does the handshake when its `with` block begins."""

    def __init__(self, server, name):
        self._url = server.ws
        self.handshake = CameraHandshake(CameraToken.parse(server.token(name)), name)

    def __enter__(self):
        self.socket = connect(self._url, proxy=None, compression=None).__enter__()
        self.socket.send(self.handshake.initiation)
        self.ciphers = self.handshake.finish(self.socket.recv(PATIENCE_S))
        self.receive()  # the privacy policy
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, payload):
        """Seal and send a payload. Return it as sealed, so that a test can replay it."""
        sealed = self.ciphers.outgoing.seal(payload)
        self.socket.send(sealed)
        return sealed

    def receive(self):
        """Return the server's next payload."""
        return self.ciphers.incoming.open(self.socket.recv(PATIENCE_S))

    def reason(self):
        """Wait for the server to end the connection, and return why it did."""
        while True:
            for message in read_downlink_batch(self.receive()):
                if isinstance(message, ConnectionClose):
                    return message.reason
