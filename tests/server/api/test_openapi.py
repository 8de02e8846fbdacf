import re

import openapi_spec_validator
import pytest

from sidelight.keys.files import write_person
from sidelight_server.api import make_app
from sidelight_server.api.openapi import RELEASED_SCHEMA_NAMES
from sidelight_server.auth.tokens import BuiltInRole
from tests.support.pictures import photo, saved
from tests.support.processes import eventually
from tests.support.shapes import tracks_in

KEY_GRANT = {
    "camera": "porch",
    "regions": ["a"],
    "start": "2031-01-01T00:00:00Z",
    "end": "2031-01-02T00:00:00Z",
}
PATH_PARAMETERS = {
    "name": "porch",
    "id": "a",
    "region": "full",
    "size": "9,",
    "rotation": 0,
    "file": "default.jpg",
}
# These never end, redirect, or need a camera group. They have tests elsewhere.
TESTED_ELSEWHERE = {"mjpeg", "live", "iiif_base", "view_between"}


def test_the_document_is_valid_and_has_every_route(api):
    openapi_spec_validator.validate(api.document)
    routes = {(route.method, route.resource.canonical) for route in make_app(None).router.routes()}
    served = {(method, path) for method, path in routes if method != "HEAD" and path != "/web"}
    assert {(method, path) for method, path, _ in api.operations()} == served
    assert all(operation["summary"] for _, _, operation in api.operations())


def test_a_renamed_class_keeps_its_released_schema_name(api):
    schemas = api.document["components"]["schemas"]
    for class_name, released_name in RELEASED_SCHEMA_NAMES.items():
        assert class_name not in schemas
        assert schemas[released_name]["title"] == released_name


def test_every_operation_that_the_document_says_needs_a_token_does(api):
    for method, path, operation in api.operations():
        response = api(method, re.sub(r"\{\w+\}", "x", path), token=None)
        is_public = "security" in operation
        assert (response.status != 401) == is_public, path


@pytest.mark.parametrize(
    ("body", "status"),
    [(b"{", 400), (b'{"token": 1}', 400), (b" " * (2**20 + 1), 413)],
    ids=["not JSON", "wrong type", "too large"],
)
def test_a_bad_body_is_refused(server, body, status):
    assert server.get("/api/v1/session", data=body).status == status


def test_every_operation_answers_as_the_document_says(api, clip, tmp_path):
    api.server.camera("porch", clip, "--loop", *tracks_in(tmp_path, 33))
    api.server.has_frames("porch")
    api("PUT", "images/a", saved(photo()))
    api("POST", "session", {"token": api.token})
    api("POST", "cameras/porch/stills")
    boost = api("POST", "cameras/porch/boosts", {"x": 0, "y": 0, "width": 9, "height": 9}).json

    api.token = api.server.tokens.add("root", BuiltInRole.ADMIN)
    shed_token = api("POST", "tokens", {"name": "shed", "role": "camera"}).json
    api("PATCH", f"tokens/{shed_token['id']}", {"title": "Shed"})
    api("PUT", "roles/guest", {})
    api("PUT", "session/role", {"role": "guest"})
    api("PUT", "cameras/porch/private", {"regions": []})
    api("POST", "keys/rotation")
    api("POST", "keys/grants", {"to": write_person(tmp_path / "me"), **KEY_GRANT})

    (span,) = eventually(lambda: api.get("cameras/porch/timeline").json["spans"])
    for method, path, operation in api.operations():
        if method == "GET" and operation["operationId"] not in TESTED_ELSEWHERE:
            api.get(path.format(**PATH_PARAMETERS) + f"?x=0&y=0&time={span['start']}")
    api.get("cameras/porch/hls/0.mp4")

    api("DELETE", f"cameras/porch/boosts/{boost['id']}")
    api("DELETE", "images/a")
    api("DELETE", "roles/guest")
    api("DELETE", "session")
    api("DELETE", f"tokens/{shed_token['id']}")
    operation_ids = {operation["operationId"] for _, _, operation in api.operations()}
    assert operation_ids - api.succeeded == TESTED_ELSEWHERE
