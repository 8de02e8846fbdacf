"""Key frames as an H.264 stream: x264's `veryfast`, a chain of P frames with no delay."""

import av
from av.filter import Graph
from av.video.frame import PictureType

from sidelight.kernels.picture import Picture
from sidelight.media.convert import to_av
from sidelight.media.keys.libav import TIME_BASE, PictureDecoder, open_encoder

# An open x264 ignores a new QP. So it runs at a constant rate factor that comes to exactly this
# QP (qcomp=1), and each frame carries the difference as a region of interest, which x264 heeds
# only with adaptive quantisation on, however faint.
_BASE_QP = 26
_PARAMETERS = (
    f"crf={_BASE_QP}:qcomp=1:ipratio=1:aq-mode=1:aq-strength=0.001:scenecut=0:keyint=infinite"
)
_START = b"\0\0\1"
_SEI, _SPS, _PPS = 6, 7, 8


class Encoder:
    predicts = True

    def __init__(self, grid: tuple[int, int]) -> None:
        options = {"preset": "veryfast", "tune": "psnr,zerolatency", "forced-idr": "1"}
        self._context = open_encoder("libx264", grid, options | {"x264-params": _PARAMETERS})
        self._markers: dict[int, Graph] = {}
        self._count = 0

    def encode(self, picture: Picture, qp: int, fresh: bool, moving) -> bytes:
        frame = self._marked(to_av(picture.planes), qp, moving)
        frame.pts, frame.time_base = self._count, TIME_BASE
        frame.pict_type = PictureType.I if fresh else PictureType.NONE
        (packet,) = self._context.encode(frame)
        # x264's SEI only lists its settings, and the parameter sets never change.
        unwanted = (_SEI, _SPS, _PPS) if self._count else (_SEI,)
        self._count += 1
        units = (unit.rstrip(b"\0") for unit in bytes(packet).split(_START)[1:])
        return _START.join(unit for unit in units if unit[0] & 31 not in unwanted)

    def _marked(self, frame, qp, moving):
        import numpy as np
        rects=[]
        if moving is not None and MOVING_OFFSET:
            m=np.pad(moving,[(0,-s%2) for s in moving.shape]); m=m.reshape(len(m)//2,2,-1,2).sum((1,3))>=MOVING_COUNT
            for y,row in enumerate(m):
                e=np.flatnonzero(np.diff(row,prepend=False,append=False))
                rects+=[f"x={16*a}:y={16*y}:w={16*(b-a)}:h=16:qoffset={min(qp+MOVING_OFFSET,51) - _BASE_QP}/51" for a,b in zip(e[::2],e[1::2])]
        graph = Graph()
        graph.threads = 1
        graph.link_nodes(
            graph.add_buffer(width=frame.width, height=frame.height, format=frame.format, time_base=TIME_BASE),
            *[graph.add("addroi", r) for r in rects],
            graph.add("addroi", f"w=iw:h=ih:qoffset={qp - _BASE_QP}/51"),
            graph.add("buffersink"),
        ).configure()
        graph.vpush(frame)
        return graph.vpull()

MOVING_OFFSET=0
MOVING_COUNT=2


class Decoder(PictureDecoder):
    def __init__(self, grid: tuple[int, int]) -> None:
        super().__init__("h264", grid)

    def decode(self, data: bytes) -> Picture:
        return super().decode(_START + data)
