"""The still fetcher, between a scripted camera and a cache in memory."""

import asyncio
from types import SimpleNamespace

import pytest

from sidelight.errors import LinkError
from sidelight.protocol.parser import parse_downlink, serialize
from sidelight.protocol.stills import (
    Cause,
    FetchStillReply,
    FetchStillRequest,
    StillFragment,
    StillOffer,
    TakeStillRequest,
)
from sidelight_server.ingest.stills import Shortfall, StillDeclinedError, StillFetcher
from tests.support.processes import PATIENCE_S

FILE = bytes(range(250)) * 80
COARSE_SIZE = 5000
STILL_ID = 7


def offer(request_id=0):
    return StillOffer(STILL_ID, next(iter(Cause)), 0, len(FILE), COARSE_SIZE, request_id)


class MemoryStill:
    """A cached still whose bytes come in order."""

    def __init__(self, coarse):
        self.data = coarse
        self.number = STILL_ID
        self.description = SimpleNamespace(is_dropped=False)
        self.fetch_lock = asyncio.Lock()

    def missing_ranges(self, numbers):
        return [range(len(self.data), len(FILE))]

    def write(self, spans, data):
        assert spans[0].start == len(self.data)
        self.data += data

    def save_description(self):
        pass


class MemoryCache:
    def __init__(self):
        self.stills = []

    async def add(self, offer, captured, coarse):
        self.stills.append(MemoryStill(coarse))
        return self.stills[-1]

    async def trim(self, keep):
        pass


class ScriptedCamera:
    """Answers its fetcher's requests from FILE, for as long as it has the still."""

    def __init__(self, is_one_way=False):
        self.has_still = True
        self.chunk_sizes = []
        self.cache = MemoryCache()
        self.fetcher = StillFetcher(
            self.cache, self._answer, lambda size, _: size, is_one_way=is_one_way
        )

    def _answer(self, payload):
        match parse_downlink(payload):
            case TakeStillRequest(request_id):
                reply = offer(request_id)
            case FetchStillRequest(spans=spans):
                data = b"".join(FILE[span.start : span.stop] for span in spans)
                self.chunk_sizes.append(len(data))
                reply = FetchStillReply(data if self.has_still else b"")
            case _:
                return
        asyncio.get_running_loop().call_soon(self.fetcher.receive, reply, len(serialize(reply)))

    async def capture(self):
        accepting = asyncio.create_task(self.fetcher.run())
        try:
            return await asyncio.wait_for(self.fetcher.capture(), PATIENCE_S)
        finally:
            accepting.cancel()


def test_coarse_layers_come_in_chunks_at_once_and_the_rest_on_request():
    async def scenario():
        camera = ScriptedCamera()
        still = await camera.capture()
        assert still.data == FILE[:COARSE_SIZE]
        assert len(camera.chunk_sizes) > 1
        progress = await camera.fetcher.fetch_substreams(still, [1], PATIENCE_S)
        assert still.data == FILE
        assert progress.shortfall is None
        assert progress.link_bytes > len(FILE) - COARSE_SIZE

    asyncio.run(scenario())


def test_a_still_that_is_dropped_or_a_camera_that_is_gone_is_reported():
    async def scenario():
        camera = ScriptedCamera()
        fetcher = camera.fetcher
        still = await camera.capture()

        camera.has_still = False
        progress = await fetcher.fetch_substreams(still, [1], PATIENCE_S)
        assert progress.shortfall is Shortfall.DROPPED
        with pytest.raises(StillDeclinedError, match="dropped the still at once"):
            await camera.capture()

        await fetcher.close()
        progress = await fetcher.fetch_substreams(still, [1], PATIENCE_S)
        assert progress.shortfall is Shortfall.OFFLINE
        with pytest.raises(LinkError, match="went offline"):
            await fetcher.capture()

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("lost", "stored"),
    [(None, [FILE]), ("offer", []), ("coarse", [])],
    ids=["none", "offer", "coarse"],
)
def test_a_pushed_still_is_stored_only_with_its_offer_and_coarse_layers(lost, stored):
    messages = {
        "offer": offer(),
        "coarse": StillFragment(0, FILE[:COARSE_SIZE]),
        "fine": StillFragment(COARSE_SIZE, FILE[COARSE_SIZE:]),
    }
    units = [serialize(message) for name, message in messages.items() if name != lost]
    camera = ScriptedCamera(is_one_way=True)
    asyncio.run(camera.fetcher.receive_pushed(units))
    assert [still.data for still in camera.cache.stills] == stored
