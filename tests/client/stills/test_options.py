import pytest

from sidelight.errors import SidelightError
from sidelight_client import Stills


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"every": 0}, "over 0"),
        ({"store_size": 64}, "did you mean 64M"),
        ({"qp": 99}, "1 to 51"),
        ({"every": 5, "enabled": False}, "turned off"),
    ],
)
def test_a_bad_option_is_refused_with_its_cause(options, cause):
    with pytest.raises(SidelightError, match=cause):
        Stills(**options)
