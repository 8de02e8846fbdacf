"""Calls a server's API, and holds every answer against the OpenAPI document that it serves."""

import json
import re
from functools import cached_property
from urllib.parse import urlsplit

import jsonschema
import numpy as np

from sidelight_server.auth.tokens import BuiltInRole
from tests.support.pictures import opened
from tests.support.processes import open_url


class Answer:
    def __init__(self, response):
        self.status, self.headers, self.body = response.status, response.headers, response.read()

    @cached_property
    def json(self):
        return json.loads(self.body)

    @property
    def pixels(self):
        assert self.status == 200, self.body
        return np.asarray(opened(self.body))

    @property
    def cost(self):
        return int(self.headers["Sidelight-Pulled-Bytes"])


class Api:
    def __init__(self, server):
        self.server, self.token = server, server.tokens.add("olga", BuiltInRole.OPERATOR)
        self.document = json.load(open_url(f"{server.url}/api/v1/openapi.json"))
        self.succeeded = set()  # operations

    def __call__(self, method, path, body=None, **request):
        """A path that does not start with a slash is under /api/v1."""
        path = path if path.startswith("/") else f"/api/v1/{path}"
        data = json.dumps(body).encode() if isinstance(body, dict) else body
        request = {"token": self.token, "method": method, "data": data} | request
        answer = Answer(open_url(self.server.url + path, **request))
        self._check(method.lower(), urlsplit(path).path, answer)
        return answer

    def get(self, path, **request):
        return self("GET", path, **request)

    def iiif(self, name, region="full", size="max", rest="0/default.png", **request):
        return self.get(f"/iiif/3/{name}/{region}/{size}/{rest}", **request)

    def _check(self, method, path, answer):
        (operation,) = (
            methods[method]
            for pattern, methods in self.document["paths"].items()
            if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", pattern), path)
        )
        promised = operation["responses"].get(str(answer.status))
        assert promised, f"{answer.status} is not in the document: {answer.body[:300]}"
        if answer.status < 400:
            self.succeeded.add(operation["operationId"])
        if "content" not in promised:
            assert not answer.body
        elif schema := promised["content"][answer.headers.get_content_type()].get("schema"):
            jsonschema.validate(answer.json, schema | {"components": self.document["components"]})
