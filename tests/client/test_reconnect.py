import pytest

from sidelight.errors import LinkError, ProtocolError, RefusedError
from sidelight.transport.handshake import UnauthenticatedRefusalError
from sidelight_client.reconnect import (
    MAX_RESPONSE_TIMEOUT_S,
    MIN_RESPONSE_TIMEOUT_S,
    ReconnectPolicy,
)

UNREACHABLE = LinkError("it cannot be reached")


def fail(policy, attempts):
    """Fail attempts one after another from time 0. Return their delays, and the time after them."""
    now = 0.0
    delays = []
    for _ in range(attempts):
        delays.append(policy.next_delay(UNREACHABLE, now))
        now += delays[-1]
    return delays, now


def test_the_delay_doubles_from_a_quarter_of_a_second_up_to_ten():
    delays, _ = fail(ReconnectPolicy(now=0), attempts=9)
    for delay, ceiling in zip(delays, [0.25, 0.5, 1, 2, 4, 8, 10, 10, 10], strict=True):
        assert ceiling / 2 <= delay <= ceiling


@pytest.mark.parametrize(
    ("frames_delivered", "error", "is_reset"),
    [(1, UNREACHABLE, True), (0, UNREACHABLE, False), (1, ProtocolError("nonsense"), False)],
)
def test_only_a_connection_that_worked_resets_the_delay(frames_delivered, error, is_reset):
    policy = ReconnectPolicy(now=0)
    _, now = fail(policy, attempts=6)
    policy.connection_ended(frames_delivered)
    assert (policy.next_delay(error, now + 1) <= 0.25) == is_reset


def test_a_refusal_that_anyone_could_forge_is_final_only_until_the_token_has_worked():
    forgeable = UnauthenticatedRefusalError("no such camera")
    policy = ReconnectPolicy(now=0)
    assert policy.is_final(forgeable)
    assert not policy.is_final(UNREACHABLE)
    policy.connection_ended(frames_delivered=0)
    assert not policy.is_final(forgeable)
    assert policy.is_final(RefusedError("the token is revoked"))


def test_the_handshake_gets_more_time_after_each_miss_until_it_is_answered():
    policy = ReconnectPolicy(now=0)
    policy.handshake_timed_out()
    assert MIN_RESPONSE_TIMEOUT_S < policy.response_timeout_s < MAX_RESPONSE_TIMEOUT_S
    for _ in range(10):
        policy.handshake_timed_out()
    assert policy.response_timeout_s == MAX_RESPONSE_TIMEOUT_S
    policy.handshake_answered()
    assert policy.response_timeout_s == MIN_RESPONSE_TIMEOUT_S
