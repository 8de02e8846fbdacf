"""Every route with every role, on a camera with a private region and numbered frames."""

import json
from datetime import UTC, datetime, timedelta
from itertools import islice

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from sidelight import lar
from sidelight.keys.files import write_person
from sidelight_server.auth.tokens import parse_expiry
from tests.support.api import Api
from tests.support.numbered import numbered_file, numbers_in, played
from tests.support.pictures import opened, photo, saved
from tests.support.processes import PATIENCE_S, Server, eventually, open_url, spawner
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
BUILT_IN = "viewer", "operator", "admin"
ROLES = *BUILT_IN, *(line[7:-1] for line in CONFIG.split() if line.startswith("[roles."))
WINDOW = np.s_[28:44, 36:124]  # well inside the private region

# What each route is. A route that is not here fails the test.
KINDS = {
    "public": "root openapi_document health sign_in sign_out",
    "own": "who",
    "list": "list_cameras list_images",
    "camera": "one_camera timeline",
    "now": "list_boosts snapshot hls_playlist",
    "metrics": "metrics",
    "stream": "mjpeg live",
    "part": "hls_file",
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
    "camera admin": "drawn_regions draw_regions",
}
# The kinds that each role is refused, by status, besides those for admins and uploads.
REFUSED = {
    "slow": {403: "take"},
    "rough": {403: "raw outline track"},
    "hands-off": {403: "link clip raw boost take"},
    "live-only": {403: "frame take track", 404: "clip still outline raw"},
    "other-days": {403: "now metrics frame boost take track", 404: "part clip still outline raw"},
    "elsewhere": {
        404: "camera now stream part link frame clip still outline raw boost take upload "
        "track between"
    },
}


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with spawner(folder := tmp_path_factory.mktemp("policy")) as spawn:
        server = Server(folder, spawn).start(config=CONFIG)
        server.camera(
            "porch",
            numbered_file(folder / "a.y4m", range(900)),
            "--loop",
            *tracks_in(folder, 900),
            "--private",
            "window=32,24,96,24",
        )
        api = Api(server)
        api.tokens = {role: server.tokens.add(role, role) for role in ROLES}
        eventually(
            lambda: [
                own for own in api.get("cameras/porch/timeline").json["spans"] if own["frames"] > 44
            ]
        )
        start = datetime.fromisoformat(api.get("cameras/porch/timeline").json["spans"][0]["start"])
        api.at = lambda seconds: (start + timedelta(seconds=seconds)).isoformat()[:-6] + "Z"
        api.still = api("POST", "cameras/porch/stills").json["id"]
        yield api
        assert "Traceback" not in server.process.log


def socket_of(api, token):
    url, headers = (
        f"{api.server.ws}/api/v1/cameras/porch/live",
        {"Authorization": f"Bearer {token}"},
    )
    return connect(url, additional_headers=headers, proxy=None)


def newest_part(api):
    return api.get("cameras/porch/live.m3u8").body.decode().split()[-1].removeprefix("hls/")


def status_of(api, method, path, name, token):
    """Changes are asked for in ways that get past the guard, and then fail harmlessly."""
    if name == "live":
        try:
            with socket_of(api, token):
                return 200
        except InvalidStatus as error:
            return error.response.status_code
    words = {"name": "porch", "id": api.still if method == "GET" else "nothing", "role": "admin"}
    words |= {"region": "full", "size": "20,", "rotation": 0, "file": "default.jpg"}
    words |= {"file": newest_part(api)} if name == "hls_file" else {}
    words |= (
        {"id": api("POST", "cameras/porch/boosts", BOOST).json["id"]} if name == "end_boost" else {}
    )
    words |= (
        {"id": api("PUT", "images/spare", saved(photo()[:9, :9])).json["id"]}
        if name == "delete_image"
        else {}
    )
    url = (
        api.server.url
        + path.format(**words)
        + f"?x=0&y=0&time={api.at(1)}&end={api.at(1)}&towards=porch"
    )
    with open_url(url, token, method=method, data=None if method == "GET" else b"?") as response:
        status = response.status
    if name == "end_boost":
        api("DELETE", f"cameras/porch/boosts/{words['id']}")
    return (
        200
        if status not in (401, 403, 404, 500)
        or (name in ("rename_holder", "revoke_token") and status == 404)
        else status
    )


BOOST = {"x": 0, "y": 0, "width": 1, "height": 1}


@pytest.mark.parametrize("role", ROLES)
def test_every_route_gives_each_role_what_it_may_have(api, role):
    kinds = {name: kind for kind, names in KINDS.items() for name in names.split()}
    routes = {
        own["operationId"]: (method.upper(), path)
        for path, all in api.document["paths"].items()
        for method, own in all.items()
    }
    assert routes.keys() == kinds.keys()
    for name, (method, path) in routes.items():
        kind, expected = kinds[name], 200
        if (kind.endswith("admin") and role != "admin") or (
            kind == "upload" and role not in ("operator", "admin")
        ):
            expected = 404 if role == "elsewhere" and kind == "camera admin" else 403
        for status, refused in REFUSED.get(role, {}).items():
            expected = status if kind in refused.split() else expected
        if role == "off-duty" and kind not in ("public", "own"):
            expected = 403
        if role == "other-days" and name == "end_boost":
            expected = 200
        assert status_of(api, method, path, name, api.tokens[role]) == expected, name


