"""A camera's status, from the camera's throttle through the protocol to the server."""

from dataclasses import replace

from sidelight.protocol.parser import parse_uplink, serialize
from sidelight.protocol.recording import CameraStatus
from sidelight_client.session import StatusThrottle


def test_a_healthy_camera_sends_no_status_and_an_error_crosses_the_link_once():
    throttle = StatusThrottle()
    assert throttle.due(CameraStatus(), 0) is None

    failed = CameraStatus(has_video=False, error="é\n" * 100)
    received = parse_uplink(serialize(throttle.due(failed, 1)))
    assert received == replace(failed, error="é " * 66 + "é")  # shortened, and made printable

    counted = replace(failed, unreadable_frames=4)
    assert throttle.due(counted, 2) is None
    assert throttle.due(counted, 12) == replace(counted, error="")
