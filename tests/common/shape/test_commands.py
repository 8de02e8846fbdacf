"""What `sidelight mask` and `sidelight depth` do alike."""

import numpy as np
import pytest

from tests.support.pictures import saved
from tests.support.shapes import as_folder, swaying


@pytest.mark.parametrize("kind", ["mask", "depth"])
@pytest.mark.parametrize(
    ("name", "make_content", "cause"),
    [
        ("notes.txt", lambda: b"", "notes.txt is not a .png file"),
        ("9.png", lambda: b"\xff\xd8\xff", "9.png is not a PNG file"),
        ("9.png", lambda: saved(swaying(1)[0])[:80], "9.png is damaged"),
        ("9.png", lambda: saved(np.ones((4, 5), np.uint8)), "9.png is 5x4, and 0.png is 160x120"),
    ],
)
def test_a_wrong_file_is_named_and_nothing_is_written(
    command, tmp_path, kind, name, make_content, cause
):
    folder = as_folder(tmp_path / "in", swaying(2))
    (folder / name).write_bytes(make_content())
    status, _, errors = command(kind, "encode", folder, tmp_path / "out")
    assert status == 1
    assert cause in errors
    assert list(tmp_path.iterdir()) == [folder]