def lumas(api, role, query=""):
    """A picture from every route that has any."""

    def get(path):
        return api.get(f"{path}{'?&'['?' in path]}{query}", token=api.tokens[role]).body

    def grey(data):
        return np.asarray(opened(data).convert("L"))

    found = {
        "snapshot": grey(get("cameras/porch/snapshot.jpg")),
        "frame": grey(get(f"cameras/porch/frame.jpg?time={api.at(1.5)}")),
        "clip": played(get(f"cameras/porch/clip.mp4?start={api.at(1.5)}&end={api.at(2.5)}"))[-1][1],
        "hls": played(
            get("cameras/porch/hls/0.mp4") + get(f"cameras/porch/hls/{newest_part(api)}")
        )[-1][1],
    }
    for name in (api.still, "porch:live", f"porch:{api.at(1)}"):
        found[name] = grey(get(f"/iiif/3/{name}/full/max/0/default.png"))
    if not query:
        with socket_of(api, api.tokens[role]) as socket:
            message = socket.recv(PATIENCE_S)
        found["live"] = grey(message[4 + int.from_bytes(message[:4]) :])
        assert (
            role != "small"
            or json.loads(message[4 : 4 + int.from_bytes(message[:4])])["sent"] is None
        )
    with api.server.get(
        f"/api/v1/cameras/porch/stream.mjpg?{query}", token=api.tokens[role]
    ) as stream:
        head = b"".join(islice(stream, 4))
        found["mjpeg"] = grey(stream.read(int(head.split()[-1])))
    return found


@pytest.mark.parametrize(
    ("role", "query", "is_shown"),
    [("viewer", "", False), ("unmasker", "", True), ("admin", "masked=true", False)],
)
def test_the_region_is_restored_on_every_route_for_those_who_may_see_it(api, role, query, is_shown):
    for route, luma in lumas(api, role, query).items():
        assert luma[WINDOW].std() > 15 if is_shown else luma[WINDOW].std() < 3, route
    entries = api.get("audit?limit=1000", token=api.tokens["admin"]).json["entries"]
    unmasked = {
        own["detail"].split()[2]
        for own in entries
        if (own["who"], own["action"]) == (role, "unmask")
    }
    assert not is_shown or unmasked == {
        "snapshot",
        "recorded_frame",
        "clip",
        "hls_file",
        "iiif_image",
        "live",
        "mjpeg",
    }
    assert role != "viewer" or not unmasked


def test_a_limit_on_resolution_holds_on_every_route_and_a_header_says_so(api):
    assert {luma.shape for luma in lumas(api, "small").values()} == {(12, 40)}
    small = {"token": api.tokens["small"]}
    answers = [api.iiif(api.still, size=size, **small) for size in ("max", "20,")]
    assert [
        (own.headers["Sidelight-Limited"], own.headers["Sidelight-Level"]) for own in answers
    ] == [("resolution=40", "2"), (None, "3")]
    raw = api.get(f"images/{api.still}/file.lar", **small).body
    assert lar.Decoder(raw).decode().whole_from == 2
    assert (
        api.get(
            f"images/{api.still}/file.lar", headers={"Range": f"bytes={len(raw)}-"}, **small
        ).status
        == 416
    )
    assert {
        own["level"] for own in api.get(f"images/{api.still}/layers", **small).json["layers"]
    } == set(range(2, 8))


@pytest.mark.parametrize("role", ["small", "rough"])
def test_crops_and_enlargements_add_up_to_no_more_detail(api, role):
    """Pictures that are the same as far as the role may see give the same answer to anything."""
    base = np.kron(photo()[:15, :20, 1].clip(9, 246), np.ones((8, 8), np.uint8))
    fine = (
        base + np.tile([[2, -2], [-2, 2]], (60, 80)) * np.tile([[1], [1], [-1], [-1]], (30, 1))
    ).astype(np.uint8)
    for name, pixels in (("plain", base), ("fine", fine)):
        api("PUT", f"images/{name}", saved(pixels))
    for region, size in (
        ("full", "max"),
        ("33,17,1,1", "max"),
        ("33,17,5,3", "^500,"),
        ("1,1,100,100", "100,"),
    ):
        plain, detailed = (
            api.iiif(name, region, size, token=api.tokens[role]).pixels
            for name in ("plain", "fine")
        )
        assert np.array_equal(plain, detailed)
        assert not np.array_equal(
            api.iiif("plain", region, size).pixels, api.iiif("fine", region, size).pixels
        )


