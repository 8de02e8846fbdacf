import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.images.picture import Picture
from sidelight.images.reading import read_picture
from sidelight.images.writing import write_picture
from tests.support.pictures import PROFILE, noise


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("bits", [8, 16])
def test_png_keeps_every_pixel_and_the_profile(tmp_path, channels, bits):
    picture = Picture(noise((7, 5, channels), bits), PROFILE)
    write_picture(picture, tmp_path / "a.PNG")
    read_back = read_picture(tmp_path / "a.PNG")
    assert np.array_equal(read_back.pixels, picture.pixels)
    assert read_back.icc_profile == PROFILE


@pytest.mark.parametrize(
    ("name", "channels", "bits", "cause"),
    [("a.jpg", 4, 8, "transparency"), ("a.webp", 3, 16, "16 bits"), ("a.xyz", 3, 8, "must end in")],
)
def test_a_format_that_would_lose_something_is_refused(tmp_path, name, channels, bits, cause):
    with pytest.raises(SidelightError, match=cause):
        write_picture(Picture(noise((4, 4, channels), bits)), tmp_path / name)
    assert not list(tmp_path.iterdir())
