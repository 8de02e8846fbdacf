import pytest

from sidelight.errors import SidelightError
from sidelight.names import check_name


@pytest.mark.parametrize("name", ["", "..", "a/b", "a b", "-a", "a\n", "é", "a" * 65])
def test_a_name_that_could_escape_a_path_is_refused(name):
    with pytest.raises(SidelightError):
        check_name(name)
