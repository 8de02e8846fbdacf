import io
import re
from dataclasses import replace

import av
import pytest

from sidelight_server.auth.rights import ViewLimits
from sidelight_server.recording import archive, catalogue, clip_index, clips
from sidelight_server.recording.adapt import ViewerAccess
from sidelight_server.recording.archive import FootageGoneError
from sidelight_server.recording.catalogue import ALL_TIME
from sidelight_server.recording.clip_index import ClipFootage, LruCache
from tests.support.archives import MINUTE_US, NOON_US, lone_frame, shelved
from tests.support.footage import INTERVAL_US

CAPTURE_TIME = re.compile(b"prft.{24}", re.DOTALL)


@pytest.fixture
def store(tmp_path):
    with shelved(tmp_path) as store:
        yield store


def packets_in(mp4):
    with av.open(io.BytesIO(mp4)) as container:
        return [(packet.pts, bytes(packet)) for packet in container.demux()]


def measured(store, span, viewing, transcoded):
    footage = ClipFootage.find(store.archive, "porch", *span, viewing)
    steps = clip_index.measure(store.archive, footage, viewing, transcoded)
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            return stop.value


@pytest.mark.parametrize(
    "sight", [ViewLimits(), ViewLimits(quality=30), ViewLimits(frame_rate=0.7)], ids=str
)
def test_any_range_is_made_again_exactly_with_nothing_kept(store, sight):
    for first in (0, 40, 100):
        store.record(range(first, first + 40))
    store.record(range(30), run=2, offset_us=NOON_US + 10**6)  # after the clock was set back
    span = NOON_US + 7 * INTERVAL_US, NOON_US + 133 * INTERVAL_US
    viewing = ViewerAccess(limits=sight)
    index = measured(store, span, viewing, LruCache(0))

    def read(wanted):
        return b"".join(own.data for own in index.read(store.archive, viewing, LruCache(0), wanted))

    whole = read(range(index.size))
    streamed = b"".join(
        own.data for own in clips.stream_clip(store.archive, "porch", *span, viewing)
    )
    assert len(whole) == index.size
    assert packets_in(whole) == packets_in(streamed)
    assert CAPTURE_TIME.findall(whole) == CAPTURE_TIME.findall(streamed)
    for found in re.finditer(b"moof", whole):
        assert read(range(found.start(), found.start() + 200)) == whole[found.start() :][:200]


@pytest.mark.parametrize("bundles", [None, ()], ids=["plain", "sealed"])
def test_ffmpeg_gets_each_frame_once_after_seeking_back(store, bundles):
    for number in range(12):
        fragment = lone_frame(0, number * 10**6, 10**6, 20_000)
        store.archive.append("porch", None, replace(fragment, gop_payloads=bundles))
    viewing = ViewerAccess(includes_sealed_layer=True)
    index = measured(store, ALL_TIME, viewing, LruCache(0))
    chunks = index.read(store.archive, viewing, LruCache(0), range(index.size))
    with av.open(io.BytesIO(b"".join(own.data for own in chunks))) as container:
        for second in (9, 3, 0, 6):
            container.seek(second * 10**6)
            assert [own.pts / 1e6 for own in container.demux() if own.size] == [*range(second, 12)]


@pytest.mark.parametrize("expired", [3, 5, 6])
def test_a_stream_that_retention_overtakes_fails(store, monkeypatch, expired):
    monkeypatch.setattr(archive, "SEGMENTS_PER_LISTING", 2)
    monkeypatch.setattr(catalogue, "_PAGE", 2)
    store.add_minutes(range(6))
    chunks = clips.stream_clip(store.archive, "porch", *ALL_TIME, ViewerAccess())
    next(chunks)
    store.archive.expire(NOON_US + expired * MINUTE_US)
    with pytest.raises(FootageGoneError):
        list(chunks)


def test_what_was_used_longest_ago_is_dropped_first():
    recent = LruCache(10)
    for name in "abc":
        recent.put(name, name, 4)
        recent.get("a")
    assert [recent.get(name) for name in "abc"] == ["a", None, "c"]
