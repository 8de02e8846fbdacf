import io
import re
from dataclasses import replace

import av
import pytest

from sidelight_server.auth.rights import ViewLimits
from sidelight_server.recording.adapt import ViewerAccess
from sidelight_server.recording.catalogue import ALL_TIME
from sidelight_server.recording.clip_index import ClipFootage, ClipMeasurer, LruCache
from sidelight_server.recording.clips import stream_clip
from tests.support.archives import NOON_US, lone_frame, open_archive
from tests.support.footage import INTERVAL_US

CAPTURE_TIME_BOX = re.compile(b"prft.{24}", re.DOTALL)
NO_CACHE = LruCache(0)


@pytest.fixture
def store(tmp_path):
    with open_archive(tmp_path) as store:
        yield store


def packets_in(mp4):
    with av.open(io.BytesIO(mp4)) as container:
        return [(packet.pts, bytes(packet)) for packet in container.demux()]


def measure(store, span, access):
    footage = ClipFootage.find(store.archive, "porch", *span, access)
    measurer = ClipMeasurer(store.archive, footage, access, NO_CACHE)
    while measurer.step() is not None:
        pass
    return measurer.finish()


def read(store, index, access, byte_range):
    return b"".join(chunk.data for chunk in index.read(store.archive, access, NO_CACHE, byte_range))


@pytest.mark.parametrize(
    "limits",
    [ViewLimits(), ViewLimits(quality=30), ViewLimits(frame_rate=0.7)],
    ids=["unlimited", "quality", "frame rate"],
)
def test_any_range_is_made_again_exactly_with_nothing_cached(store, limits):
    for first in (0, 40, 100):
        store.record(range(first, first + 40))
    store.record(range(30), session_id=2, offset_us=NOON_US + 10**6)  # after the clock was set back
    span = (NOON_US + 7 * INTERVAL_US, NOON_US + 133 * INTERVAL_US)
    access = ViewerAccess(limits=limits)
    index = measure(store, span, access)

    whole = read(store, index, access, range(index.size))
    streamed = b"".join(chunk.data for chunk in stream_clip(store.archive, "porch", *span, access))
    assert len(whole) == index.size
    assert packets_in(whole) == packets_in(streamed)
    assert CAPTURE_TIME_BOX.findall(whole) == CAPTURE_TIME_BOX.findall(streamed)
    for match in re.finditer(b"moof", whole):
        start = match.start()
        assert read(store, index, access, range(start, start + 200)) == whole[start : start + 200]


@pytest.mark.parametrize("gop_payloads", [None, ()], ids=["plain", "sealed"])
def test_ffmpeg_gets_each_frame_once_after_seeking_back(store, gop_payloads):
    for number in range(12):
        fragment = lone_frame(0, number * 10**6, 10**6, 20_000)
        store.archive.append("porch", None, replace(fragment, gop_payloads=gop_payloads))
    access = ViewerAccess(includes_sealed_layer=True)
    index = measure(store, ALL_TIME, access)
    with av.open(io.BytesIO(read(store, index, access, range(index.size)))) as container:
        for second in (9, 3, 0, 6):
            container.seek(second * 10**6)
            seconds = [packet.pts / 1e6 for packet in container.demux() if packet.size]
            assert seconds == list(range(second, 12))


def test_measuring_reports_the_share_that_is_done(store):
    store.add_minutes(range(4))
    footage = ClipFootage.find(store.archive, "porch", *ALL_TIME, ViewerAccess())
    measurer = ClipMeasurer(store.archive, footage, ViewerAccess(), NO_CACHE)
    assert list(iter(measurer.step, None)) == [0.25, 0.5, 0.75, 1]


def test_the_cache_drops_the_least_recently_used_value_first():
    cache = LruCache(10)
    for name in "abc":
        cache.put(name, name, 4)
        cache.get("a")
    assert [cache.get(name) for name in "abc"] == ["a", None, "c"]
