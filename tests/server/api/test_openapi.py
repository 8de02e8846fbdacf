import re

import openapi_spec_validator
import pytest

from sidelight.keys.files import write_person
from sidelight_server.api import make_app
from sidelight_server.auth.tokens import BuiltInRole
from tests.support.api import Api
from tests.support.pictures import photo, saved
from tests.support.processes import eventually
from tests.support.shapes import tracks_in

GRANT = {
    "camera": "porch",
    "regions": ["a"],
    "start": "2031-01-01T00:00:00Z",
    "end": "2031-01-02T00:00:00Z",
}


@pytest.fixture(scope="module")
def api(server):
    return Api(server)


def operations(api):
    paths = api.document["paths"].items()
    return [
        (method.upper(), path, own) for path, methods in paths for method, own in methods.items()
    ]


def test_the_document_is_valid_and_has_every_route(api):
    openapi_spec_validator.validate(api.document)
    routes = {(route.method, route.resource.canonical) for route in make_app(None).router.routes()}
    served = {(method, path) for method, path in routes if method != "HEAD" and path != "/web"}
    assert {(method, path) for method, path, _ in operations(api)} == served
    assert all(own["summary"] for *_, own in operations(api))


def test_every_operation_that_it_says_needs_a_token_does(api):
    for method, path, own in operations(api):
        answer = api(method, re.sub(r"\{\w+\}", "x", path), token=None)
        assert (answer.status == 401) == ("security" not in own), path


def test_every_operation_answers_as_it_says(api, clip, tmp_path):
    api.server.camera("porch", clip, "--loop", *tracks_in(tmp_path, 33))
    api.server.has_frames("porch")
    api("PUT", "images/a", saved(photo()))
    api("POST", "session", {"token": api.token})
    api("POST", "cameras/porch/stills")
    boost = api("POST", "cameras/porch/boosts", {"x": 0, "y": 0, "width": 9, "height": 9}).json
    names = {
        "name": "porch",
        "id": "a",
        "region": "full",
        "size": "9,",
        "rotation": 0,
        "file": "default.jpg",
    }
    # These go on for ever or lead elsewhere, and have tests of their own.
    elsewhere = {"mjpeg", "live", "iiif_base", "view_between"}
    api.token = api.server.tokens.add("root", BuiltInRole.ADMIN)
    holder = api("POST", "tokens", {"name": "shed", "role": "camera"}).json
    api("PATCH", f"tokens/{holder['id']}", {"title": "Shed"})
    for method, path, body in (
        ("PUT", "roles/guest", {}),
        ("PUT", "session/role", {"role": "guest"}),
        ("PUT", "cameras/porch/private", {"regions": []}),
        ("POST", "keys/rotation", None),
        ("POST", "keys/grants", {"to": write_person(tmp_path / "me"), **GRANT}),
    ):
        api(method, path, body)
    (span,) = eventually(lambda: api.get("cameras/porch/timeline").json["spans"])
    for method, path, own in operations(api):
        if method == "GET" and own["operationId"] not in elsewhere:
            api.get(path.format(**names) + f"?x=0&y=0&time={span['start']}")
    api.get("cameras/porch/hls/0.mp4")
    for path in (
        f"cameras/porch/boosts/{boost['id']}",
        "images/a",
        "roles/guest",
        "session",
        f"tokens/{holder['id']}",
    ):
        api("DELETE", path)
    assert {own["operationId"] for *_, own in operations(api)} - api.succeeded == elsewhere
