import secrets

import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from noise.connection import Keypair, NoiseConnection

from sidelight.errors import ProtocolError, RefusedError, SidelightError
from sidelight.names import check_name
from sidelight.protocol.identity import CameraToken
from sidelight.transport import handshake
from sidelight.transport.handshake import CameraHandshake, ServerHandshake, public_bytes

SERVER = X25519PrivateKey.generate()
TOKEN = CameraToken(secrets.token_bytes(32), public_bytes(SERVER))


def independent(secret, initiator, pattern=handshake.PATTERN):
    noise = NoiseConnection.from_name(pattern)
    noise.set_keypair_from_private_bytes(Keypair.STATIC, secret)
    if initiator:
        noise.set_as_initiator()
        noise.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, TOKEN.server)
    else:
        noise.set_as_responder()
    noise.set_prologue(b"sidelight\x01")
    noise.start_handshake()
    return noise


def both_ends():
    camera = CameraHandshake(TOKEN, "porch")
    reply, at_server = ServerHandshake(SERVER, camera.initiation).reply()
    return camera.finish(reply), at_server


def test_the_camera_talks_to_an_independent_noise_responder():
    camera, other = CameraHandshake(TOKEN, "porch"), independent(SERVER.private_bytes_raw(), False)
    assert other.read_message(camera.initiation[1:]) == b"porch"
    ciphers = camera.finish(b"\x01" + other.write_message())
    for text in (b"one", b"two"):
        assert other.decrypt(ciphers.outgoing.seal(text)) == text
        assert ciphers.incoming.open(other.encrypt(text)) == text


def test_the_server_talks_to_an_independent_noise_initiator():
    other = independent(TOKEN.secret, True)
    server = ServerHandshake(SERVER, b"\x01" + bytes(other.write_message(b"porch")))
    assert (server.name, server.camera_key) == ("porch", public_bytes(TOKEN.key))
    reply, ciphers = server.reply()
    other.read_message(reply[1:])
    assert ciphers.incoming.open(other.encrypt(b"up")) == b"up"
    assert other.decrypt(ciphers.outgoing.seal(b"down")) == b"down"


def test_an_independent_noise_responder_reads_an_announcement():
    greeting, key = handshake.OneWayHandshake.make(TOKEN, "porch", 7)
    other = independent(SERVER.private_bytes_raw(), False, handshake.ONE_WAY_PATTERN.rstrip(b"\0"))
    assert other.read_message(greeting[1:]) == (7).to_bytes(8) + b"porch"
    assert other.decrypt(ChaCha20Poly1305(key).encrypt(bytes(12), b"up", None)) == b"up"


def test_the_greeting_shows_neither_keys_nor_name():
    greeting = CameraHandshake(TOKEN, "porch").initiation
    assert not any(part in greeting for part in (TOKEN.secret, public_bytes(TOKEN.key), b"porch"))


def test_a_greeting_that_is_altered_or_cut_anywhere_is_refused():
    greeting = CameraHandshake(TOKEN, "porch").initiation
    for at in range(len(greeting)):
        for bad in (greeting[:at], greeting[:at] + bytes([greeting[at] ^ 1]) + greeting[at + 1 :]):
            with pytest.raises(ProtocolError):
                ServerHandshake(SERVER, bad)


def test_a_refusal_reaches_the_camera_as_one_line():
    camera = CameraHandshake(TOKEN, "porch")
    with pytest.raises(RefusedError, match=r"no\?room$"):
        camera.finish(ServerHandshake(SERVER, camera.initiation).reply("no\nroom")[0])


@pytest.mark.parametrize("order", [(0, 0), (1,), (0, 2)])
def test_a_repeated_or_missing_message_does_not_open(order):
    camera, server = both_ends()
    sealed = [camera.outgoing.seal(b"same") for _ in range(3)]
    for index in order[:-1]:
        server.incoming.open(sealed[index])
    with pytest.raises(ProtocolError):
        server.incoming.open(sealed[order[-1]])


def test_a_message_does_not_open_on_another_connection_or_reflected():
    camera, _ = both_ends()
    sealed = camera.outgoing.seal(b"frame")
    for cipher in (both_ends()[1].incoming, camera.incoming):
        with pytest.raises(ProtocolError):
            cipher.open(sealed)


def test_a_token_survives_stray_white_space_but_not_a_slip():
    fixed = CameraToken(bytes(range(32)), bytes(range(32, 64)))
    assert CameraToken.parse(f" {fixed.text}\r\n") == fixed
    for bad in ("", "slp_abc", fixed.text[:-1], fixed.text.replace("AEC", "AED"), "slc_é"):
        with pytest.raises(SidelightError, match="the token is"):
            CameraToken.parse(bad)


@pytest.mark.parametrize("name", ["", "..", "a/b", "a b", "-a", "a\n", "é", "a" * 65])
def test_a_name_that_could_escape_a_path_is_refused(name):
    with pytest.raises(SidelightError):
        check_name(name)
