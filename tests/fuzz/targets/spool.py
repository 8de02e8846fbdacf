"""Reads a spool segment, and does with it all that a camera would."""

import io

from sidelight.coding import Coding
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.protocol.parser import VideoBatch, serialize
from sidelight.protocol.recording import NEVER_US, StreamOrigin
from sidelight.protocol.video import MAX_GOPS_IN_FLIGHT, SyndromeRequest, write_downlink_batch
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.spool import segment
from sidelight_client.spool.segment import SpoolEntry, SpoolSegmentHeader, reduce_entries
from tests.fuzz import samples
from tests.fuzz.targets import MAX_PIXELS


def segment_file(entries):
    header = SpoolSegmentHeader(1, entries[0].gop.format, 0, 1.9e9, 70.5)
    return segment.header_record(header) + b"".join(map(segment.entry_record, entries))


def seeds():
    streams = [[SpoolEntry(gop, True) for gop in gops] for gops in samples.short_streams()]
    # Without its first GOP, this stream has to carry that GOP's private regions as a reference.
    reduced = reduce_entries(streams[0], lambda entry: entry if entry.gop.time_us else None)
    return [segment_file(entries) for entries in (*streams, list(reduced))]


def read(data):
    file = io.BytesIO(data)
    header = segment.read_header(file)
    if header.format.width * header.format.height > MAX_PIXELS:
        return
    age_us = min(abs(round(1e6 * (header.wall_s - header.monotonic_s))), NEVER_US)
    serialize(StreamOrigin(header.session_id, header.from_us, age_us, is_age_reliable=True))
    yield header

    sender = WynerZivSender(Coding(), live=True)
    mode_coder = ModeCoder()
    entries = reduce_entries(segment.read_entries(file, header.format), lambda entry: entry)
    for number, (gop, is_wanted, references) in enumerate(entries):
        reduced_gop = gop.key_frame_only(is_wanted) or gop
        segment.entry_record(SpoolEntry(reduced_gop, is_wanted, references))
        yield [serialize(reference) for reference in references]
        sender.submit(gop.with_modes_by(mode_coder))
        yield sender.outgoing(0), is_wanted
        for index, layer in enumerate(gop.layers):
            if layer:
                request = SyndromeRequest(number % MAX_GOPS_IN_FLIGHT, index, range(16), None, 1)
                sender.receive(VideoBatch(write_downlink_batch([request])))
                yield sender.outgoing(0)
