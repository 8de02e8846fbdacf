import numpy as np
import pytest

from sidelight import lar
from sidelight.errors import SidelightError
from sidelight.lar.layout import TEXTURE
from sidelight.lar.segmentation import segment
from tests.support.pictures import disc, noise, photo


@pytest.mark.parametrize("quality", [{}, {"bpp": 0.5}])
def test_a_point_selects_the_object_around_it(quality):
    pixels, in_disc = disc()
    selection = lar.select(lar.Decoder(lar.encode(pixels, **quality)), 120, 90)
    selected = np.zeros_like(in_disc)
    selected[selection.box.slices] = selection.mask
    assert (selected & in_disc).sum() / (selected | in_disc).sum() > 0.97


def test_regions_nest_as_they_get_coarser():
    decoder = lar.Decoder(lar.encode(photo(200, 136)))
    fine = segment(decoder, coarseness=2).labels.ravel().tolist()
    coarse = segment(decoder, coarseness=6).labels.ravel().tolist()
    overlaps = set(zip(fine, coarse, strict=True))
    assert len(overlaps) == len(set(fine))
    assert len(set(fine)) > 3 * len(set(coarse)) > 3


def test_the_last_texture_layer_is_not_read():
    data = lar.encode(disc()[0])
    whole = lar.Decoder(data)
    texture_start = whole.file.span(whole.layout.layer_substreams(0, TEXTURE)[0]).start
    cut = lar.Decoder(data[:texture_start])
    assert cut.file.length < len(data) / 3
    assert (segment(cut, 5).labels == segment(whole, 5).labels).all()


def test_a_large_picture_is_segmented_at_a_coarser_level():
    tripled = disc()[0].repeat(3, 0).repeat(3, 1)
    selection = lar.select(lar.Decoder(lar.encode(tripled)), 300, 300)
    assert selection.level == 1
    assert np.abs(np.subtract(selection.box, (153, 153, 297, 297))).max() <= 4


@pytest.mark.parametrize("shape", [(1, 1), (1, 9, 2), (5, 1, 4)])
def test_tiny_pictures_have_regions_too(shape):
    decoder = lar.Decoder(lar.encode(noise(shape, 16)))
    assert lar.select(decoder, 0, 0, coarseness=10).mask[0, 0]


def test_a_bad_point_or_coarseness_is_refused_with_the_cause():
    decoder = lar.Decoder(lar.encode(noise((8, 8))))
    with pytest.raises(SidelightError, match="outside the picture of 8x8"):
        lar.select(decoder, 8, 0)
    with pytest.raises(SidelightError, match="coarseness"):
        lar.select(decoder, 0, 0, coarseness=11)
