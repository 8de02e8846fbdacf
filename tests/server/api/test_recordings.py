"""The timeline, frames and clips over HTTP.

The camera "shed" really streams. The others' footage is put straight into the server's archive.
"""

import http.client
import io
import struct
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import av
import pytest

from sidelight_server.auth.tokens import BuiltInRole
from sidelight_server.recording.archive import SEGMENTS_PER_LISTING
from tests.support.api import configured_api
from tests.support.archives import MINUTE_US, NOON_US, lone_frame, open_archive
from tests.support.footage import INTERVAL_US
from tests.support.numbered import number_in, numbers_in, played

CONFIG = """
[roles.small]
resolution = 80
frame_rate = 5
[roles.recent]
history = "1h"
"""


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with configured_api(tmp_path_factory.mktemp("server"), CONFIG) as api:
        yield api


@pytest.fixture(scope="module")
def shed(api, numbered_source):
    assert api.server.camera("shed", numbered_source, "--pace", "fast").wait() == 0


@pytest.fixture(scope="module")
def store(api):
    with open_archive(api.server.folder / "data") as store:
        for first in (0, 40, 400):
            store.record(range(first, first + 40))
        yield store


def get_clip(api, camera="porch", token=None, **headers):
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    return api.get(f"cameras/{camera}/clip.mp4", token=token or api.token, headers=headers)


def stated_duration_us(mp4):
    (duration_us,) = struct.unpack_from(">Q", mp4, mp4.index(b"mehd") + 8)
    return duration_us


def test_the_timeline_leads_to_clips_and_frames(api, shed):
    timeline = api.get("cameras/shed/timeline").json
    (span,) = timeline["spans"]
    (event,) = timeline["events"]
    start = datetime.fromisoformat(span["start"])
    assert span["frames"] == 90
    assert abs(datetime.now(UTC) - start) < timedelta(minutes=2)
    assert span["start"] <= event["start"] < event["end"] <= span["end"]
    assert numbers_in(get_clip(api, "shed").body) == list(range(90))

    # The + of a time zone's offset is often left unescaped in a URL, as it is here.
    local_start = start.astimezone(timezone(timedelta(hours=2)))
    earlier = (local_start + timedelta(seconds=1.5)).isoformat()
    later = (local_start + timedelta(seconds=2.5)).isoformat()
    clip = api.get(f"cameras/shed/clip.mp4?start={earlier}&end={later}")
    assert numbers_in(clip.body) == list(range(23, 38))

    frame = api.get(f"cameras/shed/frame.jpg?time={earlier}")
    captured = datetime.fromisoformat(frame.headers["Sidelight-Time"])
    assert captured == start + timedelta(microseconds=22 * 66_666)
    for pixels in (frame.pixels, api.iiif(f"shed:{earlier}", "0,0,160,16").pixels):
        assert number_in(pixels[..., 1]) == 22


@pytest.mark.parametrize(
    ("path", "status", "cause"),
    [
        ("shed/clip.mp4?start=yesterday", 400, "start"),
        ("shed/clip.mp4?end=2030-01-01T00:00:00", 400, "RFC 3339"),
        ("shed/clip.mp4?start=2030-02-30T00:00:00Z", 400, "start"),
        ("shed/timeline?start=2030-01-02T00:00:00Z&end=2030-01-01T00:00:00Z", 400, "not after"),
        ("shed/clip.mp4?end=0001-01-01T00:00:00%2B23:00", 404, "no recording of that time"),
        ("shed/frame.jpg?time=9999-12-31T23:59:59Z", 404, "no recording"),
        ("shed/frame.jpg", 400, "time"),
        ("nobody/clip.mp4", 404, "no camera"),
    ],
)
def test_a_bad_request_is_refused_with_its_cause(api, shed, path, status, cause):
    response = api.get(f"cameras/{path}")
    assert response.status == status
    assert cause in response.json["detail"]


@pytest.mark.parametrize(("role", "frames"), [(BuiltInRole.VIEWER, 120), ("small", 41)])
def test_a_clip_has_a_length_and_a_duration_and_its_ranges_add_up_to_it(api, store, role, frames):
    token = api.server.tokens.add("ana", role)
    whole = get_clip(api, token=token)
    size = len(whole.body)
    assert whole.headers["Content-Length"] == str(size)
    assert whole.headers["Accept-Ranges"] == "bytes"
    assert len(played(whole.body)) == frames
    with av.open(io.BytesIO(whole.body)) as container:
        assert container.duration == stated_duration_us(whole.body)
    assert 118 * INTERVAL_US <= stated_duration_us(whole.body) <= 120 * INTERVAL_US

    for first in reversed(range(0, size, 997)):
        part = get_clip(api, token=token, Range=f"bytes={first}-{first + 996}")
        assert part.status == 206
        assert part.body == whole.body[first : first + 997]
        assert part.headers["Content-Range"] == f"bytes {first}-{first + len(part.body) - 1}/{size}"

    head = api.server.get("/api/v1/cameras/porch/clip.mp4", token=token, method="HEAD")
    assert head.read() == b""
    assert head.headers["Content-Length"] == str(size)
    assert head.headers["ETag"] == whole.headers["ETag"]


