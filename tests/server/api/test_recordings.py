import json
from datetime import UTC, datetime, timedelta
from itertools import islice

import av
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from sidelight.media.frame import planes_of
from sidelight_server.auth.tokens import BuiltInRole
from tests.support.api import Api
from tests.support.numbered import number_in, numbered_file, numbers_in
from tests.support.processes import SIDELIGHT, eventually, open_url


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return numbered_file(tmp_path_factory.mktemp("source") / "a.y4m", range(90))


@pytest.fixture(scope="module")
def api(server, source):
    server.camera("porch", source, "--loop")
    assert server.camera("shed", source, "--pace", "fast").wait() == 0
    return Api(server)


def test_the_timeline_leads_to_clips_and_frames(api):
    found = api.get("cameras/shed/timeline").json
    ((span,), (event,)) = found["spans"], found["events"]
    start = datetime.fromisoformat(span["start"])
    assert (span["frames"], abs(datetime.now(UTC) - start) < timedelta(minutes=2)) == (90, True)
    assert span["start"] <= event["start"] < event["end"] <= span["end"]
    assert numbers_in(api.get("cameras/shed/clip.mp4").body) == list(range(90))

    # An offset's + is often left unescaped.
    one, two = (
        (start + timedelta(hours=2, seconds=s)).isoformat()[:-6] + "+02:00" for s in (1.5, 2.5)
    )
    assert numbers_in(api.get(f"cameras/shed/clip.mp4?start={one}&end={two}").body) == list(
        range(23, 38)
    )
    frame = api.get(f"cameras/shed/frame.jpg?time={one}")
    assert datetime.fromisoformat(frame.headers["Sidelight-Time"]) == start + timedelta(
        microseconds=22 * 66_666
    )
    for pixels in (frame.pixels, api.iiif(f"shed:{one}", "0,0,160,16").pixels):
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
def test_a_bad_question_gets_its_cause(api, path, status, cause):
    answer = api.get(f"cameras/{path}")
    assert (answer.status, cause in answer.json["detail"]) == (status, True)


def test_ffmpeg_plays_the_live_link_which_opens_nothing_else(api):
    token = api.server.tokens.add("guest", BuiltInRole.VIEWER)
    url = api.get("cameras/porch/hls-link", token=token).json["url"]
    with av.open(url, options={"http_proxy": ""}) as container:
        numbers = [
            number_in(planes_of(frame)[0]) for frame in islice(container.decode(video=0), 50)
        ]
    assert (np.diff(numbers) % 90 == 1).all()
    assert token not in url
    for other in (
        url.replace("porch", "shed"),
        url.replace("live.m3u8", "clip.mp4"),
        url[:-1] + "x",
    ):
        assert open_url(other).status == 401
    api.server.tokens.revoke("guest")
    assert open_url(url).status == 401


def test_prometheus_can_read_the_metrics(api):
    api.server.has_frames("porch")
    families = text_string_to_metric_families(api.get("/metrics").body.decode())
    samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert [samples["sidelight_camera_online", name] for name in ("porch", "shed")] == [1, 0]
    assert (
        samples["sidelight_recorded_frames_total",]
        >= samples["sidelight_camera_frames_total", "shed"]
        == 90
    )
    assert (
        min(samples["sidelight_recordings_bytes",], samples["process_resident_memory_bytes",])
        > 1000
    )


def test_an_admin_adds_renames_and_revokes_a_camera_whose_footage_stays(api, source, spawn):
    admin = {"token": api.server.tokens.add("root", BuiltInRole.ADMIN)}
    assert api("POST", "tokens", {"name": "gate", "role": "admin"}).status == 403
    assert api("POST", "tokens", {"name": "../x", "role": "camera"}, **admin).status == 400
    issued = api("POST", "tokens", {"name": "gate", "role": "camera"}, **admin).json
    camera = spawn(
        "sh",
        "-c",
        "exec "
        + issued["command"]
        .replace("sidelight", " ".join(SIDELIGHT), 1)
        .replace("/dev/video0", f"{source} --loop --log-format json"),
    )
    eventually(lambda: api.get("cameras/gate/timeline").json["spans"])
    assert api("PATCH", f"tokens/{issued['id']}", {"title": "Caf\u00e9 <b>"}, **admin).status == 200
    assert api.server.state("gate")["title"] == "Caf\u00e9 <b>"
    listed = api.get("tokens", **admin)
    assert issued["token"].encode() not in listed.body

    assert api("DELETE", f"tokens/{issued['id']}", **admin).status == 204
    assert camera.wait() == 1
    lines = [json.loads(line) for line in camera.log.splitlines()]
    assert (lines[0]["level"], lines[-1]["level"], "revoked" in lines[-1]["message"]) == (
        "info",
        "error",
        True,
    )
    assert numbers_in(api.get("cameras/gate/clip.mp4").body)[0] == 0
    (root,) = (own for own in listed.json["tokens"] if own["role"] == "admin")
    assert api("DELETE", f"tokens/{root['id']}", **admin).status == 409
