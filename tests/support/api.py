"""Calls a server's API, and checks every response against the OpenAPI document that it serves."""

import json
import re
from contextlib import contextmanager
from functools import cached_property
from urllib.parse import urlsplit

import jsonschema
import numpy as np
from websockets.sync.client import connect

from sidelight_server.auth.tokens import BuiltInRole
from tests.support.pictures import opened
from tests.support.processes import Server, open_url, spawner


class ApiResponse:
    """A response whose body has been read."""

    def __init__(self, response):
        self.status = response.status
        self.headers = response.headers
        self.body = response.read()

    @cached_property
    def json(self):
        return json.loads(self.body)

    @property
    def pixels(self):
        """The picture that a successful response holds."""
        assert self.status == 200, self.body
        return np.asarray(opened(self.body))

    @property
    def cost(self):
        """The bytes that the request took on the camera's link."""
        return int(self.headers["Sidelight-Pulled-Bytes"])


class Api:
    """A client that has an operator's token, unless a call gives another."""

    def __init__(self, server):
        self.server = server
        self.token = server.tokens.add("olga", BuiltInRole.OPERATOR)
        self.document = json.load(open_url(f"{server.url}/api/v1/openapi.json"))
        self.succeeded = set()  # the ids of the operations that have

    def __call__(self, method, path, body=None, **request):
        """Make a request. A path that does not start with a slash is under /api/v1."""
        if not path.startswith("/"):
            path = f"/api/v1/{path}"
        data = json.dumps(body).encode() if isinstance(body, dict) else body
        request = {"token": self.token, "method": method, "data": data} | request
        response = ApiResponse(open_url(self.server.url + path, **request))
        self._check_against_document(method, urlsplit(path).path, response)
        return response

    def get(self, path, **request):
        return self("GET", path, **request)

    def iiif(self, name, region="full", size="max", rest="0/default.png", **request):
        return self.get(f"/iiif/3/{name}/{region}/{size}/{rest}", **request)

    def operations(self):
        """Return the method, the path and the description of each operation in the document."""
        return [
            (method.upper(), path, operation)
            for path, methods in self.document["paths"].items()
            for method, operation in methods.items()
        ]

    def _check_against_document(self, method, path, response):
        (operation,) = (
            methods[method.lower()]
            for pattern, methods in self.document["paths"].items()
            if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", pattern), path)
        )
        promised = operation["responses"].get(str(response.status))
        assert promised, f"{response.status} is not in the document: {response.body[:300]}"
        if response.status < 400:
            self.succeeded.add(operation["operationId"])
        if "content" not in promised:
            assert not response.body
        elif schema := promised["content"][response.headers.get_content_type()].get("schema"):
            jsonschema.validate(response.json, schema | {"components": self.document["components"]})


@contextmanager
def configured_api(folder, config):
    """Start a server with this config, and check at the end that it logged no traceback."""
    with spawner(folder) as spawn:
        server = Server(folder, spawn).start(config=config)
        yield Api(server)
        assert "Traceback" not in server.process.log


def live_socket(server, camera, **headers):
    """Open the viewer's WebSocket for a camera."""
    url = f"{server.ws}/api/v1/cameras/{camera}/live"
    return connect(url, proxy=None, additional_headers=headers)


def split_live_message(message):
    """Return the JSON header and the JPEG of one message on the viewer's WebSocket."""
    header_end = 4 + int.from_bytes(message[:4])
    return json.loads(message[4:header_end]), message[header_end:]
