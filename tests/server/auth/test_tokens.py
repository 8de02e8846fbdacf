from concurrent.futures import ThreadPoolExecutor

import pytest

from sidelight.errors import SidelightError
from sidelight.protocol.identity import CameraToken
from sidelight_server.auth.tokens import BuiltInRole, TokenStore


def test_the_files_hold_no_token_and_only_their_owner_can_read_them(tmp_path):
    tokens = TokenStore(tmp_path)
    camera_token = tokens.add("porch", BuiltInRole.CAMERA)
    person_token = tokens.add("ana", BuiltInRole.ADMIN)
    secret = CameraToken.parse(camera_token).secret

    stored = b"".join(path.read_bytes() for path in tmp_path.iterdir())
    assert secret not in stored
    assert secret.hex().encode() not in stored
    assert camera_token[4:40].encode() not in stored
    assert person_token[4:].encode() not in stored
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}


def test_tokens_added_at_the_same_time_are_all_kept(tmp_path):
    def add_token(number):
        return TokenStore(tmp_path).add(f"person{number}", BuiltInRole.VIEWER)

    with ThreadPoolExecutor(8) as pool:
        added = list(pool.map(add_token, range(16)))
    assert all(map(TokenStore(tmp_path).find_person, added))


def test_damaged_files_are_named_and_never_overwritten(tmp_path):
    TokenStore(tmp_path).add("porch", BuiltInRole.CAMERA)
    (tmp_path / "server.key").rename(tmp_path / "backup")
    with pytest.raises(SidelightError, match=r"server\.key is missing"):
        TokenStore(tmp_path)

    (tmp_path / "backup").rename(tmp_path / "server.key")
    (tmp_path / "tokens.json").write_text("{")
    with pytest.raises(SidelightError, match=r"tokens\.json is damaged"):
        TokenStore(tmp_path).add("ana", BuiltInRole.ADMIN)
    assert (tmp_path / "tokens.json").read_text() == "{"
