import numpy as np
import pytest

from sidelight import key_frames
from sidelight.coding import KeyCodec
from sidelight.errors import ProtocolError
from sidelight.kernels.picture import BlockPicture
from tests.support.footage import frames_of, texture

GRID = 16, 24


def picture(seed):
    return BlockPicture.of(frames_of([texture(192, 128, seed)])[0])


def squared_error(a, b):
    return (a.planes[0].astype(float) - b.planes[0]) ** 2


@pytest.mark.parametrize("codec", KeyCodec)
def test_an_open_encoder_follows_each_new_qp(codec):
    encoder, decoder, errors = (
        key_frames.create_key_encoder(codec, GRID),
        key_frames.create_key_decoder(codec, GRID),
        [],
    )
    for seed, qp in enumerate((30, 18, 42)):
        data = encoder.encode(picture(seed), np.full(GRID, qp, np.uint8), is_idr=not seed)
        errors.append(squared_error(picture(seed), decoder.decode(data)).mean())
    assert 2 * errors[1] < errors[0] < errors[2] / 2


def test_h264_follows_the_qp_of_each_region():
    encoder, decoder = (
        key_frames.create_key_encoder(KeyCodec.H264, GRID),
        key_frames.create_key_decoder(KeyCodec.H264, GRID),
    )
    for seed, (rows, columns) in enumerate(
        [(slice(2, 8), slice(4, 12)), (slice(10, 16), slice(16, 24))]
    ):
        qps = np.full(GRID, 18, np.uint8)
        qps[rows, columns] = 40
        error = squared_error(
            picture(seed), decoder.decode(encoder.encode(picture(seed), qps, not seed))
        )
        coarse = np.kron(qps == 40, np.ones((8, 8), bool))
        assert error[coarse].mean() > 10 * error[~coarse].mean()


@pytest.mark.parametrize("codec", KeyCodec)
def test_a_key_of_another_size_or_of_nonsense_is_refused(codec):
    data = key_frames.create_key_encoder(codec, GRID).encode(
        picture(0), np.full(GRID, 30, np.uint8), is_idr=True
    )
    for bad in (data, b"nonsense"):
        with pytest.raises(ProtocolError, match="key frame"):
            key_frames.create_key_decoder(codec, (2, 2)).decode(bad)
