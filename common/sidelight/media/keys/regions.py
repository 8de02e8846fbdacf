"""A QP for each macroblock, passed to x264 as FFmpeg's regions of interest.

PyAV cannot attach regions to a frame; only the `addroi` filter can, one for each instance. So one
frame is sent through a chain of them once, and its samples and regions are rewritten for each use.
"""

import ctypes

import av
import numpy as np
from av.filter import Graph
from av.sidedata.sidedata import Type
from numpy.typing import NDArray

from sidelight.errors import SidelightError
from sidelight.kernels.picture import Picture
from sidelight.media.convert import planes_of
from sidelight.media.keys.libav import TIME_BASE

MOST_REGIONS = 160
_QP_RANGE = 51  # offsets are fractions of this
# AVRegionOfInterest: its own size, top, bottom, left, right, and the offset as a fraction.
_FIELDS = 7


class MarkedFrame:
    def __init__(self, width: int, height: int) -> None:
        blank, graph = av.VideoFrame(width, height, "yuv420p"), Graph()
        graph.threads = 1
        graph.link_nodes(
            graph.add_buffer(width=width, height=height, format=blank.format, time_base=TIME_BASE),
            *(graph.add("addroi") for _ in range(MOST_REGIONS)),
            graph.add("buffersink"),
        ).configure()
        graph.vpush(blank)
        self._frame = graph.vpull()
        self._planes = planes_of(self._frame)
        self._regions = np.zeros((MOST_REGIONS, _FIELDS), np.int32)
        self._side_data = self._frame.side_data[Type.REGIONS_OF_INTEREST]
        if self._side_data.buffer_size != self._regions.nbytes:
            raise SidelightError("this FFmpeg lays out regions of interest in an unknown way")

    def filled(self, picture: Picture, offsets: NDArray[np.int32]) -> av.VideoFrame:
        """The frame, with these samples and each macroblock's QP offset."""
        for target, plane in zip(self._planes, picture.planes, strict=True):
            target[:] = plane
        # Runs along the rows come first, as the first region wins. The rest hold the whole frame.
        rows, columns = offsets.shape
        base, flat = offsets.min(), offsets.ravel()
        begins = np.ones(offsets.shape, np.bool_)
        begins[:, 1:] = offsets[:, 1:] != offsets[:, :-1]
        starts = np.flatnonzero(begins)
        lengths = np.diff(starts, append=flat.size) * (flat[starts] != base)
        longest = np.argsort(-lengths, kind="stable")[
            : min(np.count_nonzero(lengths), MOST_REGIONS - 1)
        ]
        row, column = np.divmod(starts[longest], columns)
        regions = self._regions
        regions[:] = 4 * _FIELDS, 0, 0, 0, 0, base, _QP_RANGE
        regions[-1, 1:5] = 0, 16 * rows, 0, 16 * columns
        runs = regions[: len(longest)].T
        runs[1:5] = 16 * np.array([row, row + 1, column, column + lengths[longest]])
        runs[5] = flat[starts[longest]]
        ctypes.memmove(self._side_data.buffer_ptr, regions.ctypes.data, regions.nbytes)
        return self._frame
