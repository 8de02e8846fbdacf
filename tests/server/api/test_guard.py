"""Every route with every role, on a camera with a private region and numbered frames."""

import tomllib
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from sidelight import lar
from sidelight.keys.files import write_person
from sidelight_server.auth.tokens import parse_expiry
from tests.support.api import configured_api, live_socket, split_live_message
from tests.support.numbered import numbered_file, numbers_in, played
from tests.support.pictures import opened, photo, saved
from tests.support.processes import PATIENCE_S, eventually, open_url
from tests.support.shapes import tracks_in

ANOTHER_DAY = f"{datetime.now(UTC) + timedelta(days=3):%a}"
CONFIG = f"""
[roles.unmasker]
regions = ["win*"]
[roles.small]
inherits = "unmasker"
resolution = 40
[roles.slow]
frame_rate = 1
[roles.rough]
quality = 5
[roles.elsewhere]
inherits = "operator"
cameras = ["shed"]
images = []
[roles.off-duty]
hours = ["{ANOTHER_DAY}"]
[roles.other-days]
footage_hours = ["{ANOTHER_DAY}"]
[roles.live-only]
history = "none"
[roles.hands-off]
export = false
boost = false
take_stills = false
"""
ROLES = ["viewer", "operator", "admin", *tomllib.loads(CONFIG)["roles"]]
WINDOW = np.s_[28:44, 36:124]  # well inside the private region
BOOST = {"x": 0, "y": 0, "width": 1, "height": 1}

# The operations of each kind. An operation that is not here fails the test.
OPERATIONS_BY_KIND = {
    "public": "root openapi_document health sign_in sign_out",
    "session": "who",
    "list": "list_cameras list_images",
    "camera": "one_camera timeline",
    "now": "list_boosts snapshot hls_playlist",
    "metrics": "metrics",
    "stream": "mjpeg live",
    "hls-file": "hls_file",
    "link": "hls_link",
    "frame": "recorded_frame",
    "track": "depth_map object_mask",
    "between": "view_between",
    "clip": "clip",
    "still": "one_image list_layers iiif_base iiif_information iiif_image",
    "outline": "select_object",
    "raw": "raw_file",
    "boost": "add_boost end_boost",
    "take": "take_still",
    "upload": "upload_image delete_image",
    "admin": "view_as list_tokens add_token rename_holder revoke_token list_roles "
    "put_role delete_role latest_audit audit_csv rotate_keys grant_keys",
    "camera-admin": "drawn_regions draw_regions",
}
KIND_OF_OPERATION = {
    name: kind for kind, names in OPERATIONS_BY_KIND.items() for name in names.split()
}
# The kinds that each role is refused, by status, besides those for admins and for uploads.
REFUSED_KINDS = {
    "slow": {403: "take"},
    "rough": {403: "raw outline track"},
    "hands-off": {403: "link clip raw boost take"},
    "live-only": {403: "frame take track", 404: "clip still outline raw"},
    "other-days": {
        403: "now metrics frame boost take track",
        404: "hls-file clip still outline raw",
    },
    "elsewhere": {
        404: "camera now stream hls-file link frame clip still outline raw boost take upload "
        "track between camera-admin"
    },
}


class PorchFootage(NamedTuple):
    """What the camera has stored on the server."""

    start: datetime  # of its recording
    still: str  # an image identifier

    def at(self, seconds):
        """Return the RFC 3339 time so far into the recording."""
        return (self.start + timedelta(seconds=seconds)).isoformat().replace("+00:00", "Z")


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guard")
    with configured_api(folder, CONFIG) as api:
        source = numbered_file(folder / "a.y4m", range(900))
        flags = ["--loop", *tracks_in(folder, 900), "--private", "window=32,24,96,24"]
        api.server.camera("porch", source, *flags)
        yield api


@pytest.fixture(scope="module")
def tokens(api):
    """A token for each role, whose holder has the role's name."""
    return {role: api.server.tokens.add(role, role) for role in ROLES}


@pytest.fixture(scope="module", autouse=True)
def footage(api):
    def spans():
        return api.get("cameras/porch/timeline").json["spans"]

    eventually(lambda: any(span["frames"] > 44 for span in spans()))
    start = datetime.fromisoformat(spans()[0]["start"])
    return PorchFootage(start, api("POST", "cameras/porch/stills").json["id"])


def open_live(api, token):
    return live_socket(api.server, "porch", Authorization=f"Bearer {token}")


