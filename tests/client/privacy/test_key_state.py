from sidelight.keys import Keyring
from sidelight.protocol.parser import serialize
from sidelight.protocol.privacy import PrivacyPolicy
from sidelight_client import Privacy
from sidelight_client.privacy.key_state import POLICY_FILE, KeyState


def new_policy():
    return PrivacyPolicy(Keyring.new().for_sealing("yard"))


def test_the_servers_policy_survives_a_restart_unless_any_bit_of_it_is_damaged(tmp_path, caplog):
    policy = new_policy()
    state = KeyState(Privacy(), "yard", tmp_path)
    state.update_policy(serialize(policy))
    state.save(is_sealing=True)
    assert KeyState(Privacy(), "yard", tmp_path).key == policy.key

    stored = (tmp_path / "terms").read_bytes()
    for position in range(len(stored)):
        damaged = bytearray(stored)
        damaged[position] ^= 1
        (tmp_path / "terms").write_bytes(damaged)
        assert KeyState(Privacy(), "yard", tmp_path).key is None
    assert caplog.text.count("it is damaged") == len(stored)


def test_a_policy_is_saved_only_once_the_camera_has_sealed_something(tmp_path):
    state = KeyState(Privacy(), "yard", tmp_path)
    state.update_policy(serialize(new_policy()))
    state.save(is_sealing=False)
    assert not (tmp_path / POLICY_FILE).exists()

    state.save(is_sealing=True)
    later_policy = new_policy()
    state.update_policy(serialize(later_policy))
    state.save(is_sealing=False)
    assert KeyState(Privacy(), "yard", tmp_path).key == later_policy.key
