"""Outages, refusals and slow links in virtual time, with the real session, encoder and decoder."""

import math
from itertools import pairwise

import pytest

from sidelight.coding import Coding
from sidelight.errors import LinkError, RefusedError
from sidelight.protocol.parser import BacklogEnvelope, parse_downlink, serialize
from sidelight.protocol.recording import NEVER_US, StorageAck
from sidelight.protocol.video import ConnectionClose, write_downlink_batch
from sidelight_client.session import FrameRoute, SessionState
from sidelight_client.spool.backlog import MAX_REFUSALS, MIN_RETRY_S
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.tools.simulation.ends import SimulatedCamera, SimulatedServer
from sidelight_server.tools.simulation.websocket_link import SimulatedWebSocket, TcpConditions
from tests.support.footage import INTERVAL_US, RATE
from tests.support.numbered import number_in, numbered

STEP_S = INTERVAL_US / 1e6
QUICK = DecoderOptions(stages=1, refine=False)
PROFILES = ["efficient", "low-delay", "classic", "wavelet", "robust"]


class VirtualSite:
    """A camera that films numbered frames, and a server. The clock moves a frame at a time.

    While `failure` is set, the connection and every attempt to make one fail with that error.
    `rewrite_downlink` may replace each payload that the server sends.
    """

    def __init__(self, profile="efficient", live=True, uplink=lambda now: math.inf):
        self.now = 0.0
        self.failure = None
        self.rewrite_downlink = lambda payload: payload
        self.attempt_times = []
        self.states = []  # each one that the session has entered
        self.frames_filmed = 0
        self.live_numbers = []
        self.backlog_numbers = []
        self._coding = Coding(profile=profile, group=4).for_path_count(1)
        self._conditions = TcpConditions(round_trip_s=0.05, uplink=uplink)
        self.camera = SimulatedCamera(self._coding, RATE, is_live=live)
        self.session = self.camera.session
        self._next_attempt_at = 0.0
        self._step()

    def film(self, seconds):
        count = self.frames_filmed + round(seconds / STEP_S)
        for frame in numbered(range(count))[self.frames_filmed :]:
            while self.camera.route(frame, self.now) is FrameRoute.WAIT:
                self._step()
            self.camera.encode(frame, self.now)
            self.frames_filmed += 1
            self._step()

    def wait(self, seconds):
        end = self.now + seconds
        while self.now < end:
            self._step()

    def finish(self):
        self.camera.end_video(self.now)
        while not self.session.try_drain():
            self._step()

    def assert_each_frame_is_stored_once(self):
        assert self.session.frames_delivered == self.frames_filmed
        assert {*self.live_numbers, *self.backlog_numbers} == set(range(self.frames_filmed))
        assert self.session.frames_dropped == 0
        assert self.camera.spool.is_empty

    def _step(self):
        assert self.now < 300, "the camera is stuck"
        self._record_state()
        if self.session.is_connected and self.failure:
            self.session.disconnect(self.now)
            self._schedule_retry()
        elif not self.session.is_connected and self.now >= self._next_attempt_at:
            self._attempt_to_connect()
        self._record_state()
        if self.session.is_connected:
            self._run_camera()
            self._run_server()
        self.now += STEP_S

    def _record_state(self):
        if self.states[-1:] != [self.session.state]:
            self.states.append(self.session.state)

    def _attempt_to_connect(self):
        self.attempt_times.append(self.now)
        if self.failure:
            self._schedule_retry()
            return
        self._link = SimulatedWebSocket(self._conditions)
        self._server = SimulatedServer(create_decoder(self._coding.profile, QUICK), QUICK)
        self.camera.connect(self.now)

    def _schedule_retry(self):
        delay_s = self.session.retry_delay(self.failure, self.now)
        self._next_attempt_at = math.inf if delay_s is None else self.now + delay_s

    def _run_camera(self):
        for payload, is_up in self._link.arrived(self.now):
            receiver = self._server if is_up else self.session
            receiver.receive(payload, self.now)
        self.camera.advance(self.now)
        for outgoing in (
            self.session.outgoing_control,
            lambda: self.session.outgoing_video(self.now),
            lambda: self.session.outgoing_backlog(self.now),
        ):
            for payload in iter(outgoing, None):
                self._link.send(payload, is_up=True, now=self.now)

    def _run_server(self):
        server = self._server
        for decoded in server.live_frames(self.now):
            self.live_numbers.append(number_of(decoded))
            self._send_down(serialize(StorageAck(decoded.frame.time_us, is_stored=True)))
        if (payload := server.outgoing_video(self.now)) is not None:
            self._send_down(payload)
        self.backlog_numbers += map(number_of, server.backlog_frames(self.now))
        for payload in iter(server.outgoing_backlog, None):
            self._send_down(payload)

    def _send_down(self, payload):
        self._link.send(self.rewrite_downlink(payload), is_up=False, now=self.now)


def number_of(decoded):
    """Return a frame's number by its time, after checking that a spooled frame shows the same."""
    number = round(decoded.frame.time_us / INTERVAL_US)
    assert decoded.timing.is_live or number_in(decoded.frame.y) == number
    return number


def cut_for(site, seconds):
    site.failure = LinkError("the cable is cut")
    site.film(seconds)
    site.failure = None


def test_a_good_link_never_uses_the_spool():
    site = VirtualSite()
    site.film(3)
    site.finish()
    assert site.live_numbers == list(range(site.frames_filmed))
    assert site.camera.spool.total_frames == 0
    site.assert_each_frame_is_stored_once()