def newest_hls_segment(api):
    return api.get("cameras/porch/live.m3u8").body.decode().split()[-1].removeprefix("hls/")


def guard_status(api, footage, method, path, name, token):
    """Return the status with which an operation is refused, or 200 if it gets past the guard.

    Changes are asked for in ways that get past the guard, and then fail harmlessly.
    """
    if name == "live":
        try:
            with open_live(api, token):
                return 200
        except InvalidStatus as error:
            return error.response.status_code

    parameters = {
        "name": "porch",
        "id": footage.still if method == "GET" else "nothing",
        "role": "admin",
        "region": "full",
        "size": "20,",
        "rotation": 0,
        "file": "default.jpg",
    }
    if name == "hls_file":
        parameters["file"] = newest_hls_segment(api)
    elif name == "end_boost":
        parameters["id"] = api("POST", "cameras/porch/boosts", BOOST).json["id"]
    elif name == "delete_image":
        parameters["id"] = api("PUT", "images/spare", saved(photo()[:9, :9])).json["id"]
    query = f"?x=0&y=0&time={footage.at(1)}&end={footage.at(1)}&towards=porch"
    url = api.server.url + path.format(**parameters) + query
    with open_url(url, token, method=method, data=None if method == "GET" else b"?") as response:
        status = response.status
    if name == "end_boost":
        api("DELETE", f"cameras/porch/boosts/{parameters['id']}")

    if name in ("rename_holder", "revoke_token") and status == 404:
        return 200  # there is no token with that id
    return status if status in (401, 403, 404, 500) else 200


def expected_status(role, name):
    kind = KIND_OF_OPERATION[name]
    if role == "off-duty" and kind not in ("public", "session"):
        return 403
    if role == "other-days" and name == "end_boost":
        return 200
    for status, kinds in REFUSED_KINDS.get(role, {}).items():
        if kind in kinds.split():
            return status
    if kind in ("admin", "camera-admin") and role != "admin":
        return 403
    if kind == "upload" and role not in ("operator", "admin"):
        return 403
    return 200


@pytest.mark.parametrize("role", ROLES)
def test_every_route_gives_each_role_what_it_may_have(api, tokens, footage, role):
    names = {operation["operationId"] for _, _, operation in api.operations()}
    assert names == KIND_OF_OPERATION.keys()
    for method, path, operation in api.operations():
        name = operation["operationId"]
        status = guard_status(api, footage, method, path, name, tokens[role])
        assert status == expected_status(role, name), name


def luma_from_every_route(api, footage, token, query=""):
    """Return a picture from every route that gives any, by a name for the route."""

    def get(path):
        separator = "&" if "?" in path else "?"
        return api.get(f"{path}{separator}{query}", token=token).body

    def luma_of_image(data):
        return np.asarray(opened(data).convert("L"))

    def last_luma_of_video(data):
        _, luma = played(data)[-1]
        return luma

    clip = get(f"cameras/porch/clip.mp4?start={footage.at(1.5)}&end={footage.at(2.5)}")
    hls = get("cameras/porch/hls/0.mp4") + get(f"cameras/porch/hls/{newest_hls_segment(api)}")
    lumas = {
        "snapshot": luma_of_image(get("cameras/porch/snapshot.jpg")),
        "frame": luma_of_image(get(f"cameras/porch/frame.jpg?time={footage.at(1.5)}")),
        "clip": last_luma_of_video(clip),
        "hls": last_luma_of_video(hls),
    }
    for identifier in (footage.still, "porch:live", f"porch:{footage.at(1)}"):
        lumas[identifier] = luma_of_image(get(f"/iiif/3/{identifier}/full/max/0/default.png"))
    if not query:
        with open_live(api, token) as socket:
            _, jpeg = split_live_message(socket.recv(PATIENCE_S))
        lumas["live"] = luma_of_image(jpeg)
    with api.server.get(f"/api/v1/cameras/porch/stream.mjpg?{query}", token=token) as stream:
        part_header = b"".join(islice(stream, 4))
        content_length = int(part_header.split()[-1])
        lumas["mjpeg"] = luma_of_image(stream.read(content_length))
    return lumas


