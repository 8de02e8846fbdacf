import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels import shapes
from sidelight.shape import Page, decode_masks, encode_masks
from sidelight.shape.contours import ContourCoder
from sidelight_server.tools.fitting.chain_priors import cluster_contexts
from tests.support.shapes import as_folder, swaying


def coded(masks, **options):
    encode_masks(masks, file := io.BytesIO(), **options)
    back = [page.array for page in decode_masks(io.BytesIO(file.getvalue()))]
    assert [(own.dtype, own.tolist()) for own in back] == [(m.dtype, m.tolist()) for m in masks]
    return file.getvalue()


@pytest.mark.parametrize("effort", [0, 1, 2])
def test_objects_that_appear_split_touch_the_border_and_vanish_come_back(effort):
    masks = swaying(19)
    masks[2][:], masks[3][:], masks[5][:, 50:53], masks[6][::9, ::7] = 0, 255, 0, 3
    masks[9][:40, :], masks[10] = 2, np.roll(masks[10], 70, axis=1)
    coded(masks, effort=effort)


@given(
    arrays(
        np.uint16,
        array_shapes(min_dims=2, max_dims=2, max_side=12),
        elements=st.sampled_from([0, 1, 2, 65535]),
    )
)
def test_any_outline_paints_its_mask(labels):
    if outline := shapes.trace(labels, 0):
        data = shapes.encode_contours(outline, labels.shape, ContourCoder().setting)
        assert (
            shapes.decode_contours(data, labels.shape, ContourCoder().setting)[0] == labels
        ).all()
    coded([labels, labels[::-1].copy(), labels])


def test_noise_falls_back_to_a_raster_of_about_its_entropy():
    noise = np.random.default_rng(0).random((200, 200)) < 0.5
    assert 8 * len(coded([noise])) < 1.1 * noise.size


def test_rings_within_rings_take_bounded_work():
    y, x = np.indices((600, 600))
    rings = (np.maximum(abs(x - 300), abs(y - 300)) // 2 % 2).astype(np.uint16)
    assert shapes.trace(rings, 0) is None
    coded([rings])


def test_a_mask_that_stays_or_only_moves_costs_little():
    first = swaying(1, 200)[0]
    alone = len(coded([first]))
    assert len(coded([np.roll(first, n, axis=1) for n in range(17)])) - alone < 16 * alone / 5


@given(st.binary(max_size=60), st.booleans())
def test_any_bytes_give_a_mask_or_an_error(data, is_raster):
    ends = [shapes.trace(own.astype(np.uint16), 0) for own in swaying(2)]
    try:
        labels, _ = ContourCoder().decode(is_raster, data, (120, 160), *ends)
    except (ValueError, ProtocolError):
        return
    assert labels.shape == (120, 160)


def test_damage_anywhere_is_named_and_what_came_before_is_kept():
    masks = swaying(10, 80, 70)
    data = coded(masks)
    for at in range(len(data)):
        for bad in (data[:at], data[:at] + bytes([data[at] ^ 16]) + data[at + 1 :]):
            pages = []
            with pytest.raises(SidelightError, match=r"damaged after \d+ whole|not from"):
                pages.extend(decode_masks(io.BytesIO(bad)))
            assert all((page.array == mask).all() for page, mask in zip(pages, masks, strict=False))
    assert len(pages) == 10


def test_a_name_cannot_lead_out_of_the_folder():
    with pytest.raises(SidelightError, match="not a name"):
        encode_masks([Page.of(swaying(1)[0], "../a.png")], io.BytesIO())


def test_minima_gathers_contexts_that_say_the_same():
    counts = np.array([[90.0, 5, 5], [5, 90, 5], [44, 3, 3], [5, 5, 90], [1, 20, 1], [2, 2, 50]])
    classes = cluster_contexts(counts, 3).tolist()
    assert (len(set(classes)), classes[0], classes[1], classes[3]) == (
        3,
        classes[2],
        classes[4],
        classes[5],
    )


def test_every_kind_of_png_comes_back_under_its_name(command, tmp_path):
    mask, palette = swaying(1)[0], Image.fromarray(swaying(1)[0])
    palette.putpalette(bytes(range(24)))
    palette.info["transparency"] = 0
    colours = np.array([[n, 9 * n, 3, 255 - n] for n in range(8)], np.uint8)[mask]
    given = [mask > 0, mask, mask * np.uint16(999), palette, colours, colours[..., :3].copy()]
    names = ["f2.png", "f10.png", "f11.png", "f12.PNG", "größe.png", "z z.png"]
    folder = as_folder(tmp_path / "in", given, names)
    (folder / ".DS_Store").touch()
    assert command("mask", "encode", folder, tmp_path / "a.slm")[0] == 0
    with (tmp_path / "a.slm").open("rb") as file:
        assert [page.name for page in decode_masks(file)] == names
    for _ in range(2):
        assert command("mask", "decode", tmp_path / "a.slm", tmp_path / "out")[0] == 0
    for name in names:
        with Image.open(folder / name) as a, Image.open(tmp_path / "out" / name) as b:
            assert (a.mode, a.tobytes(), a.convert("RGBA").tobytes()) == (
                b.mode,
                b.tobytes(),
                b.convert("RGBA").tobytes(),
            )
    assert "f2.png exists already" in command("mask", "decode", tmp_path / "a.slm", folder)[2]


@pytest.mark.parametrize("kind", ["mask", "depth"])
@pytest.mark.parametrize(
    ("name", "content", "complaint"),
    [
        ("notes.txt", b"", "notes.txt is not a .png file"),
        ("9.png", b"\xff\xd8\xff", "9.png is not a PNG file"),
        ("9.png", slice(80), "9.png is damaged"),
        ("9.png", np.ones((4, 5), np.uint8), "9.png is 5x4, and 0.png is 160x120"),
    ],
)
def test_a_wrong_file_is_named_and_nothing_is_written(
    command, tmp_path, kind, name, content, complaint
):
    folder = as_folder(tmp_path / "in", swaying(2))
    if isinstance(content, np.ndarray):
        Image.fromarray(content).save(folder / name)
    else:
        (folder / name).write_bytes(
            content if isinstance(content, bytes) else (folder / "0.png").read_bytes()[content]
        )
    status, _, errors = command(kind, "encode", folder, tmp_path / "out")
    assert (status, complaint in errors, list(tmp_path.iterdir())) == (1, True, [folder])
