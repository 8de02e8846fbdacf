import json

import pytest
from websockets.exceptions import InvalidStatus

from tests.support.api import live_socket

pytestmark = pytest.mark.usefixtures("porch")


@pytest.mark.parametrize(
    "route", ["", "/porch", "/porch/snapshot.jpg", "/porch/stream.mjpg", "/porch/live", "/nobody"]
)
def test_the_camera_routes_need_a_persons_token(server, route):
    for token in (None, "slp_wrong", server.token("porch")):
        response = server.get(f"/api/v1/cameras{route}", token=token)
        assert response.status == 401
        assert json.load(response)["title"] == "Unauthorized"


def test_the_cookie_works_only_for_this_origin(server):
    body = json.dumps({"token": server.viewer}).encode()
    set_cookie = server.get("/api/v1/session", token=None, data=body).headers["Set-Cookie"]
    assert "HttpOnly" in set_cookie
    cookie = set_cookie.split(";")[0]
    with live_socket(server, "porch", Cookie=cookie, Origin=server.url) as socket:
        assert socket.recv(60)
    with (
        pytest.raises(InvalidStatus, match="403"),
        live_socket(server, "porch", Cookie=cookie, Origin="http://127.0.0.1:1"),
    ):
        pass
