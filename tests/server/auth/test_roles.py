import pytest

from sidelight.errors import SidelightError
from sidelight_server import config
from sidelight_server.auth.rights import Permission
from sidelight_server.auth.roles import RoleDefinition, RoleStore


def roles_from_config(folder, text):
    path = folder / "server.toml"
    path.write_text(text)
    return RoleStore(folder, config.load(path).roles)


def test_a_role_inherits_what_it_does_not_set(tmp_path):
    roles = roles_from_config(
        tmp_path, '[roles.guard]\ninherits = "operator"\nresolution = 640\nregions = ["gate*"]'
    )
    roles.put("chief", RoleDefinition(inherits="guard", resolution=0, export=False))
    roles.put("viewer", RoleDefinition(history="2h"))
    chief = roles.rights("chief")
    assert chief.view_limits.resolution == 0
    assert chief.view_limits.may_unmask("gate-2")
    assert chief.history_us == 7200e6
    assert chief.permissions == {Permission.BOOST, Permission.TAKE_STILLS, Permission.UPLOAD}
    assert roles.rights("admin").history_us is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[roles.a]\nresolutoin = 1", 'did you mean "resolution"'),
        ('[roles.a]\ninherits = "b"\n[roles.b]\ninherits = "a"', "circle: a, b, a"),
        ('[roles.a]\ninherits = "b"', 'no role "b", which "a" inherits'),
        ('[roles.a]\nhours = ["9-17"]', "is not hours"),
        ('[roles.a]\ntimezone = "../x"', "not a time zone"),
        ('[roles.a]\nhistory = "7"', "12h or 7d"),
        ('[roles.a]\ncameras = "porch"', "array"),
        ("[roles.admin]\nexport = false", "cannot be changed"),
    ],
)
def test_a_mistake_in_a_role_is_named(tmp_path, text, cause):
    with pytest.raises(SidelightError, match=cause):
        roles_from_config(tmp_path, text)