def test_a_limit_on_the_frame_rate_is_not_beaten_by_asking_often(api):
    slow = {"token": api.tokens["slow"]}
    clips = [
        api.get(f"cameras/porch/clip.mp4?start={api.at(start)}&end={api.at(2.9)}", **slow).body
        for start in (0, 0.3, 1.1)
    ]
    assert list(map(numbers_in, clips)) == [[0, 15, 30], [15, 30], [30]]
    times = {
        api.get(f"cameras/porch/frame.jpg?time={api.at(n / 5 + 0.1)}", **slow).headers[
            "Sidelight-Time"
        ]
        for n in range(14)
    }
    assert len(times) == 3
    with socket_of(api, slow["token"]) as socket:
        times = [
            json.loads((m := socket.recv(PATIENCE_S))[4 : 4 + int.from_bytes(m[:4])])["time_us"]
            for _ in range(2)
        ]
    assert times[1] - times[0] > 900_000
    assert times[0] % 10**6 < 70_000 or times[0] % 10**6 > 998_000


def test_lists_and_events_leave_out_what_a_role_may_not_know(api):
    for role in ("elsewhere", "live-only", "other-days"):
        assert not [
            own for own in api.get("images", token=api.tokens[role]).json["images"] if own["camera"]
        ]
    assert api.get("cameras", token=api.tokens["elsewhere"]).json["cameras"] == []
    assert b"porch" not in api.get("/metrics", token=api.tokens["elsewhere"]).body
    assert api.get("cameras/porch/timeline").json["events"]
    for role in ("live-only", "other-days"):
        found = api.get("cameras/porch/timeline", token=api.tokens[role]).json
        assert (found["spans"], found["events"], found["latest"]) == ([], [], None)
    camera = api.get("cameras/porch", token=api.tokens["other-days"]).json
    assert (camera["motion"], any(camera["stats"].values())) == (False, False)


def test_a_stream_ends_when_its_token_expires_or_its_role_changes(api):
    admin = {"token": api.tokens["admin"]}
    assert api("PUT", "roles/guest", {}, **admin).json["source"] == "api"
    guest, brief = (
        api("POST", "tokens", {"name": "gil", "role": "guest"}, **admin).json["token"],
        api.server.tokens.add("bea", "viewer", parse_expiry("2s")),
    )
    with socket_of(api, brief) as first, socket_of(api, guest) as second:
        api("PUT", "roles/guest", {"resolution": 100}, **admin)
        for socket in (first, second):
            with pytest.raises(ConnectionClosed):
                while socket.recv(PATIENCE_S):
                    socket.send("next")
    assert api.get("cameras", token=brief).status == 401
    assert [
        api("DELETE", f"roles/{name}", **admin).status for name in ("guest", "small", "none")
    ] == [409, 409, 404]


def test_only_an_admin_views_as_another_role(api):
    for role, tried, width in (("admin", "small", 40), ("small", "admin", 40)):
        answer = api.get(
            "cameras/porch/snapshot.jpg",
            token=api.tokens[role],
            headers={"Sidelight-As-Role": tried},
        )
        assert answer.pixels.shape[1] == width


def test_a_grant_from_the_server_opens_an_exported_clip(api, tmp_path, command):
    wanted = {
        "to": write_person(tmp_path / "me"),
        "camera": "porch",
        "regions": ["window"],
        "start": api.at(-5),
        "end": api.at(5),
    }
    (tmp_path / "grant").write_bytes(
        api("POST", "keys/grants", wanted, token=api.tokens["admin"]).body
    )
    (tmp_path / "a.mp4").write_bytes(
        api.get(f"cameras/porch/clip.mp4?start={api.at(1.5)}&end={api.at(2.9)}").body
    )
    assert (
        command(
            "open",
            tmp_path / "a.mp4",
            tmp_path / "b.mp4",
            "--key",
            tmp_path / "grant",
            "--key",
            tmp_path / "me",
        )[0]
        == 0
    )
    assert {luma[WINDOW].std() > 15 for _, luma in played((tmp_path / "b.mp4").read_bytes())} == {
        True
    }
    assert (
        b"uuid"
        not in api.get(f"cameras/porch/clip.mp4?end={api.at(2)}", token=api.tokens["slow"]).body
    )


def test_nothing_is_unmasked_unless_it_is_logged(api):
    folder, token = api.server.folder / "data/audit", api.server.tokens.add("ida", "unmasker")
    folder.rename(folder.with_name("away")), folder.touch()
    try:
        assert [
            api.get(f"cameras/porch/snapshot.jpg?masked={own}", token=token).status
            for own in ("false", "true")
        ] == [503, 200]
        assert "audit" in api.get("/healthz").json["troubles"]
    finally:
        folder.unlink(), folder.with_name("away").rename(folder)
    assert api.get("audit", token=api.tokens["admin"]).json["faults"] == []


def test_guessing_bars_signing_in_but_not_those_who_have(api):
    statuses = [api("POST", "session", {"token": f"slp_{number}"}).status for number in range(11)]
    barred = api("POST", "session", {"token": api.token})
    assert (statuses[0], statuses[-1], barred.status, int(barred.headers["Retry-After"]) <= 60) == (
        401,
        429,
        429,
        True,
    )
    assert api.get("cameras").status == 200
