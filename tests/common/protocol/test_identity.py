import pytest

from sidelight.errors import SidelightError
from sidelight.protocol.identity import CameraToken

TOKEN = CameraToken(bytes(range(32)), bytes(range(32, 64)))


def test_a_token_is_read_despite_white_space_around_it():
    assert CameraToken.parse(f" {TOKEN.text}\r\n") == TOKEN


@pytest.mark.parametrize(
    "text", ["", "slp_abc", TOKEN.text[:-1], TOKEN.text.replace("AEC", "AED"), "slc_é"]
)
def test_a_mistyped_token_is_refused(text):
    with pytest.raises(SidelightError, match="the token is"):
        CameraToken.parse(text)
