from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.coding import KeyCodec, Profile
from sidelight.errors import ProtocolError
from sidelight.kernels.picture import Lighting
from sidelight.protocol import video
from sidelight.rect import Rect
from sidelight.wz import hierarchy
from sidelight.wz.quantiser import BoostedArea


def several(strategy, count):
    return st.tuples(*[strategy] * count)


regions, qps = st.builds(Rect, *[st.integers(0, 8192)] * 4), st.integers(1, 51)


@st.composite
def groups(draw):
    key = draw(st.none() | st.binary())
    length = 1 if key is None else draw(st.integers(1, 32))
    layer = st.builds(
        video.LayerHeader, several(st.integers(0, 63), 16), several(st.integers(0, 14), 16)
    )
    light = st.builds(Lighting, st.integers(-128, 256), st.integers(-1024, 1024))
    return video.Gop(
        draw(several(st.integers(-(10**9), 10**9), length)),
        key,
        draw(st.binary()),
        draw(several(st.none() | layer, len(hierarchy.layers(length, key is not None)))),
        draw(several(several(light, 2), length - (key is not None))),
        draw(st.lists(st.builds(BoostedArea, regions, qps), max_size=8).map(tuple)),
    )


sides, sizes, group_numbers = st.integers(1, 8192), st.integers(0, 8192), st.integers(0, 63)
rates = st.builds(Fraction, st.integers(1, 60000), st.integers(1, 1001))
spans = st.builds(range, st.integers(0, 15), st.integers(1, 16))
UP = st.one_of(
    st.builds(video.StreamFormat, sides, sides, rates),
    groups(),
    st.builds(video.SyndromeReply),
    st.builds(video.SendTime, st.integers(0, 65535)),
    st.just(video.EndOfStream()),
)
DOWN = st.one_of(
    st.builds(
        video.SyndromeRequest,
        group_numbers,
        st.integers(0, 4),
        spans,
        st.none() | st.binary(),
        sizes,
    ),
    st.builds(video.MoreBitsRequest, group_numbers, st.lists(sizes, min_size=1).map(tuple)),
    st.builds(video.GopsDone, st.integers(1, 64)),
    st.builds(video.CongestionReport, st.integers(0, 10**9)),
    st.just(video.ConnectionClose("a reason")),
    st.builds(
        video.BoostUpdate,
        st.lists(st.builds(video.RegionBoost, regions, qps, sizes), max_size=8).map(tuple),
    ),
)


@given(st.lists(UP, max_size=4), st.lists(DOWN, max_size=4))
def test_batches_come_back_as_they_were_written(up, down):
    assert list(video.read_uplink_batch(video.write_uplink_batch(up))) == up
    assert list(video.read_downlink_batch(video.write_downlink_batch(down))) == down


def test_the_examples_in_the_protocol_document_hold():
    format = video.StreamFormat(640, 360, Fraction(15), Profile.EFFICIENT, KeyCodec.H264, live=True)
    assert video.write_uplink_batch([format]).hex(" ") == "20 a4 02 f1 f8 f8"
    assert (
        video.write_downlink_batch(
            [video.SyndromeRequest(1, 0, range(5), None, 40), video.GopsDone(1)]
        ).hex(" ")
        == "20 c0 9a 0e"
    )


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (
            video.write_uplink_batch(
                [video.StreamFormat(8193, 8, Fraction(1), Profile.EFFICIENT, KeyCodec.H264, True)]
            ),
            "8192",
        ),
        (video.write_uplink_batch([video.SyndromeReply(bytes(50))])[:-1], "cut short"),
        (video.write_uplink_batch([video.EndOfStream()] * 2000), "more than 1024"),
        (b"\xe0", "unknown message type"),
        (b"\x60" + bytes(20), "too long"),
        (b"\x00\x01", "past its end"),
    ],
    ids=range(6),
)
def test_a_malformed_batch_is_refused_by_name(payload, cause):
    with pytest.raises(ProtocolError, match=cause):
        list(video.read_uplink_batch(payload))
