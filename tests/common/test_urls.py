from urllib.parse import quote

import pytest

from sidelight.errors import SidelightError
from sidelight.transport.address import ServerAddress
from sidelight.urls import redacted

PASSWORDS = ["p@ss", "a/b", "a:b", "wh?t", "no#1", "100%", "a b", "[x]", "é&=+", "a@b/c@d", "12/34"]


@pytest.mark.parametrize("password", PASSWORDS)
@pytest.mark.parametrize("encode", [str, lambda text: quote(text, safe="")])
def test_any_password_is_understood_and_always_redacted(password, encode):
    url = f"mqtt://me:{encode(password)}@broker.test:99/home"
    address = ServerAddress.parse(url, ("mqtt",))
    assert (address.user, address.password) == ("me", password)
    assert str(address) == "mqtt://broker.test:99/home"
    assert redacted(url) == "mqtt://***@broker.test:99/home"


def test_a_secret_in_the_query_is_hidden_too():
    assert redacted("http://cam/v?user=a&pwd=b1&res=2") == "http://cam/v?user=a&pwd=***&res=2"


@pytest.mark.parametrize(
    "url", ["me:secret@host", "ftp://me:secret@host", "ws://me:secret@", "ws://h:99999"]
)
def test_a_bad_url_is_refused_without_its_password(url):
    with pytest.raises(SidelightError, match="ws://") as refusal:
        ServerAddress.parse(url, ("ws",))
    assert "secret" not in str(refusal.value)
