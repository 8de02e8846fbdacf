"""Pillow opens and saves .lar files."""

import pytest
from PIL import Image

from sidelight import lar
from tests.support.pictures import PROFILE, noise, opened, photo, psnr, saved


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "I;16"])
def test_pillow_saves_and_opens_lar(tmp_path, mode):
    pixels = noise((9, 7), 16) if mode == "I;16" else photo()
    image = Image.fromarray(pixels).convert(mode)
    image.save(tmp_path / "a.lar", icc_profile=PROFILE)
    with Image.open(tmp_path / "a.lar") as reopened:
        assert reopened.format == "LAR"
        assert reopened.mode == mode
        assert reopened.info["icc_profile"] == PROFILE
        assert reopened.tobytes() == image.tobytes()


@pytest.mark.filterwarnings("error")
def test_pillow_passes_options_on_and_reads_only_coarse_layers_for_a_thumbnail():
    data = saved(photo(), "LAR", bpp=2)
    assert len(data) == pytest.approx(400 * 272 / 4, rel=0.03)
    first_half = data[: len(data) // 2]
    thumbnail = opened(first_half)
    thumbnail.thumbnail((50, 34))
    assert psnr(thumbnail, Image.fromarray(photo()).resize((50, 34))) > 35
    with pytest.warns(lar.DamageWarning):
        opened(first_half).load()
