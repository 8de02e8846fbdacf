import numpy as np
import pytest

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.segmentation import segment
from tests.support.pictures import disc, noise, photo


@pytest.mark.parametrize("quality", [{}, {"bpp": 0.5}])
def test_a_point_selects_the_object_around_it(quality):
    pixels, inside = disc()
    found = lar.select(lar.Decoder(lar.encode(pixels, **quality)), 120, 90)
    chosen = np.zeros_like(inside)
    chosen[found.box.slices] = found.mask
    assert (chosen & inside).sum() / (chosen | inside).sum() > 0.97


def test_regions_nest_as_they_get_coarser():
    decoder = lar.Decoder(lar.encode(photo(200, 136)))
    fine, coarse = (segment(decoder, coarseness)[1].ravel().tolist() for coarseness in (2, 6))
    assert len(set(zip(fine, coarse, strict=True))) == len(set(fine)) > 3 * len(set(coarse)) > 3


def test_the_last_texture_layer_is_not_read():
    data = lar.encode(disc()[0])
    decoder = lar.Decoder(data)
    cut = lar.Decoder(data[: decoder.file.span(decoder.layout.layer_substreams(0, 1)[0]).start])
    assert cut.file.length < len(data) / 3
    assert (segment(cut, 5)[1] == segment(decoder, 5)[1]).all()


def test_a_large_picture_is_worked_on_at_a_coarser_level():
    found = lar.select(lar.Decoder(lar.encode(disc()[0].repeat(3, 0).repeat(3, 1))), 300, 300)
    assert found.level == 1
    assert np.abs(np.subtract(found.box, (153, 153, 297, 297))).max() <= 4


@pytest.mark.parametrize("shape", [(1, 1), (1, 9, 2), (5, 1, 4)])
def test_tiny_pictures_have_regions_too(shape):
    assert lar.select(lar.Decoder(lar.encode(noise(shape, 16))), 0, 0, 10).mask[0, 0]


def test_a_bad_point_or_coarseness_is_named():
    decoder = lar.Decoder(lar.encode(noise((8, 8))))
    for arguments, cause in (((8, 0), "outside the picture of 8x8"), ((0, 0, 11), "coarseness")):
        with pytest.raises(SidelightError, match=cause):
            lar.select(decoder, *arguments)
