"""The session by itself. tests/system/test_reconnection.py runs it against a decoder."""

import math
from fractions import Fraction

import pytest

from sidelight.coding import Coding
from sidelight.errors import LinkError, ProtocolError, RefusedError
from sidelight.protocol.parser import Heartbeat, parse_uplink, serialize
from sidelight.protocol.recording import CameraStatus, SpoolReport, StorageAck, StreamOrigin
from sidelight.protocol.stills import TakeStillRequest
from sidelight_client.encoder.sender import WynerZivSender
from sidelight_client.session import (
    TRANSITIONS,
    CameraSession,
    DeliveryProgress,
    FrameRoute,
    SessionSettings,
    SessionState,
    SessionTrigger,
)
from sidelight_server.tools.simulation.ends import MemorySpool
from tests.support.footage import RATE
from tests.support.spools import numbered_gops


def new_session(spool=None, is_live=True, **settings):
    settings = SessionSettings(session_id=5, is_live=is_live, **settings)
    return CameraSession(settings, spool or MemorySpool(), RATE, now=0)


def connect(session):
    """Connect with a sender that has room for one GOP."""
    session.connect(WynerZivSender(Coding(), live=True, window=1), now=0)


def route(session, is_flushed=True):
    return session.route_frame(time_us=0, captured_at=0, now=0, is_flushed=is_flushed)


def submit_first_gop(session):
    session.submit(numbered_gops(live=True)[:1], now=0, wall_s=0)


def live_session(**settings):
    session = new_session(**settings)
    connect(session)
    assert route(session) is FrameRoute.RESTART
    return session


def control_messages(session):
    return [parse_uplink(payload) for payload in iter(session.outgoing_control, None)]


def fill_link(session):
    submit_first_gop(session)
    route(session)


# What a driver does to cause each trigger.
CAUSES = {
    SessionTrigger.CONNECTED: connect,
    SessionTrigger.DISCONNECTED: lambda session: session.disconnect(now=0),
    SessionTrigger.LINK_IDLE: route,
    SessionTrigger.LINK_FULL: fill_link,
    SessionTrigger.END_OF_VIDEO: lambda session: session.end_video(now=0),
    SessionTrigger.STOP: lambda session: session.stop(now=0),
}


def shortest_paths_from(start):
    """Return, for each state that can be reached, the fewest triggers that lead there."""
    paths = {start: []}
    queue = [start]
    for state in queue:
        for trigger, next_state in TRANSITIONS[state].items():
            if next_state not in paths:
                paths[next_state] = [*paths[state], trigger]
                queue.append(next_state)
    return paths


def session_in(state):
    session = new_session()
    for trigger in shortest_paths_from(SessionState.CONNECTING)[state]:
        CAUSES[trigger](session)
    assert session.state is state
    return session


@pytest.mark.parametrize(
    ("state", "trigger"),
    [(state, trigger) for state, row in TRANSITIONS.items() for trigger in row],
    ids=lambda value: value.name,
)
def test_a_driver_can_cause_every_transition_in_the_table(state, trigger):
    session = session_in(state)
    CAUSES[trigger](session)
    assert session.state is TRANSITIONS[state][trigger]


@pytest.mark.parametrize("state", SessionState)
def test_a_session_can_be_stopped_in_any_state(state):
    session = session_in(state)
    session.stop(now=0)
    assert session.state is SessionState.CLOSED
    assert not session.is_connected


@pytest.mark.parametrize("state", SessionState)
def test_exactly_the_states_with_a_connection_can_lose_it(state):
    assert (SessionTrigger.DISCONNECTED in TRANSITIONS[state]) == session_in(state).is_connected


def test_no_frame_goes_live_after_the_end_of_the_video():
    for row in TRANSITIONS.values():
        if closing := row.get(SessionTrigger.END_OF_VIDEO):
            assert SessionState.LIVE not in shortest_paths_from(closing)


def test_a_trigger_that_the_table_lacks_is_an_error_and_changes_nothing():
    session = live_session()
    with pytest.raises(RuntimeError, match="CONNECTED cannot happen in the state LIVE"):
        connect(session)
    assert session.state is SessionState.LIVE


def test_frames_are_spooled_until_there_is_a_connection_and_then_begin_with_an_idr_frame():
    session = new_session()
    assert route(session, is_flushed=False) is FrameRoute.SPOOL
    assert session.deadline() == math.inf
    connect(session)
    assert route(session, is_flushed=False) is FrameRoute.FLUSH
    assert route(session) is FrameRoute.RESTART
    assert route(session, is_flushed=False) is FrameRoute.LIVE


def test_the_live_stream_begins_with_its_origin_and_the_age_of_its_first_frame():
    session = new_session()
    connect(session)
    session.route_frame(time_us=2_000_000, captured_at=10, now=10.25, is_flushed=True)
    origin = StreamOrigin(5, from_us=2_000_000, age_us=250_000, is_age_reliable=True)
    assert control_messages(session) == [Heartbeat(), origin]


def test_a_camera_that_is_not_live_waits_where_a_live_one_spools():
    assert route(new_session(is_live=False)) is FrameRoute.WAIT
    for is_live, expected in ((True, FrameRoute.SPOOL), (False, FrameRoute.WAIT)):
        session = live_session(is_live=is_live)
        submit_first_gop(session)
        assert route(session) is expected


def test_frames_are_dropped_and_counted_while_the_spool_is_overloaded():
    spool = MemorySpool()
    spool.is_overloaded = True
    session = new_session(spool)
    assert route(session) is FrameRoute.DROP
    assert session.frames_dropped == 1


def test_a_gop_counts_as_done_with_its_ack_and_is_spooled_if_the_connection_ends_first():
    for is_acknowledged in (True, False):
        spool = MemorySpool()
        session = live_session(spool=spool)
        submit_first_gop(session)
        if is_acknowledged:
            ack = serialize(StorageAck(until_us=0, is_stored=True))
            assert session.receive(ack, now=0) == DeliveryProgress()
        session.disconnect(now=0)
        assert session.frames_delivered == (1 if is_acknowledged else 0)
        assert spool.is_empty == is_acknowledged


def test_a_one_way_camera_counts_what_it_sends_and_spools_nothing():
    spool = MemorySpool()
    session = live_session(spool=spool, is_one_way=True)
    submit_first_gop(session)
    session.stop(now=0)
    assert session.frames_delivered == 1
    assert spool.is_empty


def test_a_refusal_closes_the_session_and_a_failure_does_not():
    session = new_session()
    assert session.retry_delay(LinkError("it cannot be reached"), now=0) > 0
    assert session.state is SessionState.CONNECTING
    assert session.retry_delay(RefusedError("the token is revoked"), now=1) is None
    assert session.state is SessionState.CLOSED


def test_a_message_about_stills_is_left_to_the_driver():
    request = TakeStillRequest(3)
    assert live_session().receive(serialize(request), now=0) == request


def test_a_message_that_only_a_camera_may_send_is_refused():
    with pytest.raises(ProtocolError, match="only a camera may"):
        live_session().receive(serialize(SpoolReport()), now=0)


@pytest.mark.parametrize("accepts_status", [True, False])
def test_the_status_goes_only_to_a_server_that_accepts_it(accepts_status, caplog):
    session = live_session()
    session.server_accepts_status = accepts_status
    control_messages(session)
    session.rate = Fraction(1, 10)
    session.report_no_video("unplugged")
    session.advance(now=0, wall_s=0)
    status = CameraStatus(has_video=False, interval_s=10, error="unplugged")
    assert control_messages(session) == ([status] if accepts_status else [])
    assert ("the server is too old" in caplog.text) != accepts_status
