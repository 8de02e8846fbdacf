import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from PIL import Image

from sidelight.kernels import shapes
from sidelight.shape import DepthQuality, Synthesis, decode_depth, depth, encode_depth
from sidelight_server.decoder.multiview import depth_rendering
from tests.support.footage import texture
from tests.support.shapes import as_folder, room, swaying

ANY_MAP = arrays(np.uint16, array_shapes(min_dims=2, max_dims=2, max_side=20))


def noisy():
    grain = np.random.default_rng(0).integers(-6, 7, room().shape)
    return ((room() + grain) * (room() > 0)).astype(np.uint16)


def through(depths, luma=None, **quality):
    data = depth.encode(depths, DepthQuality(**quality), luma)
    back = depth.decode(data, depths.shape)
    assert ((back == 0) == (depths == 0)).all()
    return len(data), np.abs(back.astype(int) - depths)


@given(ANY_MAP, st.sampled_from([0, 1, 40, 65535]))
def test_no_sample_is_off_by_more_than_was_allowed(depths, max_error):
    assert through(depths, max_error=max_error)[1].max() <= max_error


@given(ANY_MAP)
def test_at_any_rate_no_reading_stays_exactly_that(depths):
    assert through(depths, bpp=0.5)[1].max() <= np.ptp(depths)


def test_values_that_a_sensor_skips_cost_nothing():
    levels = np.minimum(room() // 20, 255).astype(np.uint16)
    assert through(levels * 199)[0] < through(levels)[0] + 300


@pytest.mark.parametrize("bpp", [0.25, 1])
def test_a_rate_is_met_and_edges_stay_sharp(bpp):
    size, errors = through(noisy(), bpp=bpp)
    assert 0.85 * bpp < 8 * size / errors.size <= bpp
    assert errors.max() < 90


def test_the_wavelet_is_undone_and_leaves_flat_objects_no_detail():
    objects = swaying(1)[0].astype(np.uint16) + 1
    values = noisy().astype(np.int32)
    assert (
        shapes.transform(shapes.transform(values, objects, 6), objects, 6, True) == values
    ).all()
    flat = shapes.transform(1000 * objects.astype(np.int32), objects, 1)
    assert np.count_nonzero(flat[1::2]) + np.count_nonzero(flat[:, 1::2]) < 20


def test_depth_for_synthesis_is_smaller_and_renders_alike():
    luma, depths = texture(160, 120, 1, 12).astype(np.uint8), noisy()
    synthesis = Synthesis(parallax=20_000, tolerance=2)
    data = depth.encode(depths, DepthQuality(synthesis=synthesis), luma)
    back = depth.decode(data, depths.shape)
    assert len(data) < 0.5 * through(depths)[0]
    assert (np.abs(back.astype(int) - depths) <= synthesis.slack(depths, luma) + 0.01).all()

    def view(own):
        nearness = (own > 0) / np.maximum(own, 1).astype(np.float32)
        return depth_rendering.fill_disocclusions(
            depth_rendering.forward_warp(
                [luma], np.dstack([20_000 * nearness, 0 * nearness]), nearness
            )
        )[0]

    assert np.median(np.abs(view(back).astype(int) - view(depths))) <= 1


@given(st.integers(0, 10**6), st.binary(min_size=1, max_size=4), st.sampled_from([None, 2]))
def test_a_damaged_code_gives_a_map_or_an_error(at, junk, bpp):
    data = depth.encode(depths := noisy()[40:70, :40].copy(), DepthQuality(bpp=bpp))
    at %= min(len(data), 80)
    try:
        assert (
            depth.decode(data[:at] + junk + data[at + len(junk) :], depths.shape).shape
            == depths.shape
        )
    except ValueError as error:
        assert str(error)


def test_arrays_come_back_with_their_type():
    given = [room(), (room() // 20).astype(np.uint8)]
    encode_depth(given, file := io.BytesIO())
    back = [page.array for page in decode_depth(io.BytesIO(file.getvalue()))]
    assert [(own.dtype, own.tolist()) for own in back] == [
        (own.dtype, own.tolist()) for own in given
    ]


def test_the_command_goes_there_and_back(command, tmp_path):
    maps = [room(shift=n) for n in range(11)]
    folder, pictures = (
        as_folder(tmp_path / "in", maps),
        as_folder(tmp_path / "pictures", swaying(11)),
    )
    for number, flags in enumerate(
        ((), ("--bpp", 0.3), ("--pictures", pictures, "--parallax", 2e4))
    ):
        assert command("depth", "encode", folder, tmp_path / "a.sld", *flags)[0] == 0
        assert command("depth", "decode", tmp_path / "a.sld", tmp_path / str(number))[0] == 0
    assert all(
        (np.asarray(Image.open(tmp_path / f"0/{n}.png")) == own).all() for n, own in enumerate(maps)
    )
    assert (
        "`sidelight depth decode`"
        in command("mask", "decode", tmp_path / "a.sld", tmp_path / "x")[2]
    )
    Image.new("RGB", (160, 120)).save(folder / "11.png")
    assert "11.png is not grey" in command("depth", "encode", folder, tmp_path / "a.sld")[2]
