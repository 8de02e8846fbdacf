"""Key files, tokens and passes."""

import json

from sidelight.keys import read_keys
from sidelight.keys.files import as_document, public_text
from sidelight.keys.hierarchy import KeyAddress
from sidelight.protocol.identity import CameraToken, read_pass, write_pass
from tests.fuzz.samples import KEYS, as_file

_TOKEN = CameraToken(b"person".ljust(32), bytes(32))
_PERSON = {"sidelight_keys": 1, "person": _TOKEN.secret.hex()}


def seeds():
    narrow = KEYS.narrowed("a", ["b"], 15, range(64, 128))
    grant = as_document(narrow, public_text(_TOKEN.key))
    documents = *map(as_document, (KEYS, KEYS.narrowed("a"), narrow)), grant
    return [
        *(json.dumps(own).encode() for own in documents),
        json.dumps(documents[0]).encode("utf-16"),
        _TOKEN.text.encode(),
        write_pass([bytes(32)] * 2).encode(),
    ]


def read(data):
    if data.startswith(b"sl"):
        yield (read_pass if data[2:3] == b"r" else CameraToken.parse)(data.decode("latin-1"))
        return
    keys = read_keys(as_file(data, "keys"), as_file(json.dumps(_PERSON).encode(), "person"))
    keys.leaf(KeyAddress(keys.keys[0].root, "a", "b", 70), 15)
    yield keys
    as_document(keys.narrowed("a", ["b"], 15, range(70, 72)))
