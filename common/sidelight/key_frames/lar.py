"""Key frames as LAR pictures, each on its own."""

import numpy as np
from numpy.typing import NDArray

from sidelight import lar
from sidelight.errors import ProtocolError, SidelightError
from sidelight.kernels.picture import BlockPicture
from sidelight.lar.encoder import LarOptions, encode_frame
from sidelight.media.frame import Frame
from sidelight.wz.quantiser import step_of

_SETTINGS = LarOptions(tile=1024, threads=1)  # nobody asks for part of a key frame


class LarKeyEncoder:
    predicts = False

    def encode(self, picture: BlockPicture, qps: NDArray[np.uint8], is_idr: bool) -> bytes:
        return encode_frame(Frame(*picture.planes, 0), _SETTINGS, step_of(int(qps.min())))


class LarKeyDecoder:
    def __init__(self, grid: tuple[int, int]) -> None:
        self._size = 8 * grid[1], 8 * grid[0]

    def decode(self, data: bytes) -> BlockPicture:
        try:
            decoder = lar.Decoder(data, threads=1)
        except SidelightError as error:
            raise ProtocolError(f"a key frame does not decode: {error}") from error
        header = decoder.header
        if (header.width, header.height, header.form.channels, header.bits) != (*self._size, 3, 8):
            raise ProtocolError("a key frame is not one picture of {}x{}".format(*self._size))
        if (decoded := decoder.decode(as_stored=True)).damage:
            raise ProtocolError("a key frame has damaged layers")
        y, u, v = np.moveaxis(decoded.picture.pixels.view(np.uint8), 2, 0)
        return BlockPicture(y.copy(), u[::2, ::2].copy(), v[::2, ::2].copy())
