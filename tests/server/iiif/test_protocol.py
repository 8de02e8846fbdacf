import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.rect import Rect
from sidelight_server.iiif.protocol import ParameterError, image_information, parse_image_request

BOUNDS = Rect(0, 0, 300, 200)
MAX_AREA = 10**6


def parse(region="full", size="max", rotation="0", file_name="default.jpg", bounds=BOUNDS):
    return parse_image_request(region, size, rotation, file_name, bounds, MAX_AREA)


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
    assert parse(*path.split("/")).canonical == f"{canonical}/default.jpg"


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
)
def test_a_bad_parameter_is_named(parameter, values):
    part = "file_name" if parameter in ("quality", "format") else parameter
    for value in values:
        with pytest.raises(ParameterError, match=f"^{parameter} ") as caught:
            parse(**{part: value})
        assert caught.value.parameter == parameter


@given(st.integers(1, 10**6), st.integers(1, 3000), st.sampled_from(["max", "^!999999,999999"]))
def test_the_largest_size_is_within_the_limits_and_near_them(width, height, size):
    found = parse(size=size, file_name="default.png", bounds=Rect(0, 0, width, height)).size
    area = found[0] * found[1]
    assert area <= MAX_AREA
    assert max(found) <= 65_500
    assert found == (width, height) or max(found) > 60_000 or area > 0.9 * MAX_AREA


def test_the_information_offers_nothing_finer_than_the_finest_level():
    information = image_information("url", Rect(0, 0, 1024, 512), MAX_AREA, finest_level=1)
    assert [size["width"] for size in information["sizes"]] == [32, 64, 128, 256, 512]
    assert information["tiles"][0]["scaleFactors"] == [2, 4]
