"""A worker with a real decoder and a real sender, and with sinks that are defined here."""

import asyncio

import pytest

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.protocol.parser import parse_downlink, parse_uplink
from sidelight_client.encoder.profiles import create_encoder, create_sender
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.ingest.worker import StartingAt, StreamWorker
from tests.support.footage import RATE, crossing
from tests.support.processes import PATIENCE_S

FRAMES = crossing(13)
TIMES_US = [frame.time_us for frame in FRAMES]


class LoggingSink:
    """Logs its opening, the time of each frame, and its closing."""

    def __init__(self):
        self.log = []

    def open(self):
        self.log.append("open")

    def write(self, frames):
        assert frames
        self.log += [decoded.frame.time_us for decoded in frames]

    def close(self):
        self.log.append("close")


class FailingSink(LoggingSink):
    def write(self, frames):
        raise SidelightError("this sink is broken")


async def stream_to(sinks, profile="efficient"):
    """Send FRAMES through a worker that has these sinks, until the stream ends."""
    coding = Coding(profile=profile, group=4)
    encoder = create_encoder(coding, RATE, live=False)
    sender = create_sender(coding, live=False)

    def send_uplink():
        while (payload := sender.outgoing(0.0)) is not None:
            worker.put(parse_uplink(payload), len(payload))

    def on_downlink(payload):
        sender.receive(parse_downlink(payload))
        send_uplink()

    decoder = create_decoder(coding.profile, DecoderOptions())
    worker = StreamWorker(decoder, sinks, on_downlink, is_urgent=True)
    gops = [gop for frame in FRAMES for gop in encoder.push(frame, sender.link_state)]
    for gop in (*gops, *encoder.flush(sender.link_state)):
        sender.submit(gop)
    sender.finish()
    send_uplink()
    await asyncio.wait_for(worker.wait(), PATIENCE_S)


@pytest.mark.parametrize("profile", ["efficient", "low-delay"])
def test_a_new_sink_receives_every_frame_in_order_and_is_closed(profile):
    sinks = [LoggingSink(), LoggingSink()]
    asyncio.run(stream_to(sinks, profile))
    for sink in sinks:
        assert sink.log == ["open", *TIMES_US, "close"]


def test_a_sink_can_start_part_way_through_the_stream():
    sink = LoggingSink()
    asyncio.run(stream_to([StartingAt(TIMES_US[6], sink)]))
    assert sink.log == ["open", *TIMES_US[6:], "close"]


def test_a_sink_that_fails_ends_the_stream_and_every_sink_is_closed():
    sinks = [FailingSink(), LoggingSink()]
    with pytest.raises(SidelightError, match="this sink is broken"):
        asyncio.run(stream_to(sinks))
    for sink in sinks:
        assert sink.log == ["open", "close"]
