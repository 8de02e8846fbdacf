"""Reads a recording segment's file, with its private regions and its tracks."""

from dataclasses import replace
from io import BytesIO

from sidelight.media.frame import Colours
from sidelight.media.tracks import read_maps
from sidelight.privacy.payload import GopPayload
from sidelight.privacy.restorer import RegionRestorer
from sidelight.shape import track_coding
from sidelight_server.recording.fragment import (
    Fragment,
    FragmentMotion,
    RecordingFormat,
    read_fragments,
)
from sidelight_server.recording.mp4 import Mp4Sample, to_annex_b
from tests.fuzz import samples
from tests.fuzz.targets import MAX_PIXELS
from tests.support.footage import INTERVAL_US, crossing

# The start of an H.264 SPS and of a PPS, each after its length.
PARAMETER_SETS = b"".join(len(nal).to_bytes(4) + nal for nal in (b"\x67\x64\0\x0a", b"\x68\xee"))


def seeds():
    gops = samples.gops(with_extras=True, frame_count=5)
    mp4_samples = (Mp4Sample(PARAMETER_SETS, INTERVAL_US),) * 5
    plain = Fragment(1, 0, 10**15, RecordingFormat(40, 32, Colours.BT601), mp4_samples)
    payloads = [GopPayload.parse(gop.message.private_regions, gop.time_us) for gop in gops]
    with_extras = replace(
        plain,
        motion=FragmentMotion(0, 9, 0.5),
        gop_payloads=tuple(payloads),
        tracks=tuple(coded for gop in gops for coded in read_maps(gop.message.tracks)),
    )
    return [
        plain.to_segment_bytes(1, 0) + plain.to_segment_bytes(2, 9),
        with_extras.to_segment_bytes(1, 0),
    ]


def read(data):
    for fragment, _ in read_fragments(BytesIO(data), len(data)):
        yield fragment
        fragment.header()
        fragment.to_segment_bytes(1, 0)
        for sample in fragment.samples:
            to_annex_b(sample.data)
        restorer = RegionRestorer(fragment.session_id)
        restorer.add(fragment.gop_payloads or ())
        for frame in crossing(5, 40, 32)[::2]:
            restorer.restore(frame, frame.time_us, samples.KEYS)
        for coded in fragment.tracks:
            if coded.width * coded.height <= MAX_PIXELS:
                track_coding.decode(coded).png()
