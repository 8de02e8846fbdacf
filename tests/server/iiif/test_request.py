import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.rect import Rect
from sidelight_server.iiif.protocol import ParameterError, parse_image_request
from sidelight_server.iiif.render import level_for

WHOLE = Rect(0, 0, 300, 200)


def parsed(path, whole=WHOLE, max_area=10**6):
    return parse_image_request(*path.split("/"), whole, max_area)


@pytest.mark.parametrize(
    ("path", "canonical"),
    [
        ("0,0,300,200/300,/360", "full/max/0"),
        ("square/pct:50/!90.0", "50,0,200,200/100,100/!90"),
        ("125,15,200,200/max/22.50", "125,15,175,185/max/22.5"),
        ("pct:41.6,7.5,40,70/,70/0", "125,15,120,140/60,70/0"),
        ("full/!225,100/0", "full/150,100/0"),
        ("full/^!360,360/0", "full/^360,240/0"),
        ("full/^pct:120/0", "full/^360,240/0"),
        ("full/225,100/0", "full/225,100/0"),
        ("0,0,300,1/10,/0", "0,0,300,1/10,1/0"),
    ],
)
def test_requests_mean_what_the_specification_says(path, canonical):
    assert parsed(f"{path}/default.jpg").canonical == f"{canonical}/default.jpg"


@pytest.mark.parametrize(
    ("parameter", "values"),
    [
        ("region", ["300,0,5,5", "0,0,0,5", "-1,0,5,5", "1,2,3", "1.5,0,5,5", "pct:0,0,0.01,5"]),
        ("region", ["pct:nan,0,1,1", "\u0663,0,5,5", "9" * 5000]),
        ("size", ["full", "301,", ",201", "0,", "0,0", ",", "pct:100.01", "pct:0.01", "!0,9"]),
        ("size", ["!900,900", "^2000,2000", "^99999,1", "1e2,", "max\n"]),
        ("rotation", ["361", "-90", "!!0", "inf", "1e1"]),
        ("quality", ["grey.jpg", ".jpg"]),
        ("format", ["default", "default.jp2", "default.jpg.png"]),
    ],
)  # fmt: skip
def test_a_bad_parameter_is_named(parameter, values):
    for value in values:
        parts = ["full", "max", "0", "default.jpg"]
        parts[{"region": 0, "size": 1, "rotation": 2}.get(parameter, 3)] = value
        with pytest.raises(ParameterError, match=f"^{parameter} ") as caught:
            parse_image_request(*parts, WHOLE, 10**6)
        assert caught.value.parameter == parameter


@given(st.integers(1, 10**6), st.integers(1, 3000), st.sampled_from(["max", "^!999999,999999"]))
def test_the_largest_size_is_within_the_limits_and_near_them(width, height, size):
    found = parsed(f"full/{size}/0/default.png", Rect(0, 0, width, height)).size
    assert found[0] * found[1] <= 10**6
    assert max(found) <= 65_500
    assert found == (width, height) or max(found) > 60_000 or found[0] * found[1] > 0.9 * 10**6


def test_the_level_is_the_coarsest_that_has_the_pixels():
    def level(path, side=1001):
        return level_for(parsed(f"{path}/0/default.jpg", Rect(0, 0, side, side)), 15, 10**6)

    assert [level(f"full/{w},") for w in (502, 501, 251, 250, 2)] == [0, 1, 2, 2, 9]
    assert level("full/30000,2", 30_000) == 4
