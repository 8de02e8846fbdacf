"""Clips over HTTP, of footage that is put straight into a running server's archive."""

import http.client
import io
import struct
import time
from dataclasses import replace

import av
import pytest

from sidelight_server.auth.tokens import BuiltInRole
from sidelight_server.recording.archive import SEGMENTS_PER_LISTING
from tests.support.api import Api
from tests.support.archives import MINUTE_US, NOON_US, lone_frame, shelved
from tests.support.footage import INTERVAL_US
from tests.support.numbered import numbers_in, played
from tests.support.processes import Server, spawner

ROLES = """
[roles.small]
resolution = 80
frame_rate = 5
[roles.recent]
history = "1h"
"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    with spawner(folder) as spawn:
        api = Api(server := Server(folder, spawn).start(config=ROLES))
        yield api
        assert "Traceback" not in server.process.log


@pytest.fixture(scope="module")
def store(api):
    with shelved(api.server.folder / "data") as store:
        for first in (0, 40, 400):
            store.record(range(first, first + 40))
        yield store


def get(api, camera="porch", token=None, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return api.get(f"cameras/{camera}/clip.mp4", token=token or api.token, headers=headers)


def duration_us(mp4):
    return struct.unpack_from(">Q", mp4, mp4.index(b"mehd") + 8)[0]


@pytest.mark.parametrize("role", [BuiltInRole.VIEWER, "small"])
def test_a_clip_has_a_length_and_a_duration_and_its_ranges_add_up_to_it(api, store, role):
    token = api.server.tokens.add("ana", role)
    whole = get(api, token=token)
    size = len(whole.body)
    assert (whole.headers["Content-Length"], whole.headers["Accept-Ranges"]) == (str(size), "bytes")
    assert len(played(whole.body)) == (120 if role == BuiltInRole.VIEWER else 41)
    with av.open(io.BytesIO(whole.body)) as container:
        assert container.duration == duration_us(whole.body)
    assert 118 * INTERVAL_US <= duration_us(whole.body) <= 120 * INTERVAL_US

    for first in reversed(range(0, size, 997)):
        part = get(api, token=token, Range=f"bytes={first}-{first + 996}")
        assert (part.status, part.body) == (206, whole.body[first : first + 997])
        assert part.headers["Content-Range"] == f"bytes {first}-{first + len(part.body) - 1}/{size}"
    head = api.server.get("/api/v1/cameras/porch/clip.mp4", token=token, method="HEAD")
    assert (head.read(), head.headers["Content-Length"]) == (b"", str(size))
    assert head.headers["ETag"] == whole.headers["ETag"]


def test_each_kind_of_range_and_condition_gets_its_answer(api, store):
    whole = get(api)
    etag = whole.headers["ETag"]
    size = len(whole.body)
    for headers, status, body in (
        ({"Range": "bytes=0-1"}, 206, whole.body[:2]),
        ({"Range": "bytes=0-"}, 206, whole.body),
        ({"Range": "bytes=-5"}, 206, whole.body[-5:]),
        ({"Range": f"bytes=-{2 * size}"}, 206, whole.body),
        ({"Range": "bytes=9-", "If_Range": etag}, 206, whole.body[9:]),
        ({"Range": "bytes=9-", "If_Range": '"other"'}, 200, whole.body),
        ({"Range": "bytes=9-", "If_Range": f"W/{etag}"}, 200, whole.body),
        ({"Range": "bytes=9-5"}, 200, whole.body),
        ({"Range": "bytes=0-1,5-6"}, 200, whole.body),
        ({"Range": "frames=0-1"}, 200, whole.body),
        ({"If_None_Match": etag}, 304, b""),
    ):
        answer = get(api, **headers)
        assert (answer.status, answer.body == body) == (status, True), headers
    for beyond in (f"bytes={size}-", "bytes=-0"):
        answer = get(api, Range=beyond)
        assert (answer.status, answer.headers["Content-Range"]) == (416, f"bytes */{size}")
    assert get(api, If_Match='"other"').status == 412


def test_a_player_gets_ranges_of_the_clip_that_it_began_though_the_recording_changes(api, store):
    store.record(range(30), camera="live")
    store.record(range(30, 60), camera="live")
    first = get(api, "live")
    store.record(range(60, 90), camera="live")
    store.catalogue.remove([(oldest := store.catalogue.oldest_of("live", 2 * NOON_US, 1)[0]).path])
    (store.archive.folder / oldest.path).unlink()
    assert get(api, "live", Range="bytes=-900").body == first.body[-900:]
    gone = get(api, "live", Range="bytes=1000-")
    assert (gone.status, "has been deleted" in gone.json["detail"]) == (410, True)
    anew = get(api, "live", Range="bytes=1000-", If_Range=first.headers["ETag"])
    assert (anew.status, numbers_in(anew.body)) == (200, list(range(30, 90)))


def test_a_later_range_gives_nothing_that_has_left_the_roles_history(api, store):
    token = api.server.tokens.add("rae", "recent")
    for seconds_left in (0.5, 3, 15):  # a busy machine needs longer to fetch the clip in time
        camera = f"edge{seconds_left:.0f}"
        leaves_at = time.time() + seconds_left
        start_us = round(1e6 * leaves_at) - 60 * MINUTE_US
        for number in range(2):
            fragment = lone_frame(number, number * MINUTE_US, 10**6, 3000, start_us)
            store.archive.append(camera, None, fragment)
        whole = get(api, camera, token).body
        if time.time() < leaves_at:
            break
    assert numbers_in(whole) == [0, 1]
    time.sleep(max(leaves_at - time.time(), 0) + 0.01)
    assert get(api, camera, token, Range="bytes=-900").body == whole[-900:]
    assert get(api, camera, token, Range="bytes=1000-").status == 410


def test_a_download_that_retention_overtakes_is_broken_off(api, store):
    store.add_minutes(range(30), "large", 1 << 20, offset_us=NOON_US - 100 * MINUTE_US)
    response = api.server.get("/api/v1/cameras/large/clip.mp4")
    response.read(1000)
    store.archive.expire(NOON_US - 73 * MINUTE_US)
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        response.read()
    api.server.process.says("a clip of large is broken off")


def test_damage_is_named_in_a_header_and_changes_the_etag(api, store):
    store.record(range(45), camera="rotten")
    before = get(api, "rotten")
    (path,) = store.archive.folder.glob("rotten/*/*")
    path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    after = get(api, "rotten")
    assert (numbers_in(after.body), after.headers["Sidelight-Lost-Frames"]) == (
        list(range(30)),
        "15",
    )
    assert after.headers["ETag"] != before.headers["ETag"]
    assert "Sidelight-Lost-Frames" not in before.headers


def test_hours_of_slow_frames_have_their_whole_duration(api, store):
    for number in range(3):
        fragment = lone_frame(number, number * 60 * MINUTE_US, 60 * MINUTE_US // 2)
        store.archive.append("slow", None, fragment)
    clip = get(api, "slow").body
    assert [(time, duration_us(clip)) for time, _ in played(clip)] == [
        (seconds, 90 * MINUTE_US) for seconds in (0, 1800, 3600)
    ]


def test_a_clip_that_is_too_long_to_measure_is_streamed(api, store):
    store.record(range(40), camera="long")
    # Three more days in the catalogue. Their files are left out, to spare the time to write them.
    (segment,) = store.catalogue.oldest_of("long", 2 * NOON_US, 1)
    later = replace(segment, start_us=segment.start_us + 1, frames=0)
    entries = [
        (replace(later, path=f"long/{number}"), []) for number in range(SEGMENTS_PER_LISTING)
    ]
    store.catalogue.restore("long", entries)
    answer = get(api, "long", Range="bytes=0-1")
    assert (answer.status, answer.headers["Accept-Ranges"]) == (200, "none")
    assert numbers_in(answer.body) == list(range(40))
