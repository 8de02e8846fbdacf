import numpy as np
from PIL import Image

from sidelight.shape import decode_masks
from tests.support.shapes import as_folder, swaying


def test_every_kind_of_png_comes_back_under_its_name(command, tmp_path):
    mask = swaying(1)[0]
    with_palette = Image.fromarray(mask)
    with_palette.putpalette(bytes(range(24)))
    with_palette.info["transparency"] = 0
    rgba = np.array([[n, 9 * n, 3, 255 - n] for n in range(8)], np.uint8)[mask]
    images = {
        "f2.png": mask > 0,
        "f10.png": mask,
        "f11.png": mask * np.uint16(999),
        "f12.PNG": with_palette,
        "größe.png": rgba,
        "z z.png": rgba[..., :3].copy(),
    }
    source = as_folder(tmp_path / "in", images.values(), list(images))
    (source / ".DS_Store").touch()
    archive = tmp_path / "a.slm"
    output = tmp_path / "out"

    assert command("mask", "encode", source, archive)[0] == 0
    with archive.open("rb") as file:
        assert [page.name for page in decode_masks(file)] == list(images)
    for _ in range(2):  # the second time, the same files are there already
        assert command("mask", "decode", archive, output)[0] == 0
    for name in images:
        with Image.open(source / name) as original, Image.open(output / name) as decoded:
            assert decoded.mode == original.mode
            assert decoded.tobytes() == original.tobytes()
            assert decoded.convert("RGBA").tobytes() == original.convert("RGBA").tobytes()
    assert "f2.png exists already" in command("mask", "decode", archive, source)[2]
