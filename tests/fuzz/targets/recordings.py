"""A segment's file, with its sealed layer and its tracks."""

from dataclasses import replace

from sidelight.media import tracks
from sidelight.media.frame import Colours
from sidelight.privacy.payload import GopPayload
from sidelight.privacy.restorer import RegionRestorer
from sidelight.protocol import track_coding
from sidelight_server.recording.fragment import (
    Fragment,
    FragmentMotion,
    RecordingFormat,
    fragments_in,
)
from sidelight_server.recording.mp4 import Mp4Sample, to_annex_b
from tests.fuzz import samples
from tests.fuzz.targets import MOST_PIXELS
from tests.support.footage import INTERVAL_US, crossing

_SETS = b"".join(len(unit).to_bytes(4) + unit for unit in (b"\x67\x64\0\x0a", b"\x68\xee"))


def seeds():
    groups = samples.groups(True, 5)
    plain = Fragment(
        1, 0, 10**15, RecordingFormat(40, 32, Colours.BT601), (Mp4Sample(_SETS, INTERVAL_US),) * 5
    )
    rich = replace(
        plain,
        motion=FragmentMotion(0, 9, 0.5),
        gop_payloads=tuple(
            GopPayload.parse(own.message.private_regions, own.time_us) for own in groups
        ),
        tracks=tuple(own for group in groups for own in tracks.read_maps(group.message.tracks)),
    )
    return [
        plain.to_segment_bytes(1, 0) + plain.to_segment_bytes(2, 9),
        rich.to_segment_bytes(1, 0),
    ]


def read(data):
    for fragment, _ in fragments_in(data):
        yield fragment
        fragment.header()
        fragment.to_segment_bytes(1, 0)
        for sample in fragment.samples:
            to_annex_b(sample.data)
        (veil := RegionRestorer(fragment.session_id)).add(fragment.gop_payloads or ())
        for frame in crossing(5, 40, 32)[::2]:
            veil.restore(frame, frame.time_us, samples.KEYS)
        for own in fragment.tracks:
            if own.width * own.height <= MOST_PIXELS:
                track_coding.decode(own).png()
