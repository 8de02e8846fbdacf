import pytest

from sidelight.errors import SidelightError
from sidelight.keys import Keyring, read_keys, write_keys
from sidelight.keys.hierarchy import PrivacyKey

KEYRING = Keyring((PrivacyKey.new_root(bytes(range(32))),))


@pytest.fixture
def path(tmp_path):
    write_keys(KEYRING, tmp_path / "a.key")
    return tmp_path / "a.key"


def test_a_key_file_survives_being_saved_on_windows(path):
    path.write_text(path.read_text(), encoding="utf-16", newline="\r\n")
    assert read_keys(path) == KEYRING


@pytest.mark.parametrize(
    "damage",
    [
        pytest.param(lambda text: text[:-9], id="cut short"),
        pytest.param(lambda text: text.replace("0001", "0002"), id="a digit of the secret"),
        pytest.param(lambda text: "[]", id="other JSON"),
        pytest.param(lambda text: '{"sidelight_keys": 1}', id="no keys"),
    ],
)
def test_a_damaged_key_file_is_refused_by_name(path, damage):
    path.write_text(damage(path.read_text()))
    with pytest.raises(SidelightError, match=r"a\.key: it is not a key file"):
        read_keys(path)
