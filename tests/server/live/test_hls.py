"""Live playlists, held against the rules of RFC 8216."""

import asyncio
import random
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import NamedTuple

import pytest

from sidelight_server.auth.rights import ViewLimits
from sidelight_server.live.hls import HlsStream, target_duration_s
from sidelight_server.live.hls_position import read_position, write_position
from sidelight_server.recording.adapt import ViewerAccess
from tests.support.archives import lone_frame
from tests.support.numbered import number_in, played

SECOND_US = 10**6
FRAGMENT_US = 4 * SECOND_US
FAR_FUTURE = 1e9  # on the monotonic clock, which `HlsStream.add` reads for itself
HEADER_LINES = 6  # of a playlist


@dataclass(frozen=True)
class ListedSegment:
    uri: str
    seconds: float
    discontinuity: int
    init_section: str
    date: float | None


class Playlist(NamedTuple):
    target_duration: int
    media_sequence: int
    discontinuity_sequence: int
    segments: list[ListedSegment]


def parse_playlist(text):
    lines = text.splitlines()
    tags = dict(line.split(":", 1) for line in lines[:HEADER_LINES] if ":" in line)
    playlist = Playlist(
        target_duration=int(tags["#EXT-X-TARGETDURATION"]),
        media_sequence=int(tags["#EXT-X-MEDIA-SEQUENCE"]),
        discontinuity_sequence=int(tags["#EXT-X-DISCONTINUITY-SEQUENCE"]),
        segments=[],
    )
    discontinuity = playlist.discontinuity_sequence
    init_section = None
    date = None
    seconds = None
    for line in lines[HEADER_LINES:]:
        tag, _, value = line.partition(":")
        if tag == "#EXT-X-DISCONTINUITY":
            discontinuity += 1
        elif tag == "#EXT-X-MAP":
            init_section = value
        elif tag == "#EXT-X-PROGRAM-DATE-TIME":
            date = datetime.fromisoformat(value).timestamp()
        elif tag == "#EXTINF":
            seconds = float(value.rstrip(","))
        else:
            playlist.segments.append(
                ListedSegment(line, seconds, discontinuity, init_section, date)
            )
            date = None
    return playlist


class Player:
    """Reloads a playlist, and fails on any change that the RFC forbids."""

    def __init__(self):
        self.segments = {}  # all that it has seen, by media sequence number
        self._previous = None

    def reload(self, text, has_camera_moved=False):
        """Check the playlist, and return its segments."""
        playlist = parse_playlist(text)
        for number, segment in enumerate(playlist.segments, playlist.media_sequence):
            assert int(segment.seconds + 0.5) <= playlist.target_duration
            assert self.segments.setdefault(number, segment) == segment
        dates = [segment.date for segment in playlist.segments if segment.date]
        assert dates == sorted(dates)
        if previous := self._previous:
            assert playlist.target_duration == previous.target_duration
            assert playlist.media_sequence >= previous.media_sequence
            assert playlist.discontinuity_sequence >= previous.discontinuity_sequence
            if playlist.media_sequence > previous.media_sequence and not has_camera_moved:
                duration_s = sum(segment.seconds for segment in playlist.segments)
                assert duration_s >= 3 * playlist.target_duration
        self._previous = playlist
        return playlist.segments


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

    def has(self, uri):
        return bool(self.hls.segments_for(uri.removeprefix("hls/")))

    def fetch(self, uri, limits=None, allows=lambda _: True):
        """Return a segment, with its initialization section, as an MP4 file."""
        segment = self.hls.segments_for(uri.removeprefix("hls/"))[0]
        access = ViewerAccess(limits=limits or ViewLimits())
        fragment = asyncio.run(self.hls.adapted(segment, "porch", access, allows)).fragment
        assert fragment.duration_us == segment.duration_us
        return fragment.header() + fragment.boxes(segment.number, segment.time_us)


