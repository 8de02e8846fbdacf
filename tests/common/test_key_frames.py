import numpy as np
import pytest

from sidelight.coding import KeyCodec
from sidelight.errors import ProtocolError
from sidelight.kernels.picture import BlockPicture
from sidelight.key_frames import create_key_decoder, create_key_encoder
from tests.support.footage import frames_of, texture

GRID = 16, 24


def textured_picture(seed):
    return BlockPicture.of(frames_of([texture(192, 128, seed)])[0])


def squared_luma_errors(original, decoded):
    return (original.planes[0].astype(float) - decoded.planes[0]) ** 2


@pytest.mark.parametrize("codec", KeyCodec)
def test_an_open_encoder_follows_each_new_qp(codec):
    encoder = create_key_encoder(codec, GRID)
    decoder = create_key_decoder(codec, GRID)
    errors = {}
    for index, qp in enumerate((30, 18, 42)):
        picture = textured_picture(index)
        data = encoder.encode(picture, np.full(GRID, qp, np.uint8), is_idr=index == 0)
        errors[qp] = squared_luma_errors(picture, decoder.decode(data)).mean()
    assert 2 * errors[18] < errors[30] < errors[42] / 2


def test_h264_follows_the_qp_of_each_area():
    encoder = create_key_encoder(KeyCodec.H264, GRID)
    decoder = create_key_decoder(KeyCodec.H264, GRID)
    for index, coarse_area in enumerate([np.s_[2:8, 4:12], np.s_[10:16, 16:24]]):
        picture = textured_picture(index)
        qps = np.full(GRID, 18, np.uint8)
        qps[coarse_area] = 40
        decoded = decoder.decode(encoder.encode(picture, qps, is_idr=index == 0))
        errors = squared_luma_errors(picture, decoded)
        is_coarse = np.kron(qps == 40, np.ones((8, 8), bool))
        assert errors[is_coarse].mean() > 10 * errors[~is_coarse].mean()


@pytest.mark.parametrize("codec", KeyCodec)
def test_a_key_frame_of_another_size_or_of_nonsense_is_refused(codec):
    qps = np.full(GRID, 30, np.uint8)
    too_large = create_key_encoder(codec, GRID).encode(textured_picture(0), qps, is_idr=True)
    for data in (too_large, b"nonsense"):
        with pytest.raises(ProtocolError, match="key frame"):
            create_key_decoder(codec, (2, 2)).decode(data)