def test_each_kind_of_range_and_condition_gets_its_response(api, store):
    whole = get_clip(api)
    etag = whole.headers["ETag"]
    size = len(whole.body)
    for headers, status, body in (
        ({"Range": "bytes=0-1"}, 206, whole.body[:2]),
        ({"Range": "bytes=0-"}, 206, whole.body),
        ({"Range": "bytes=-5"}, 206, whole.body[-5:]),
        ({"Range": f"bytes=-{2 * size}"}, 206, whole.body),
        ({"Range": "bytes=9-", "If-Range": etag}, 206, whole.body[9:]),
        ({"Range": "bytes=9-", "If-Range": '"other"'}, 200, whole.body),
        ({"Range": "bytes=9-", "If-Range": f"W/{etag}"}, 200, whole.body),
        ({"Range": "bytes=9-5"}, 200, whole.body),
        ({"Range": "bytes=0-1,5-6"}, 200, whole.body),
        ({"Range": "frames=0-1"}, 200, whole.body),
        ({"If-None-Match": etag}, 304, b""),
    ):
        response = get_clip(api, **headers)
        assert response.status == status, headers
        assert response.body == body, headers
    for unsatisfiable in (f"bytes={size}-", "bytes=-0"):
        response = get_clip(api, Range=unsatisfiable)
        assert response.status == 416
        assert response.headers["Content-Range"] == f"bytes */{size}"
    assert get_clip(api, If_Match='"other"').status == 412


def test_a_player_gets_ranges_of_the_clip_that_it_began_though_the_recording_changes(api, store):
    store.record(range(30), camera="live")
    store.record(range(30, 60), camera="live")
    begun = get_clip(api, "live")
    store.record(range(60, 90), camera="live")
    (oldest,) = store.catalogue.oldest_of("live", 2 * NOON_US, 1)
    store.catalogue.remove([oldest.path])
    (store.archive.folder / oldest.path).unlink()

    assert get_clip(api, "live", Range="bytes=-900").body == begun.body[-900:]
    gone = get_clip(api, "live", Range="bytes=1000-")
    assert gone.status == 410
    assert "has been deleted" in gone.json["detail"]
    current = get_clip(api, "live", Range="bytes=1000-", If_Range=begun.headers["ETag"])
    assert current.status == 200
    assert numbers_in(current.body) == list(range(30, 90))


def test_a_later_range_gives_nothing_that_has_left_the_roles_history(api, store):
    token = api.server.tokens.add("rae", "recent")
    for seconds_left in (0.5, 3, 15):  # a busy machine needs longer to fetch the clip in time
        camera = f"edge{seconds_left:.0f}"
        leaves_at = time.time() + seconds_left
        start_us = round(1e6 * leaves_at) - 60 * MINUTE_US
        for number in range(2):
            fragment = lone_frame(number, number * MINUTE_US, 10**6, 3000, start_us)
            store.archive.append(camera, None, fragment)
        whole = get_clip(api, camera, token).body
        if time.time() < leaves_at:
            break
    assert numbers_in(whole) == [0, 1]
    time.sleep(max(leaves_at - time.time(), 0) + 0.01)
    assert get_clip(api, camera, token, Range="bytes=-900").body == whole[-900:]
    assert get_clip(api, camera, token, Range="bytes=1000-").status == 410


def test_a_download_that_retention_overtakes_is_aborted(api, store):
    store.add_minutes(range(30), "large", 1 << 20, offset_us=NOON_US - 100 * MINUTE_US)
    response = api.server.get("/api/v1/cameras/large/clip.mp4")
    response.read(1000)
    store.archive.expire(NOON_US - 73 * MINUTE_US)
    with pytest.raises((http.client.IncompleteRead, ConnectionError)):
        response.read()
    api.server.process.says("a clip of large is broken off")


def test_damage_is_named_in_a_header_and_changes_the_etag(api, store):
    store.record(range(45), camera="rotten")
    before = get_clip(api, "rotten")
    (path,) = store.archive.folder.glob("rotten/*/*")
    path.write_bytes(path.read_bytes()[:-9] + bytes(9))
    after = get_clip(api, "rotten")
    assert numbers_in(after.body) == list(range(30))
    assert after.headers["Sidelight-Lost-Frames"] == "15"
    assert after.headers["ETag"] != before.headers["ETag"]
    assert "Sidelight-Lost-Frames" not in before.headers


def test_hours_of_slow_frames_have_their_whole_duration(api, store):
    for number in range(3):
        fragment = lone_frame(number, number * 60 * MINUTE_US, 30 * MINUTE_US)
        store.archive.append("slow", None, fragment)
    clip = get_clip(api, "slow").body
    assert [seconds for seconds, _ in played(clip)] == [0, 1800, 3600]
    assert stated_duration_us(clip) == 90 * MINUTE_US


def test_a_clip_that_is_too_long_to_measure_is_streamed(api, store):
    store.record(range(40), camera="long")
    # Add three days to the catalogue. Their files are left out, to save the time to write them.
    (segment,) = store.catalogue.oldest_of("long", 2 * NOON_US, 1)
    later = replace(segment, start_us=segment.start_us + 1, frames=0)
    paths = [f"long/{number}" for number in range(SEGMENTS_PER_LISTING)]
    store.catalogue.restore("long", {replace(later, path=path): [] for path in paths})
    response = get_clip(api, "long", Range="bytes=0-1")
    assert response.status == 200
    assert response.headers["Accept-Ranges"] == "none"
    assert numbers_in(response.body) == list(range(40))
