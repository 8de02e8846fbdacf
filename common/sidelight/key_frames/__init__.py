"""The codecs for key frames. Wyner-Ziv coding knows them only through the two interfaces here.

`libav` has H.264 and JPEG, and `lar` has LAR. `nal_units` takes an H.264 key frame apart.
"""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import KeyCodec
from sidelight.kernels.picture import BlockPicture
from sidelight.key_frames.libav import (
    H264KeyDecoder,
    H264KeyEncoder,
    JpegKeyDecoder,
    JpegKeyEncoder,
)


class KeyEncoder(Protocol):
    """Codes the key frames of one stream, with no delay."""

    @property
    def predicts(self) -> bool:
        """Whether a key frame is predicted from the one before, unless it is an IDR frame."""

    def encode(self, picture: BlockPicture, qps: NDArray[np.uint8], is_idr: bool) -> bytes:
        """Code a picture at each block's QP or, if the codec has only one, at the finest."""


class KeyDecoder(Protocol):
    """Decodes the key frames of one stream, in order."""

    def decode(self, data: bytes) -> BlockPicture:
        """Return the picture. Raises ProtocolError unless `data` is one, of the stream's size."""


def create_key_encoder(
    codec: KeyCodec, grid: tuple[int, int], all_intra: bool = False, is_sliced: bool = False
) -> KeyEncoder:
    """Return an encoder for pictures with this grid of blocks. The options only affect H.264."""
    match codec:
        case KeyCodec.H264:
            return H264KeyEncoder(grid, all_intra, is_sliced)
        case KeyCodec.JPEG:
            return JpegKeyEncoder(grid)
        case KeyCodec.LAR:
            # This imports Pillow, which most cameras never need.
            from sidelight.key_frames.lar import LarKeyEncoder

            return LarKeyEncoder()


def create_key_decoder(codec: KeyCodec, grid: tuple[int, int]) -> KeyDecoder:
    """Return a decoder for pictures with this grid of blocks."""
    match codec:
        case KeyCodec.H264:
            return H264KeyDecoder(grid)
        case KeyCodec.JPEG:
            return JpegKeyDecoder(grid)
        case KeyCodec.LAR:
            from sidelight.key_frames.lar import LarKeyDecoder

            return LarKeyDecoder(grid)
