"""Key frames as LAR pictures, each on its own."""

import numpy as np
from numpy.typing import NDArray

from sidelight import lar
from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels.picture import BlockPicture
from sidelight.lar.encoder import LarOptions, encode_frame
from sidelight.media.frame import Frame
from sidelight.wz.bit_planes import step_of

_OPTIONS = LarOptions(tile=1024, threads=1)  # large tiles, as nobody asks for part of a key frame


class LarKeyEncoder:
    """A `KeyEncoder` with one QP for the whole picture."""

    predicts = False

    def encode(self, picture: BlockPicture, qps: NDArray[np.uint8], is_idr: bool) -> bytes:
        return encode_frame(Frame(*picture.planes, 0), _OPTIONS, step_of(int(qps.min())))


class LarKeyDecoder:
    """Decodes what `LarKeyEncoder` makes."""

    def __init__(self, grid: tuple[int, int]) -> None:
        rows, columns = grid
        self._width = 8 * columns
        self._height = 8 * rows

    def decode(self, data: bytes) -> BlockPicture:
        try:
            decoder = lar.Decoder(data, threads=1)
        except SidelightError as error:
            raise ProtocolError(f"a key frame does not decode: {error}") from error
        header = decoder.header
        has_size = header.width == self._width and header.height == self._height
        if not has_size or header.sample_format.channels != 3 or header.bits != 8:
            raise ProtocolError(f"a key frame is not one picture of {self._width}x{self._height}")
        decoded = decoder.decode(as_stored=True)
        if decoded.damage:
            raise ProtocolError("a key frame has damaged layers")
        # LAR stores chroma at full size.
        y, u, v = np.moveaxis(decoded.picture.pixels.view(np.uint8), 2, 0)
        return BlockPicture(y.copy(), u[::2, ::2].copy(), v[::2, ::2].copy())
