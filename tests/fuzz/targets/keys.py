"""Reads key files, camera tokens and relay passes."""

import json

from sidelight.keys import read_keys
from sidelight.keys.files import as_document, public_text
from sidelight.keys.hierarchy import KeyAddress
from sidelight.protocol.identity import CameraToken, read_pass, write_pass
from tests.fuzz.samples import KEYS, as_file

TOKEN = CameraToken(b"person".ljust(32), bytes(32))
PERSON_FILE = json.dumps({"sidelight_keys": 1, "person": TOKEN.secret.hex()}).encode()


def seeds():
    narrow_keys = KEYS.narrowed("a", ["b"], 15, range(64, 128))
    documents = [
        as_document(KEYS),
        as_document(KEYS.narrowed("a")),
        as_document(narrow_keys),
        as_document(narrow_keys, public_text(TOKEN.key)),  # a grant
    ]
    return [
        *(json.dumps(document).encode() for document in documents),
        json.dumps(documents[0]).encode("utf-16"),
        TOKEN.text.encode(),
        write_pass([bytes(32)] * 2).encode(),
    ]


def read(data):
    if data.startswith(b"slr"):
        yield read_pass(data.decode("latin-1"))
    elif data.startswith(b"sl"):
        yield CameraToken.parse(data.decode("latin-1"))
    else:
        keys = read_keys(as_file(data, "keys"), as_file(PERSON_FILE, "person"))
        keys.leaf(KeyAddress(keys.keys[0].root, "a", "b", 70), 15)
        yield keys
        as_document(keys.narrowed("a", ["b"], 15, range(70, 72)))
