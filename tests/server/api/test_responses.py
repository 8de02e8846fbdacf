import asyncio
from types import SimpleNamespace

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from sidelight_server.api.context import CONTEXT
from sidelight_server.api.responses import send_body
from sidelight_server.config import ServerLimits
from sidelight_server.health import ServerHealth
from sidelight_server.work import WorkBudget

BODY = bytes(40 * 10**6)  # more than the sockets' buffers hold


def test_a_stalled_reader_is_cut_off_once_another_request_needs_its_memory():
    async def scenario():
        health = ServerHealth()
        work = WorkBudget(ServerLimits(work_megabytes=64, work_s=2), health)

        async def large_picture(request):
            async with work.reserve(work.max_job_bytes, wait_s=60) as job:
                return await send_body(request, job, BODY, "image/png", {})

        app = web.Application()
        app[CONTEXT] = SimpleNamespace(health=health)
        app.router.add_get("/", large_picture)
        async with TestClient(TestServer(app)) as client:
            stalled = await client.get("/")
            second = await client.get("/")
            assert await second.read() == BODY
            with pytest.raises(aiohttp.ClientError):
                await stalled.read()
        assert health.counts == {"slow_readers_dropped": 1}

    asyncio.run(scenario())
