import numpy as np
import pytest

from sidelight import lar
from sidelight.media.frame import from_array
from sidelight_client import Stills
from sidelight_client.privacy.masker import MaskedFrame
from sidelight_client.stills.coding import code_still
from tests.support.footage import read, write_video
from tests.support.pictures import photo, psnr


def still_of(frame, **options):
    return code_still(MaskedFrame.unmasked(frame), Stills(**options), key=None, taken=0)


@pytest.mark.parametrize("layout", ["rgb", "bgrx", "gray"])
def test_a_still_has_the_exact_pixels_of_the_array(layout):
    arrays = {
        "rgb": photo(),
        "bgrx": np.dstack([photo()[..., ::-1], photo()[..., 0]]),
        "gray": photo()[..., 1],
    }
    expected = arrays["gray" if layout == "gray" else "rgb"]
    still = still_of(from_array(arrays[layout], layout, 0))
    assert np.array_equal(lar.decode(still.data).pixels, expected)
    assert still.coarse_size < 0.06 * len(still.data)
    for level in (3, 2):
        assert lar.Decoder(still.data[: still.coarse_size]).decode(level).whole_from == 3


@pytest.mark.parametrize(
    ("codec", "pix_fmt", "bits"),
    [("ffv1", "yuv420p", 8), ("ffv1", "yuv444p10le", 16), ("mjpeg", "yuvj422p", 8)],
)
@pytest.mark.parametrize("qp", [None, 12])
def test_a_still_of_a_video_has_its_colours_and_its_depth(tmp_path, codec, pix_fmt, bits, qp):
    path = write_video(tmp_path / "a.mkv", [photo().copy()], codec, pix_fmt, qmax="2")
    picture = lar.decode(still_of(read(path)[0], qp=qp).data)
    assert picture.bits == bits
    assert psnr(picture.with_bits(8).pixels, photo()) > 37
