from sidelight.keys import Keyring, read_keys, write_keys
from sidelight.keys.hierarchy import KeyAddress
from sidelight.times import parse_time

MINUTE = parse_time("2030-11-04T12:40:00Z") // 60_000_000


def test_a_grant_is_for_one_person_and_outlives_a_rotation(command, tmp_path):
    root, ana, ben, grant = (tmp_path / name for name in ("root", "ana", "ben", "grant"))
    keyring = Keyring.new()
    old_root = keyring.keys[0].root
    write_keys(keyring, root)
    anas_public_key = command("key", "person", ana)[1].strip()
    command("key", "person", ben)
    assert command("key", "rotate", root)[0] == 0
    assert read_keys(root).for_sealing("porch").root != old_root

    place = "--camera", "porch", "--region", "window"
    span = "--start", "2030-11-04T12:40:30Z", "--end", "2030-11-04T14:41:01+02:00"
    status, _, _ = command(
        "key", "grant", root, "-o", grant, *place, *span, "--to", anas_public_key
    )
    assert status == 0
    keys = read_keys(grant, ana)
    opened_minutes = [
        minute
        for minute in range(MINUTE - 1, MINUTE + 3)
        if keys.leaf(KeyAddress(old_root, "porch", "window", minute), 0)
    ]
    assert opened_minutes == [MINUTE, MINUTE + 1]
    assert not any(key.secret.hex() in grant.read_text() for key in keys.keys)
    _, description, _ = command("key", "show", grant, ana)
    assert "window, level 0, 2030-11-04 12:40 to 2030-11-04 12:42" in description
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}

    output = tmp_path / "x"
    for arguments, cause in (
        (("show", grant, ben), "give that person's key"),
        (("new", root), "never overwritten"),
        (("grant", root, "-o", output, "--to", anas_public_key[:-1]), "mistyped"),
        (("grant", root, "-o", output, *span), "name its camera and region"),
        (("grant", grant, ana, "-o", output, "--camera", "shed"), "nothing of that"),
    ):
        status, _, error = command("key", *arguments)
        assert status == 1
        assert cause in error
