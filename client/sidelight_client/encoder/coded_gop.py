"""A coded GOP as the camera holds it, and the syndromes that are made from it.

The `Gop` message has the key frame and the block modes, but none of the WZ frames' coefficients.
Those stay here as bit planes, from which `StageSyndromes` makes as many syndrome bits as are
wanted: on the server's request, or ahead of any in a feedback-free profile. The spool stores the
bit planes too, so that it can answer requests later.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder, interleave, pick_bits, polar_transform
from sidelight.kernels.native import Floats, Ints
from sidelight.kernels.picture import block_grid
from sidelight.protocol.fec import FecBlockHeader
from sidelight.protocol.video import Gop, LayerHeader, StreamFormat
from sidelight.wz import hierarchy, lifting
from sidelight.wz.bit_planes import StageLayout, checksum, sending_order


@dataclass(frozen=True, slots=True)
class CodedLayer:
    """The coded blocks of a layer's frames, which the camera keeps until the server is done."""

    header: LayerHeader
    planes: NDArray[np.uint32]  # (blocks, depth, 3): a bit for each of the 96 bands
    features: Floats | None = None  # only for `robust.rate_allocation`


class StageSyndromes:
    """The syndromes of one stage of a layer, and how many bytes of each have been taken."""

    def __init__(self, layer: CodedLayer, blocks: Ints, stage: StageLayout) -> None:
        """`blocks` are the indices, among the layer's coded blocks, of those that the stage has."""
        count = stage.codeword_count
        self._codewords = [
            interleave(layer.planes, blocks[index::count].copy(), stage.first_row, stage.log2_bits)
            for index in range(count)
        ]
        self._checksums = b"".join(map(checksum, self._codewords))
        for codeword in self._codewords:
            polar_transform(codeword)
        self._sending_order = sending_order(stage.log2_bits)
        self._bytes_taken = [0] * count

    def first_bytes(self, size: int) -> bytes:
        """Return every codeword's checksum, and then the first `size` bytes of each syndrome."""
        return self._checksums + self.next_bytes([size] * len(self._codewords))

    def next_bytes(self, sizes: Sequence[int]) -> bytes:
        """Return this many further bytes of each codeword's syndrome."""
        if len(sizes) != len(self._codewords):
            raise ProtocolError("the server's request does not name every part of the stage")
        chunks = []
        for index, size in enumerate(sizes):
            start = 8 * self._bytes_taken[index]
            end = start + 8 * size
            if end > len(self._sending_order):
                raise ProtocolError("the server asked for more bits than a syndrome has")
            chunks.append(pick_bits(self._codewords[index], self._sending_order[start:end]))
            self._bytes_taken[index] += size
        return b"".join(chunks)


@dataclass(frozen=True, slots=True)
class DescriptionPayload:
    """One description's FEC block, without the private regions and tracks that the sender adds."""

    header: FecBlockHeader
    windows: list[list[bytes]]  # the units that each window adds, the most important first


@dataclass(frozen=True, slots=True)
class FecPayload:
    """The FEC blocks of all descriptions for one run of frames."""

    descriptions: Sequence[DescriptionPayload]
    span_s: float
    other_frames: int  # that only the second description has


@dataclass(frozen=True, slots=True)
class CodedGop:
    """What an encoder gives to the sender and to the spool."""

    format: StreamFormat
    message: Gop
    layers: tuple[CodedLayer | None, ...]  # None where every block is skipped
    time_us: int  # of its last frame
    # The stream's mode coder as it was before this GOP's modes. None stands for a new one.
    mode_coder: ModeCoder | None = None
    # In the robust profile, the last GOP of each FEC block carries the block.
    fec_payload: FecPayload | None = None

    @property
    def first_us(self) -> int:
        """The time of its first frame."""
        previous_frame_us = self.time_us - self.duration_us
        return previous_frame_us + self.format.interval_us + self.message.time_offsets_us[0]

    @property
    def duration_us(self) -> int:
        """The time from the frame before its first one to its last."""
        offsets = self.message.time_offsets_us
        return len(offsets) * self.format.interval_us + sum(offsets)

    @property
    def frame_count(self) -> int:
        """The number of its frames, and of those of another description that go with it."""
        other_frames = self.fec_payload.other_frames if self.fec_payload else 0
        return len(self.message.time_offsets_us) + other_frames

    @property
    def size(self) -> int:
        """Roughly the bytes of memory that it takes."""
        plane_bytes = sum(layer.planes.nbytes for layer in self.layers if layer)
        return plane_bytes + self.message.size

    def message_after(self, time_us: int) -> Gop:
        """Return its message for a connection on which the last frame had this time."""
        first_offset_us = self.first_us - time_us - self.format.interval_us
        if first_offset_us == self.message.time_offsets_us[0]:
            return self.message
        offsets = (first_offset_us, *self.message.time_offsets_us[1:])
        return replace(self.message, time_offsets_us=offsets)

    def key_frame_only(self, with_private_regions: bool = False) -> CodedGop | None:
        """Return a GOP of just its key frame, or its wavelet low band. None if it has neither."""
        private_regions = self.message.private_regions if with_private_regions else b""
        if self.message.vectors is not None:
            low_band = replace(
                self.message,
                time_offsets_us=(0,),
                modes=b"",
                layers=self.message.layers[-1:],
                private_regions=private_regions,
                tracks=b"",
                vectors=lifting.write_vectors([]),
            )
            return CodedGop(self.format, low_band, self.layers[-1:], self.time_us)
        if self.message.key is None:
            return None
        key_frame = Gop(
            time_offsets_us=(0,),
            key=self.message.key,
            modes=b"",
            layers=(),
            lighting=(),
            private_regions=private_regions,
        )
        return CodedGop(self.format, key_frame, (), self.time_us)

    def with_independent_modes(self) -> CodedGop:
        """Return it with modes that decode without any earlier GOP."""
        return self.with_modes_by(ModeCoder()) if self.mode_coder else self

    def with_modes_by(self, coder: ModeCoder) -> CodedGop:
        """Return it with its modes coded again, by the mode coder of another stream."""
        parents = hierarchy.parents(len(self.message.time_offsets_us), self.message.is_hierarchical)
        if not parents:
            return self
        decoder = self.mode_coder.copy() if self.mode_coder else ModeCoder()
        grid = block_grid(self.format.width, self.format.height)
        mode_maps = decoder.decode(self.message.modes, parents, grid)
        message = replace(self.message, modes=coder.encode(mode_maps, parents))
        return replace(self, message=message, mode_coder=None)
