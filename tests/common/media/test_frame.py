import cv2
import numpy as np
import pytest

from sidelight.errors import SidelightError
from sidelight.media.frame import from_array

RGB = np.full((16, 32, 3), (200, 30, 60), np.uint8)
YUV = 88, 116, 200  # BT.601, limited range
I420 = cv2.cvtColor(RGB, cv2.COLOR_RGB2YUV_I420)
ARRAYS = {
    "rgb": RGB,
    "bgr": RGB[..., ::-1],
    "rgbx": np.dstack([RGB, RGB[..., 0]]),
    "bgrx": np.dstack([RGB[..., ::-1], RGB[..., 0]]),
    "i420": I420,
    "nv12": np.vstack([I420[:16], I420[16:].reshape(2, -1).T.reshape(8, 32)]),
}


@pytest.mark.parametrize("layout", ARRAYS)
def test_every_layout_gives_the_same_colour_in_a_copy(layout):
    frame = from_array(ARRAYS[layout], layout, 0)
    assert [plane.mean() for plane in frame.planes] == pytest.approx(YUV, abs=1.01)
    assert not np.shares_memory(frame.y, ARRAYS[layout])


def test_grey_is_brought_to_limited_range():
    stripes = np.array([[0] * 9, [255] * 9, [0] * 9], np.uint8)
    frame = from_array(stripes, "gray", 0)
    assert frame.y[:, 0].tolist() == [16, 235, 16]
    assert frame.u.mean() == 128


@pytest.mark.parametrize(
    ("array", "layout", "cause"),
    [
        (RGB / 255, "rgb", "uint8, not float64"),
        (None, "bgr", "not NoneType"),
        (RGB, "gray", "shape"),
        (RGB[:0], "rgb", "outside the limit"),
        (RGB, "yuyv", "not one of"),
        (I420[:-1], "i420", "both even"),
    ],
)
def test_a_wrong_array_is_refused_with_its_cause(array, layout, cause):
    with pytest.raises(SidelightError, match=cause):
        from_array(array, layout, 0)
