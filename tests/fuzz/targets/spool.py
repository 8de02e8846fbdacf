"""A reel, and all that a camera does with one."""

import io

from sidelight.coding import Coding
from sidelight.kernels.entropy_coding import ModeCoder
from sidelight.protocol import recording, video
from sidelight.protocol.video import SyndromeRequest
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.spool import segment
from sidelight_client.spool.segment import reduce_entries
from tests.fuzz import samples
from tests.fuzz.targets import MOST_PIXELS


def seeds():
    streams = [samples.groups(True, 5), *(samples.groups(False, 5, **c) for c in samples.CODINGS)]
    entries = [[segment.SpoolEntry(group, True) for group in own] for own in streams]
    entries.append(list(reduce_entries(entries[0], lambda own: own if own.gop.time_us else None)))
    return [
        segment.header_record(segment.SpoolSegmentHeader(1, own[0].gop.format, 0, 1.9e9, 70.5))
        + b"".join(map(segment.entry_record, own))
        for own in entries
    ]


def read(data):
    label = segment.read_header(file := io.BytesIO(data))
    if label.format.width * label.format.height > MOST_PIXELS:
        return
    age_us = min(abs(round(1e6 * (label.wall_s - label.monotonic_s))), recording.NEVER_US)
    recording.write(recording.StreamOrigin(label.session_id, label.from_us, age_us, True))
    yield label
    sender, modes = WynerZivSender(Coding(), live=True), ModeCoder()
    entries = reduce_entries(segment.read_entries(file, label.format), lambda entry: entry)
    for number, (group, is_wanted, leaned) in enumerate(entries):
        segment.entry_record(
            segment.SpoolEntry(group.key_frame_only(is_wanted) or group, is_wanted, leaned)
        )
        yield list(map(recording.write, leaned))
        sender.submit(group.with_modes_by(modes))
        yield sender.outgoing(0), is_wanted
        for layer in (place for place, own in enumerate(group.layers) if own):
            sender.receive(
                video.write_downlink_batch(
                    [SyndromeRequest(number % 64, layer, range(16), None, 1)]
                )
            )
            yield sender.outgoing(0)
