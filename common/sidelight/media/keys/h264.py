"""Key frames as an H.264 stream: x264's `veryfast`, a chain of P frames with no delay."""

import numpy as np
from av.video.frame import PictureType
from numpy.typing import NDArray

from sidelight.kernels.picture import Picture
from sidelight.media.keys.libav import TIME_BASE, PictureDecoder, open_encoder
from sidelight.media.keys.regions import MarkedFrame

# An open x264 ignores a new QP. So it runs at a constant rate factor that comes to exactly this
# QP (qcomp=1), and each frame carries the differences as regions of interest, which x264 heeds
# only with adaptive quantisation on, however faint.
_BASE_QP = 26
_PARAMETERS = (
    f"crf={_BASE_QP}:qcomp=1:ipratio=1:aq-mode=1:aq-strength=0.001:scenecut=0:keyint=infinite"
)
# An older key holds the background that something has since uncovered, which saves 4% of the bits.
# It takes six bytes a pixel, so large pictures go without, and also search less finely.
_SMALL = "me=dia:partitions=i8x8,i4x4:ref=2"
_LARGE = "me=dia:partitions=i8x8,i4x4:ref=1:subme=1"
_LARGE_BLOCKS = 1280 * 720 // 64
_START = b"\0\0\1"
_SEI, _SPS, _PPS = 6, 7, 8


class Encoder:
    def __init__(self, grid: tuple[int, int], all_intra: bool) -> None:
        # The papers code their intra keys with every tool that H.264 has.
        self.predicts, preset = not all_intra, "veryslow" if all_intra else "veryfast"
        options = {"preset": preset, "tune": "psnr,zerolatency", "forced-idr": "1"}
        search = _LARGE if grid[0] * grid[1] > _LARGE_BLOCKS else _SMALL
        options["x264-params"] = _PARAMETERS if all_intra else f"{_PARAMETERS}:{search}"
        self._context = open_encoder("libx264", grid, options)
        self._marked = MarkedFrame(8 * grid[1], 8 * grid[0])
        self._count = 0

    def encode(self, picture: Picture, qps: NDArray[np.uint8], fresh: bool) -> bytes:
        frame = self._marked.filled(picture, _by_macroblock(qps).astype(np.int32) - _BASE_QP)
        frame.pts, frame.time_base = self._count, TIME_BASE
        frame.pict_type = PictureType.I if fresh else PictureType.NONE
        (packet,) = self._context.encode(frame)
        # x264's SEI only lists its settings, and the parameter sets never change.
        unwanted = (_SEI, _SPS, _PPS) if self._count else (_SEI,)
        self._count += 1
        units = (unit.rstrip(b"\0") for unit in bytes(packet).split(_START)[1:])
        return _START.join(unit for unit in units if unit[0] & 31 not in unwanted)


class Decoder(PictureDecoder):
    def __init__(self, grid: tuple[int, int]) -> None:
        super().__init__("h264", grid)

    def decode(self, data: bytes) -> Picture:
        return super().decode(_START + data)


def _by_macroblock(qps: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """The second coarsest of each four blocks."""
    if qps.shape[0] % 2 or qps.shape[1] % 2:
        qps = np.pad(qps, [(0, side % 2) for side in qps.shape], "edge")
    high, low = np.maximum(qps[::2], qps[1::2]), np.minimum(qps[::2], qps[1::2])
    rivals = np.minimum(high[:, ::2], high[:, 1::2]), np.maximum(low[:, ::2], low[:, 1::2])
    return np.maximum(*rivals)
