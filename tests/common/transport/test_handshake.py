"""The handshake and the ciphers that it gives, checked against another implementation of Noise."""

import secrets

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from noise.connection import Keypair, NoiseConnection

from sidelight.errors import ProtocolError, RefusedError
from sidelight.protocol.identity import CameraToken
from sidelight.transport.handshake import (
    ONE_WAY_PATTERN,
    PATTERN,
    CameraHandshake,
    OneWayHandshake,
    ServerHandshake,
    public_bytes,
)

SERVER_KEY = X25519PrivateKey.generate()
TOKEN = CameraToken(secrets.token_bytes(32), public_bytes(SERVER_KEY))


def independent_peer(*, is_initiator, pattern=PATTERN):
    """Return the `noiseprotocol` library's camera or server."""
    peer = NoiseConnection.from_name(pattern)
    if is_initiator:
        peer.set_keypair_from_private_bytes(Keypair.STATIC, TOKEN.secret)
        peer.set_as_initiator()
        peer.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, TOKEN.server)
    else:
        peer.set_keypair_from_private_bytes(Keypair.STATIC, SERVER_KEY.private_bytes_raw())
        peer.set_as_responder()
    peer.set_prologue(b"sidelight\x01")
    peer.start_handshake()
    return peer


def connect():
    """Return the camera's ciphers and the server's."""
    camera = CameraHandshake(TOKEN, "porch")
    response, server_ciphers = ServerHandshake(SERVER_KEY, camera.initiation).respond()
    return camera.finish(response), server_ciphers


def test_the_camera_works_with_an_independent_noise_responder():
    camera = CameraHandshake(TOKEN, "porch")
    peer = independent_peer(is_initiator=False)
    assert peer.read_message(camera.initiation[1:]) == b"porch"
    ciphers = camera.finish(b"\x01" + peer.write_message())
    for text in (b"one", b"two"):
        assert peer.decrypt(ciphers.outgoing.seal(text)) == text
        assert ciphers.incoming.open(peer.encrypt(text)) == text


def test_the_server_works_with_an_independent_noise_initiator():
    peer = independent_peer(is_initiator=True)
    server = ServerHandshake(SERVER_KEY, b"\x01" + bytes(peer.write_message(b"porch")))
    assert server.name == "porch"
    assert server.camera_key == public_bytes(TOKEN.key)
    response, ciphers = server.respond()
    peer.read_message(response[1:])
    assert ciphers.incoming.open(peer.encrypt(b"up")) == b"up"
    assert peer.decrypt(ciphers.outgoing.seal(b"down")) == b"down"


def test_an_independent_noise_responder_reads_a_one_way_initiation():
    initiation, key = OneWayHandshake.make(TOKEN, "porch", 7)
    peer = independent_peer(is_initiator=False, pattern=ONE_WAY_PATTERN.rstrip(b"\0"))
    assert peer.read_message(initiation[1:]) == (7).to_bytes(8) + b"porch"
    assert peer.decrypt(ChaCha20Poly1305(key).encrypt(bytes(12), b"up", None)) == b"up"


def test_the_initiation_reveals_neither_keys_nor_name():
    initiation = CameraHandshake(TOKEN, "porch").initiation
    for secret in (TOKEN.secret, public_bytes(TOKEN.key), b"porch"):
        assert secret not in initiation


def test_an_initiation_that_is_altered_or_truncated_anywhere_is_refused():
    initiation = CameraHandshake(TOKEN, "porch").initiation
    for offset in range(len(initiation)):
        altered = bytearray(initiation)
        altered[offset] ^= 1
        for damaged in (initiation[:offset], bytes(altered)):
            with pytest.raises(ProtocolError):
                ServerHandshake(SERVER_KEY, damaged)


def test_a_refusal_reaches_the_camera_as_one_line():
    camera = CameraHandshake(TOKEN, "porch")
    response, _ = ServerHandshake(SERVER_KEY, camera.initiation).respond("no\nroom")
    with pytest.raises(RefusedError, match=r"no\?room$"):
        camera.finish(response)


@pytest.mark.parametrize("arrival_order", [(0, 0), (1,), (0, 2)])
def test_a_message_does_not_open_when_repeated_or_after_a_loss(arrival_order):
    camera, server = connect()
    sealed = [camera.outgoing.seal(b"same") for _ in range(3)]
    *in_order, out_of_order = arrival_order
    for index in in_order:
        server.incoming.open(sealed[index])
    with pytest.raises(ProtocolError):
        server.incoming.open(sealed[out_of_order])


def test_a_message_does_not_open_on_another_connection_or_when_reflected():
    camera, _ = connect()
    _, other_server = connect()
    sealed = camera.outgoing.seal(b"frame")
    for cipher in (other_server.incoming, camera.incoming):
        with pytest.raises(ProtocolError):
            cipher.open(sealed)
