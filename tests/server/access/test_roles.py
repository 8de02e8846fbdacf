from datetime import datetime

import pytest

from sidelight.errors import SidelightError
from sidelight_server import config
from sidelight_server.auth.rights import Permission, WeeklyHours
from sidelight_server.auth.roles import RoleDefinition, RoleStore
from sidelight_server.auth.sign_ins import SignInThrottle, client_address


def us(text):
    return round(datetime.fromisoformat(text).timestamp()) * 10**6


def roles_of(tmp_path, text):
    (path := tmp_path / "server.toml").write_text(text)
    return RoleStore(tmp_path, config.load(path).roles)


def test_a_role_has_what_it_does_not_set_from_its_ancestors(tmp_path):
    roles = roles_of(
        tmp_path, '[roles.guard]\ninherits = "operator"\nresolution = 640\nregions = ["gate*"]'
    )
    roles.put("chief", RoleDefinition(inherits="guard", resolution=0, export=False))
    roles.put("viewer", RoleDefinition(history="2h"))
    chief = roles.rights("chief")
    assert (
        chief.view_limits.resolution,
        chief.view_limits.may_unmask("gate-2"),
        chief.history_us,
    ) == (
        0,
        True,
        7200e6,
    )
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
        roles_of(tmp_path, text)


def test_hours_run_over_midnight_and_the_week_and_follow_summer_time():
    hours = WeeklyHours.parse(["Sat - Sun 22:00-6:00"], "Europe/Paris")
    spans = hours.spans_within(us("2031-03-28T00:00Z"), us("2031-04-02T00:00Z"))
    edges = "03-29T21:00", "03-30T04:00", "03-30T20:00", "03-31T04:00"
    assert [edge for span in spans for edge in span] == [us(f"2031-{own}Z") for own in edges]


def test_only_different_wrong_tokens_bar_an_address_and_not_for_long():
    throttle = SignInThrottle()
    for number in range(20):
        throttle.record_failure("192.0.2.1", "revoked", number)
        throttle.record_failure(f"2001:db8::{number + 1}", str(number), number)
    waits = [
        throttle.wait_s(*own)
        for own in (("192.0.2.1", 20), ("2001:db8::ff", 20), ("2001:db8::ff", 61))
    ]
    assert waits == [0, 40, 0]
    chain = "203.0.113.9, 192.0.2.7"
    assert [client_address("10.0.0.2", chain, own) for own in ((), ["10.0.0.0/8"])] == [
        "10.0.0.2",
        "192.0.2.7",
    ]
