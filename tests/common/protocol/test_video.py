from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.coding import KeyCodec, Profile
from sidelight.errors import ProtocolError
from sidelight.kernels.picture import Lighting
from sidelight.protocol.video import (
    BoostUpdate,
    CongestionReport,
    ConnectionClose,
    EndOfStream,
    Gop,
    GopsDone,
    LayerHeader,
    MoreBitsRequest,
    RegionBoost,
    SendTime,
    StreamFormat,
    SyndromeReply,
    SyndromeRequest,
    read_downlink_batch,
    read_uplink_batch,
    write_downlink_batch,
    write_uplink_batch,
)
from sidelight.rect import Rect
from sidelight.wz import hierarchy
from sidelight.wz.bit_planes import BoostedArea


def tuples_of(strategy, count):
    return st.tuples(*[strategy] * count)


SIDES = st.integers(1, 8192)
SIZES = st.integers(0, 8192)
RECTS = st.builds(Rect, SIZES, SIZES, SIZES, SIZES)
QPS = st.integers(1, 51)
GOP_NUMBERS = st.integers(0, 63)
RATES = st.builds(Fraction, st.integers(1, 60000), st.integers(1, 1001))
CLASS_RANGES = st.builds(range, st.integers(0, 15), st.integers(1, 16))
LAYER_HEADERS = st.builds(
    LayerHeader, qps=tuples_of(st.integers(0, 63), 16), depths=tuples_of(st.integers(0, 14), 16)
)
LIGHTINGS = st.builds(Lighting, st.integers(-128, 256), st.integers(-1024, 1024))


@st.composite
def gops(draw):
    key = draw(st.none() | st.binary())
    has_key = key is not None
    length = draw(st.integers(1, 32)) if has_key else 1
    wz_frame_count = length - 1 if has_key else length
    layer_count = len(hierarchy.layers(length, has_key))
    return Gop(
        time_offsets_us=draw(tuples_of(st.integers(-(10**9), 10**9), length)),
        key=key,
        modes=draw(st.binary()),
        layers=draw(tuples_of(st.none() | LAYER_HEADERS, layer_count)),
        lighting=draw(tuples_of(tuples_of(LIGHTINGS, 2), wz_frame_count)),
        boosts=draw(st.lists(st.builds(BoostedArea, RECTS, QPS), max_size=8).map(tuple)),
    )


UPLINK_MESSAGES = st.one_of(
    st.builds(StreamFormat, SIDES, SIDES, RATES),
    gops(),
    st.builds(SyndromeReply),
    st.builds(SendTime, st.integers(0, 65535)),
    st.just(EndOfStream()),
)
DOWNLINK_MESSAGES = st.one_of(
    st.builds(
        SyndromeRequest,
        gop=GOP_NUMBERS,
        layer=st.integers(0, 4),
        classes=CLASS_RANGES,
        block_selection=st.none() | st.binary(),
        size=SIZES,
    ),
    st.builds(MoreBitsRequest, GOP_NUMBERS, st.lists(SIZES, min_size=1).map(tuple)),
    st.builds(GopsDone, st.integers(1, 64)),
    st.builds(CongestionReport, st.integers(0, 10**9)),
    st.just(ConnectionClose("a reason")),
    st.builds(
        BoostUpdate, st.lists(st.builds(RegionBoost, RECTS, QPS, SIZES), max_size=8).map(tuple)
    ),
)
TOO_WIDE = StreamFormat(8193, 8, Fraction(1), Profile.EFFICIENT, KeyCodec.H264, live=True)


@given(st.lists(UPLINK_MESSAGES, max_size=4), st.lists(DOWNLINK_MESSAGES, max_size=4))
def test_batches_are_read_as_they_were_written(uplink, downlink):
    assert list(read_uplink_batch(write_uplink_batch(uplink))) == uplink
    assert list(read_downlink_batch(write_downlink_batch(downlink))) == downlink


def test_the_examples_in_the_protocol_document_hold():
    uplink = [StreamFormat(640, 360, Fraction(15), Profile.EFFICIENT, KeyCodec.H264, live=True)]
    downlink = [
        SyndromeRequest(gop=1, layer=0, classes=range(5), block_selection=None, size=40),
        GopsDone(1),
    ]
    assert write_uplink_batch(uplink).hex(" ") == "20 a4 02 f1 f8 f8"
    assert write_downlink_batch(downlink).hex(" ") == "20 c0 9a 0e"


@pytest.mark.parametrize(
    ("payload", "cause"),
    [
        (write_uplink_batch([TOO_WIDE]), "8192"),
        (write_uplink_batch([SyndromeReply(bytes(50))])[:-1], "cut short"),
        (write_uplink_batch([EndOfStream()] * 2000), "more than 1024"),
        (b"\xe0", "unknown message type"),
        (b"\x60" + bytes(20), "too long"),
        (b"\x00\x01", "past its end"),
    ],
    ids=range(6),
)
def test_a_malformed_batch_is_refused_with_its_cause(payload, cause):
    with pytest.raises(ProtocolError, match=cause):
        list(read_uplink_batch(payload))
