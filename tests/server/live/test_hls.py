"""Live playlists, held against the rules of RFC 8216."""

import asyncio
import random
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import pytest

from sidelight_server.auth.rights import ViewLimits
from sidelight_server.live.hls import HlsStream, target_duration_s
from sidelight_server.live.hls_position import read_position, write_position
from sidelight_server.recording.adapt import ViewerAccess
from tests.support.archives import lone_frame
from tests.support.numbered import number_in, played

SECOND_US = 10**6


@dataclass(frozen=True)
class Listed:
    uri: str
    seconds: float
    discontinuity: int
    header: str
    date: float | None


class Player:
    """Reloads a playlist, and objects to any change that the RFC forbids."""

    def __init__(self):
        self.segments = {}  # all that it has seen, by media sequence number
        self._last = None

    def reload(self, playlist, has_moved=False):
        lines = playlist.splitlines()
        tags = dict(line[7:].split(":", 1) for line in lines[:6] if ":" in line)
        target = int(tags["TARGETDURATION"])
        first = int(tags["MEDIA-SEQUENCE"])
        discontinuity = sequence = int(tags["DISCONTINUITY-SEQUENCE"])
        listed = []
        header = date = seconds = None
        for line in lines[6:]:
            tag, _, value = line.partition(":")
            if tag == "#EXT-X-DISCONTINUITY":
                discontinuity += 1
            elif tag == "#EXT-X-MAP":
                header = value
            elif tag == "#EXT-X-PROGRAM-DATE-TIME":
                date = datetime.fromisoformat(value).timestamp()
            elif tag == "#EXTINF":
                seconds = float(value.rstrip(","))
            else:
                listed.append(Listed(line, seconds, discontinuity, header, date))
                date = None
        for number, segment in enumerate(listed, first):
            assert int(segment.seconds + 0.5) <= target
            assert self.segments.setdefault(number, segment) == segment
        dates = [own.date for own in listed if own.date]
        assert dates == sorted(dates)
        if self._last:
            assert target == self._last[0]
            assert first >= self._last[1]
            assert sequence >= self._last[2]
            if first > self._last[1] and not has_moved:
                assert sum(own.seconds for own in listed) >= 3 * target
        self._last = target, first, sequence
        return listed


class Node:
    """A server's process, as far as one camera's playlist goes."""

    def __init__(self, data):
        self.hls = HlsStream()
        self._data = data
        self.connect()

    def connect(self):
        self._connected_at = datetime.now(UTC)

    def playlist(self, now=0.0):
        shared = read_position(self._data, "porch")
        if position := self.hls.publish(shared, self._connected_at, target_duration_s(4), now):
            write_position(self._data, "porch", position)
        return self.hls.playlist("", lambda _: True)

    def fetch(self, uri, sight=None, allows=lambda _: True):
        segment, *_ = self.hls.segments_for(uri.removeprefix("hls/"))
        viewing = ViewerAccess(limits=sight or ViewLimits())
        fragment = asyncio.run(self.hls.adapted(segment, "porch", viewing, allows)).fragment
        assert fragment.duration_us == segment.duration_us
        return fragment.header() + fragment.boxes(segment.number, segment.time_us)


def test_the_playlist_keeps_the_rules_through_stalls_slow_frames_and_a_clock_set_back(tmp_path):
    chance = random.Random(1)
    node = Node(tmp_path)
    player = Player()
    time_us = 0
    offset_us = 10**15
    fetchable = []
    for step in range(80):
        duration_us = chance.choice([66_666, 4 * SECOND_US, 4_900_000, 13_900_000])
        fragment = lone_frame(0, time_us, duration_us, offset_us=offset_us)
        node.hls.add(replace(fragment, session_id=1 + step // 30))
        time_us += duration_us + chance.choice([0, 0, 0, 60 * SECOND_US])
        offset_us -= 3600 * SECOND_US * (step == 50)
        now = 1e9 + step  # far past this machine's own steady clock
        listed = player.reload(node.playlist(now))
        # A segment stays for its own length and that of any playlist that it was in.
        length_s = sum(own.seconds for own in listed)
        fetchable += [(own.uri, now + own.seconds + length_s) for own in listed]
        assert all(node.hls.segments_for(uri[4:]) for uri, until in fetchable if until >= now)
    assert len(player.segments) == 80
    assert not node.hls.segments_for(fetchable[0][0][4:])


def test_numbers_and_times_run_on_when_a_camera_moves_returns_or_its_node_restarts(tmp_path):
    first, second = Node(tmp_path), Node(tmp_path)
    player = Player()
    shown = []
    for visit, node in enumerate([first, second, first, Node(tmp_path), second]):
        node.connect()
        for number in range(6 * visit, 6 * visit + 5):
            node.hls.add(lone_frame(number, 4 * number * SECOND_US, 4 * SECOND_US))
            newest = player.reload(node.playlist(), has_moved=number % 6 == 0)[-1]
            ((time, luma),) = played(node.fetch(newest.uri))
            shown.append((time, number_in(luma), newest.discontinuity, newest.header))
        # Nobody asks for this one before the camera has gone, so it is stale when it returns.
        node.hls.add(lone_frame(99, 4 * (6 * visit + 5) * SECOND_US, 4 * SECOND_US))
    assert sorted(player.segments) == list(range(min(player.segments), max(player.segments) + 1))
    assert len(player.segments) == 25
    assert [(time - shown[0][0], *rest) for time, *rest in shown] == [
        (4 * place, place + place // 5, place // 5, f'URI="hls/{place // 5}.mp4"')
        for place in range(25)
    ]


def test_a_limit_on_the_frame_rate_leaves_no_listed_segment_without_a_frame(tmp_path):
    node = Node(tmp_path)
    sight = ViewLimits(frame_rate=1 / 40)
    found = []
    for number in range(12):
        node.hls.add(lone_frame(number + 100, 4 * number * SECOND_US, 4 * SECOND_US))
        uri = node.playlist(1e9 + 30 * number).split()[-1]
        found += [number_in(luma) for _, luma in played(node.fetch(uri, sight))]
    assert found == [100] * 10 + [110] * 2
    ((_, luma),) = played(node.fetch(uri, sight, allows=lambda _: False))
    assert luma.std() < 1


@pytest.mark.parametrize("stored", [b"", b"x" * 28, b"x" * 99])
def test_a_damaged_position_is_replaced(tmp_path, stored):
    (tmp_path / "hls").mkdir()
    (tmp_path / "hls/porch").write_bytes(stored)
    assert read_position(tmp_path, "porch") is None
    (node := Node(tmp_path)).hls.add(lone_frame(0, 0, SECOND_US))
    Player().reload(node.playlist())
    assert read_position(tmp_path, "porch").number == node.hls.listed[0].number + 1