@pytest.mark.parametrize("profile", PROFILES)
def test_frames_from_an_outage_come_as_backlog_while_the_live_video_goes_on(profile):
    site = VirtualSite(profile)
    site.film(2)
    cut_for(site, seconds=2)
    site.film(8)
    assert 30 in site.backlog_numbers  # the first frame of the outage
    site.finish()
    assert set(range(30, 60)) <= set(site.backlog_numbers)
    assert site.states == [
        SessionState.CONNECTING,
        SessionState.SPOOLING,
        SessionState.LIVE,
        SessionState.CONNECTING,
        SessionState.SPOOLING,
        SessionState.LIVE,
        SessionState.CLOSING_LIVE,
    ]
    site.assert_each_frame_is_stored_once()


@pytest.mark.parametrize("connected_s", [0.3, 0.5, 0.9])
def test_every_frame_is_acknowledged_exactly_once_over_a_link_that_keeps_failing(connected_s):
    site = VirtualSite()
    for _ in range(5):
        site.film(connected_s)
        cut_for(site, seconds=0.6)
        while not site.session.is_connected:
            site.film(STEP_S)
    site.finish()
    assert site.states.count(SessionState.CONNECTING) == 6
    site.assert_each_frame_is_stored_once()


def test_a_camera_that_closes_during_an_outage_delivers_its_spool_when_the_link_is_back():
    site = VirtualSite()
    site.film(1)
    cut_for(site, seconds=2)
    site.finish()
    assert site.states[-2:] == [SessionState.CLOSING_OFFLINE, SessionState.CLOSING_BACKLOG]
    site.assert_each_frame_is_stored_once()


def test_a_camera_that_is_not_live_sends_its_backlog_before_any_new_frame():
    site = VirtualSite(live=False)
    site.film(1)
    site.failure = LinkError("the cable is cut")
    site.wait(2)
    site.failure = None
    site.film(STEP_S)
    assert site.session.frames_delivered == site.frames_filmed - 1
    assert site.backlog_numbers
    site.film(1)
    site.finish()
    site.assert_each_frame_is_stored_once()


def test_attempts_grow_rarer_during_an_outage_and_are_quick_again_once_frames_got_through():
    site = VirtualSite()
    site.failure = LinkError("the cable is cut")
    site.wait(60)
    gaps_s = [later - earlier for earlier, later in pairwise(site.attempt_times)]
    assert gaps_s[0] < 0.5
    assert all(5 <= gap_s <= 10 + STEP_S for gap_s in gaps_s[6:])
    site.failure = None
    while not site.session.is_connected:
        site.wait(STEP_S)
    site.film(3)
    cut_for(site, seconds=STEP_S)
    site.wait(0.5)
    assert site.session.is_connected


def test_a_refused_camera_stops_trying_and_keeps_what_was_not_stored_in_its_spool():
    site = VirtualSite()
    site.film(2)
    site.failure = RefusedError("the token is revoked")
    site.wait(60)
    assert site.session.state is SessionState.CLOSED
    assert len(site.attempt_times) == 1
    site.camera.end_video(site.now)
    assert 0 < site.camera.spool.total_frames == site.frames_filmed - site.session.frames_delivered


def test_a_slow_link_diverts_frames_to_the_spool_and_goes_live_again_once_it_is_empty(caplog):
    site = VirtualSite(uplink=lambda now: 1000 if 1 < now < 12 else math.inf)
    site.film(20)
    site.finish()
    assert site.states[2:5] == [SessionState.LIVE, SessionState.SPOOLING, SessionState.LIVE]
    assert len(site.attempt_times) == 1
    assert "the link is too slow" in caplog.text
    site.assert_each_frame_is_stored_once()


def test_live_frames_that_the_server_could_not_store_are_sent_again():
    def refuse_frames_10_to_19(payload):
        ack = parse_downlink(payload)
        if isinstance(ack, StorageAck) and 10 <= ack.until_us // INTERVAL_US < 20:
            return serialize(StorageAck(ack.until_us, is_stored=False))
        return payload

    site = VirtualSite()
    site.rewrite_downlink = refuse_frames_10_to_19
    site.film(3)
    site.finish()
    assert site.backlog_numbers == list(range(9, 21))  # the whole GOPs
    site.assert_each_frame_is_stored_once()


def answer_backlog_with(site, answer):
    """Replace all that the server says about the backlog. Return each transfer's first time."""
    first_answer_at = {}

    def rewrite(payload):
        message = parse_downlink(payload)
        if not isinstance(message, BacklogEnvelope):
            return payload
        first_answer_at.setdefault(message.serial, site.now)
        return serialize(BacklogEnvelope(message.serial, answer))

    site.rewrite_downlink = rewrite
    return first_answer_at


def site_with_a_backlog():
    site = VirtualSite()
    cut_for(site, seconds=1)
    site.camera.end_video(site.now)
    site.session.try_drain()
    return site


def test_a_backlog_that_the_server_cannot_store_is_tried_again_after_doubling_pauses():
    site = site_with_a_backlog()
    transfers = answer_backlog_with(site, serialize(StorageAck(NEVER_US, is_stored=False)))
    site.wait(20)
    pauses_s = [later - earlier for earlier, later in pairwise(transfers.values())]
    assert pauses_s[:3] == pytest.approx([MIN_RETRY_S * factor for factor in (1, 2, 4)], abs=0.4)
    assert site.session.frames_delivered == 0
    site.rewrite_downlink = lambda payload: payload
    site.wait(40)
    site.assert_each_frame_is_stored_once()


def test_a_segment_that_the_server_keeps_rejecting_is_abandoned_and_counted():
    site = site_with_a_backlog()
    transfers = answer_backlog_with(site, write_downlink_batch([ConnectionClose("undecodable")]))
    site.wait(30)
    assert len(transfers) >= MAX_REFUSALS
    assert site.camera.spool.is_empty
    assert site.session.frames_dropped == site.frames_filmed
    assert site.session.is_connected
