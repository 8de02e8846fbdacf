"""Key-frame codecs. The Wyner-Ziv layer knows them only through the two interfaces here."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import KeyCodec
from sidelight.kernels.picture import BlockPicture
from sidelight.key_frames import libav


class KeyEncoder(Protocol):
    @property
    def predicts(self) -> bool:
        """Whether a key frame that is not `fresh` leans on the one before."""

    def encode(self, picture: BlockPicture, qps: NDArray[np.uint8], is_idr: bool) -> bytes:
        """Code one picture at once, at each block's QP, or else all at the finest of them."""


class KeyDecoder(Protocol):
    def decode(self, data: bytes) -> BlockPicture:
        """Raises ProtocolError unless `data` is one picture of the stream's size."""


def create_key_encoder(
    codec: KeyCodec, grid: tuple[int, int], all_intra: bool = False, is_sliced: bool = False
) -> KeyEncoder:
    if codec is KeyCodec.LAR:
        from sidelight.key_frames import lar  # it brings in Pillow, which most cameras never need

        return lar.LarKeyEncoder()
    return (
        libav.JpegKeyEncoder(grid)
        if codec is KeyCodec.JPEG
        else libav.H264KeyEncoder(grid, all_intra, is_sliced)
    )


def create_key_decoder(codec: KeyCodec, grid: tuple[int, int]) -> KeyDecoder:
    if codec is KeyCodec.LAR:
        from sidelight.key_frames import lar

        return lar.LarKeyDecoder(grid)
    return libav.H264KeyDecoder(grid) if codec is KeyCodec.H264 else libav.JpegKeyDecoder(grid)