@pytest.mark.parametrize(
    ("role", "query", "is_restored"),
    [("viewer", "", False), ("unmasker", "", True), ("admin", "masked=true", False)],
)
def test_the_region_is_restored_on_every_route_for_those_who_may_see_it(
    api, tokens, footage, role, query, is_restored
):
    for route, luma in luma_from_every_route(api, footage, tokens[role], query).items():
        if is_restored:
            assert luma[WINDOW].std() > 15, route
        else:
            assert luma[WINDOW].std() < 3, route

    entries = api.get("audit?limit=1000", token=tokens["admin"]).json["entries"]
    # The detail of an unmasking begins "REGION by OPERATION".
    unmasking_operations = {
        entry["detail"].split()[2]
        for entry in entries
        if entry["who"] == role and entry["action"] == "unmask"
    }
    if is_restored:
        expected = {"snapshot", "recorded_frame", "clip", "hls_file", "iiif_image", "live", "mjpeg"}
        assert unmasking_operations == expected
    if role == "viewer":
        assert not unmasking_operations


def test_no_cache_may_keep_an_image_whose_region_is_restored(api, tokens, footage):
    restored = api.iiif(footage.still, token=tokens["unmasker"]).headers
    assert restored["Sidelight-Unmasked"]
    assert restored["Cache-Control"] == "no-store"
    assert "ETag" not in restored

    masked = api.iiif(footage.still, token=tokens["viewer"]).headers
    assert "Sidelight-Unmasked" not in masked
    assert "ETag" in masked


def test_a_limit_on_resolution_holds_on_every_route_and_a_header_says_so(api, tokens, footage):
    token = tokens["small"]
    lumas = luma_from_every_route(api, footage, token)
    assert {luma.shape for luma in lumas.values()} == {(12, 40)}
    with open_live(api, token) as socket:
        header, _ = split_live_message(socket.recv(PATIENCE_S))
    assert header["sent"] is None

    largest = api.iiif(footage.still, size="max", token=token)
    assert largest.headers["Sidelight-Limited"] == "resolution=40"
    assert largest.headers["Sidelight-Level"] == "2"
    within_limit = api.iiif(footage.still, size="20,", token=token)
    assert "Sidelight-Limited" not in within_limit.headers
    assert within_limit.headers["Sidelight-Level"] == "3"

    file_path = f"images/{footage.still}/file.lar"
    raw = api.get(file_path, token=token).body
    assert lar.Decoder(raw).decode().whole_from == 2
    assert api.get(file_path, headers={"Range": f"bytes={len(raw)}-"}, token=token).status == 416
    layers = api.get(f"images/{footage.still}/layers", token=token).json["layers"]
    assert {layer["level"] for layer in layers} == set(range(2, 8))


@pytest.mark.parametrize("role", ["small", "rough"])
def test_crops_and_enlargements_add_up_to_no_more_detail(api, tokens, role):
    """Two images that are the same as far as the role may see give the same responses."""
    plain = np.kron(photo()[:15, :20, 1].clip(9, 246), np.ones((8, 8), np.uint8))
    ripple = np.tile([[2, -2], [-2, 2]], (60, 80)) * np.tile([[1], [1], [-1], [-1]], (30, 1))
    api("PUT", "images/plain", saved(plain))
    api("PUT", "images/fine", saved((plain + ripple).astype(np.uint8)))

    def look_the_same(region, size, token):
        first = api.iiif("plain", region, size, token=token).pixels
        second = api.iiif("fine", region, size, token=token).pixels
        return np.array_equal(first, second)

    for region, size in (
        ("full", "max"),
        ("33,17,1,1", "max"),
        ("33,17,5,3", "^500,"),
        ("1,1,100,100", "100,"),
    ):
        assert look_the_same(region, size, tokens[role])
        assert not look_the_same(region, size, api.token)


def test_a_limit_on_the_frame_rate_is_not_beaten_by_asking_often(api, tokens, footage):
    get = partial(api.get, token=tokens["slow"])
    for start, numbers in ((0, [0, 15, 30]), (0.3, [15, 30]), (1.1, [30])):
        clip = get(f"cameras/porch/clip.mp4?start={footage.at(start)}&end={footage.at(2.9)}")
        assert numbers_in(clip.body) == numbers

    frames = [get(f"cameras/porch/frame.jpg?time={footage.at(n / 5 + 0.1)}") for n in range(14)]
    assert len({frame.headers["Sidelight-Time"] for frame in frames}) == 3

    with open_live(api, tokens["slow"]) as socket:
        first, _ = split_live_message(socket.recv(PATIENCE_S))
        second, _ = split_live_message(socket.recv(PATIENCE_S))
    assert second["time_us"] - first["time_us"] > 900_000
    into_second_us = first["time_us"] % 10**6
    assert into_second_us < 70_000 or into_second_us > 998_000


