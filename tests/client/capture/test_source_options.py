import pytest

from sidelight_client.capture import open_source
from tests.support.clock_cameras import network_camera


@pytest.mark.parametrize(
    ("path", "option", "hint"),
    [
        ("stamped", "rtsp_transprot", 'did you mean "rtsp_transport"?'),
        ("mjpeg", "useragent", 'did you mean "user_agent"?'),
        ("mjpeg", "framerate", "--fps"),
    ],
)
def test_an_option_that_the_source_does_not_know_is_named(caplog, path, option, hint):
    options = {option: "5", "analyzeduration": "1", "timeout": "5000000"}
    with network_camera(rate=50) as camera, open_source(camera.url(path), options):
        (warning,) = caplog.messages
    assert f'"{option}"' in warning
    assert hint in warning