def test_the_playlist_keeps_the_rules_through_stalls_slow_frames_and_a_clock_set_back(tmp_path):
    chance = random.Random(1)
    node = Node(tmp_path)
    player = Player()
    time_us = 0
    offset_us = 10**15
    promises = []  # each URI that has been listed, and until when it has to stay available
    for step in range(80):
        duration_us = chance.choice([66_666, 4 * SECOND_US, 4_900_000, 13_900_000])
        fragment = lone_frame(0, time_us, duration_us, offset_us=offset_us)
        node.hls.add(replace(fragment, session_id=1 + step // 30))
        time_us += duration_us + chance.choice([0, 0, 0, 60 * SECOND_US])
        if step == 50:
            offset_us -= 3600 * SECOND_US
        now = FAR_FUTURE + step
        listed = player.reload(node.playlist(now))
        # A segment stays for its duration plus that of any playlist that has listed it.
        playlist_s = sum(segment.seconds for segment in listed)
        promises += [(segment.uri, now + segment.seconds + playlist_s) for segment in listed]
        assert all(node.has(uri) for uri, until in promises if until >= now)
    assert len(player.segments) == 80
    oldest_uri, _ = promises[0]
    assert not node.has(oldest_uri)


def test_numbers_and_times_run_on_when_a_camera_moves_returns_or_its_node_restarts(tmp_path):
    first = Node(tmp_path)
    second = Node(tmp_path)
    restarted = Node(tmp_path)
    player = Player()
    times = []
    displayed = []
    for visit, node in enumerate([first, second, first, restarted, second]):
        node.connect()
        numbers = range(6 * visit, 6 * visit + 5)
        for number in numbers:
            node.hls.add(lone_frame(number, number * FRAGMENT_US, FRAGMENT_US))
            newest = player.reload(node.playlist(), has_camera_moved=number == numbers[0])[-1]
            ((time, luma),) = played(node.fetch(newest.uri))
            times.append(time)
            displayed.append((number_in(luma), newest.discontinuity, newest.init_section))
        # Nobody asks for this one before the camera has gone, so it is stale when it returns.
        node.hls.add(lone_frame(99, numbers.stop * FRAGMENT_US, FRAGMENT_US))
    assert sorted(player.segments) == list(range(min(player.segments), max(player.segments) + 1))
    assert len(player.segments) == 25
    assert [time - times[0] for time in times] == [4 * index for index in range(25)]
    assert displayed == [
        (6 * visit + index, visit, f'URI="hls/{visit}.mp4"')
        for visit in range(5)
        for index in range(5)
    ]


def test_a_frame_rate_limit_leaves_no_listed_segment_without_a_frame(tmp_path):
    node = Node(tmp_path)
    limits = ViewLimits(frame_rate=1 / 40)
    displayed = []
    for index in range(12):
        node.hls.add(lone_frame(100 + index, index * FRAGMENT_US, FRAGMENT_US))
        newest_uri = node.playlist(FAR_FUTURE + 30 * index).split()[-1]
        displayed += [number_in(luma) for _, luma in played(node.fetch(newest_uri, limits))]
    assert displayed == [100] * 10 + [110] * 2
    # A viewer who may not see the repeated frame gets plain grey.
    ((_, luma),) = played(node.fetch(newest_uri, limits, allows=lambda _: False))
    assert luma.std() < 1


@pytest.mark.parametrize("stored", [b"", b"x" * 28, b"x" * 99])
def test_a_damaged_position_is_replaced(tmp_path, stored):
    (tmp_path / "hls").mkdir()
    (tmp_path / "hls/porch").write_bytes(stored)
    assert read_position(tmp_path, "porch") is None
    node = Node(tmp_path)
    node.hls.add(lone_frame(0, 0, SECOND_US))
    Player().reload(node.playlist())
    assert read_position(tmp_path, "porch").number == node.hls.listed[0].number + 1