def test_lists_and_events_leave_out_what_a_role_may_not_know(api, tokens):
    for role in ("elsewhere", "live-only", "other-days"):
        images = api.get("images", token=tokens[role]).json["images"]
        assert not any(image["camera"] for image in images)
    assert api.get("cameras", token=tokens["elsewhere"]).json["cameras"] == []
    assert b"porch" not in api.get("/metrics", token=tokens["elsewhere"]).body

    assert api.get("cameras/porch/timeline").json["events"]
    for role in ("live-only", "other-days"):
        timeline = api.get("cameras/porch/timeline", token=tokens[role]).json
        assert timeline["spans"] == []
        assert timeline["events"] == []
        assert timeline["latest"] is None

    camera = api.get("cameras/porch", token=tokens["other-days"]).json
    assert camera["motion"] is False
    assert not any(camera["stats"].values())


def test_a_stream_ends_when_its_token_expires_or_its_role_changes(api, tokens):
    as_admin = partial(api, token=tokens["admin"])
    assert as_admin("PUT", "roles/guest", {}).json["source"] == "api"
    guest = as_admin("POST", "tokens", {"name": "gil", "role": "guest"}).json["token"]
    short_lived = api.server.tokens.add("bea", "viewer", parse_expiry("2s"))
    with open_live(api, short_lived) as first, open_live(api, guest) as second:
        as_admin("PUT", "roles/guest", {"resolution": 100})
        for socket in (first, second):
            with pytest.raises(ConnectionClosed):
                while socket.recv(PATIENCE_S):
                    socket.send("next")
    assert api.get("cameras", token=short_lived).status == 401
    assert as_admin("DELETE", "roles/guest").status == 409
    assert as_admin("DELETE", "roles/small").status == 409
    assert as_admin("DELETE", "roles/none").status == 404


@pytest.mark.parametrize(("role", "previewed"), [("admin", "small"), ("small", "admin")])
def test_only_an_admin_previews_another_role(api, tokens, role, previewed):
    headers = {"Sidelight-As-Role": previewed}
    response = api.get("cameras/porch/snapshot.jpg", token=tokens[role], headers=headers)
    assert response.pixels.shape[1] == 40


def test_a_key_grant_from_the_server_opens_an_exported_clip(
    api, tokens, footage, tmp_path, command
):
    person = tmp_path / "me"
    grant = tmp_path / "grant"
    masked = tmp_path / "masked.mp4"
    restored = tmp_path / "restored.mp4"
    body = {
        "to": write_person(person),
        "camera": "porch",
        "regions": ["window"],
        "start": footage.at(-5),
        "end": footage.at(5),
    }
    grant.write_bytes(api("POST", "keys/grants", body, token=tokens["admin"]).body)
    clip = api.get(f"cameras/porch/clip.mp4?start={footage.at(1.5)}&end={footage.at(2.9)}")
    masked.write_bytes(clip.body)
    status, _, _ = command("open", masked, restored, "--key", grant, "--key", person)
    assert status == 0
    assert min(luma[WINDOW].std() for _, luma in played(restored.read_bytes())) > 15

    # A role with a limit is not given the sealed layer, which is in `uuid` boxes.
    limited = api.get(f"cameras/porch/clip.mp4?end={footage.at(2)}", token=tokens["slow"])
    assert b"uuid" not in limited.body


def test_nothing_is_unmasked_unless_it_is_logged(api, tokens):
    token = api.server.tokens.add("ida", "unmasker")
    audit_folder = api.server.folder / "data/audit"
    moved_away = audit_folder.with_name("away")
    audit_folder.rename(moved_away)
    audit_folder.touch()  # a file in the folder's place makes every write fail
    try:
        assert api.get("cameras/porch/snapshot.jpg?masked=false", token=token).status == 503
        assert api.get("cameras/porch/snapshot.jpg?masked=true", token=token).status == 200
        assert "audit" in api.get("/healthz").json["troubles"]
    finally:
        audit_folder.unlink()
        moved_away.rename(audit_folder)
    assert api.get("audit", token=tokens["admin"]).json["faults"] == []


def test_wrong_tokens_bar_signing_in_but_not_those_who_have_a_token(api):
    statuses = [api("POST", "session", {"token": f"slp_{number}"}).status for number in range(11)]
    assert statuses[0] == 401
    assert statuses[-1] == 429
    barred = api("POST", "session", {"token": api.token})
    assert barred.status == 429
    assert int(barred.headers["Retry-After"]) <= 60
    assert api.get("cameras").status == 200
