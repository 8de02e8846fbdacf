import numpy as np
from PIL import Image

from tests.support.shapes import as_folder, room, swaying


def test_a_folder_is_encoded_and_decoded_in_every_mode(command, tmp_path):
    maps = [room(shift=shift) for shift in range(11)]
    source = as_folder(tmp_path / "in", maps)
    pictures = as_folder(tmp_path / "pictures", swaying(11))
    archive = tmp_path / "a.sld"
    modes = {
        "lossless": (),
        "rate": ("--bpp", 0.3),
        "synthesis": ("--pictures", pictures, "--parallax", 2e4),
    }
    for mode, flags in modes.items():
        assert command("depth", "encode", source, archive, *flags)[0] == 0
        assert command("depth", "decode", archive, tmp_path / mode)[0] == 0
    for number, depths in enumerate(maps):
        assert np.array_equal(Image.open(tmp_path / f"lossless/{number}.png"), depths)

    assert "`sidelight depth decode`" in command("mask", "decode", archive, tmp_path / "x")[2]
    Image.new("RGB", (160, 120)).save(source / "11.png")
    assert "11.png is not grey" in command("depth", "encode", source, archive)[2]
