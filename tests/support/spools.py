"""Spool segments on disk, written, damaged and read back as a camera would."""

from functools import cache

from sidelight.coding import Coding
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.profiles import create_encoder
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentHeader, entry_record
from sidelight_client.spool.store import SpoolSegmentStore
from tests.support.footage import RATE, carphone
from tests.support.numbered import numbered

AMPLE = 10**9  # bytes of spool
SESSION_ID = 7
WALL_S = 1.7e9  # when the frame at time 0 was captured


def encode(frames, live=False, **coding):
    """Return the frames as GOPs of four, unless the coding says otherwise."""
    encoder = create_encoder(Coding(**{"group": 4} | coding), RATE, live)
    gops = [gop for frame in frames for gop in encoder.push(frame, LinkState())]
    return gops + encoder.flush(LinkState())


@cache
def numbered_gops(count=21, live=False, **coding):
    return encode(numbered(range(count)), live, **coding)


@cache
def carphone_gops():
    """Return 33 frames of real footage, whose segment is many sectors long."""
    return encode(carphone(), qp=16)


def add_segment(store, gops):
    from_us = gops[0].first_us
    wall_s = WALL_S + from_us / 1e6
    store.begin_segment(SpoolSegmentHeader(SESSION_ID, gops[0].format, from_us, wall_s, 2.0))
    for gop in gops:
        store.append(SpoolEntry(gop, is_wanted=True))
    store.end_segment()


def write_segment(folder, gops, has_parity=False):
    """Add a segment to a folder, and return its path. Without parity, it is as 0.1.0 wrote it."""
    store = SpoolSegmentStore(folder, AMPLE)
    store.load()
    add_segment(store, gops)
    store.close()
    path = store.segments[-1].path
    if not has_parity:
        path.with_suffix(".parity").unlink()
    return path


def reopen(folder):
    """Return the store of the next capture session, and all the entries that it would send."""
    store = SpoolSegmentStore(folder, AMPLE)
    store.load()
    entries = [entry for segment in store.segments for entry in store.entries(segment)]
    store.close()
    return store, entries


def records(entries):
    return [entry_record(entry) for entry in entries]


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)
