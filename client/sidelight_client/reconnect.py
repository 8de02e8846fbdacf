"""Decides whether a camera tries to connect again, and when. It does no I/O and reads no clock."""

from sidelight.errors import ProtocolError, RefusedError, SidelightError
from sidelight.transport.handshake import UnauthenticatedRefusalError
from sidelight.transport.waiting import Backoff

# Through a broker, only this timeout shows that no server is listening. It grows with each miss,
# in case the link is only slow.
MIN_RESPONSE_TIMEOUT_S = 3.0
MAX_RESPONSE_TIMEOUT_S = 12.0
_RESPONSE_TIMEOUT_GROWTH = 1.3


class ReconnectPolicy:
    """What a camera has learned from its attempts to connect."""

    def __init__(self, now: float) -> None:
        self.response_timeout_s = MIN_RESPONSE_TIMEOUT_S  # for the server's side of the handshake
        self._backoff = Backoff(now=now)
        self._has_ever_connected = False
        self._did_attempt_deliver = False

    def handshake_answered(self) -> None:
        self.response_timeout_s = MIN_RESPONSE_TIMEOUT_S

    def handshake_timed_out(self) -> None:
        longer_s = _RESPONSE_TIMEOUT_GROWTH * self.response_timeout_s
        self.response_timeout_s = min(longer_s, MAX_RESPONSE_TIMEOUT_S)

    def connection_ended(self, frames_delivered: int) -> None:
        """Record that the present attempt got as far as a connection, which is now over."""
        self._has_ever_connected = True
        self._did_attempt_deliver = frames_delivered > 0

    def is_final(self, error: SidelightError) -> bool:
        """Say whether an error is a refusal, after which there is no point in trying again."""
        # Once the token has worked, a refusal that anyone could forge does not stop the camera.
        if isinstance(error, UnauthenticatedRefusalError) and self._has_ever_connected:
            return False
        return isinstance(error, RefusedError)

    def next_delay(self, error: SidelightError, now: float) -> float:
        """Return the seconds to wait after the present attempt, which ended with this error."""
        if self._did_attempt_deliver and not isinstance(error, ProtocolError):
            self._backoff = Backoff(now=now)
        self._did_attempt_deliver = False
        return self._backoff.next_wait(now)
