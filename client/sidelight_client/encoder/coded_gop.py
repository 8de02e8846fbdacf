"""A group as the camera holds it: for the link, for requests about it, and for the spool."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import ProtocolError
from sidelight.kernels import entropy_coding
from sidelight.kernels.entropy_coding import ModeCoder, decode_flags
from sidelight.kernels.native import Floats, Ints
from sidelight.kernels.picture import block_grid
from sidelight.protocol.fec import FecBlockHeader
from sidelight.protocol.video import Gop, LayerHeader, StreamFormat, SyndromeRequest
from sidelight.wz import hierarchy, lifting
from sidelight.wz.syndrome import StageLayout, checksum, sending_order


@dataclass(frozen=True, slots=True)
class CodedLayer:
    """What the camera keeps of a layer until the server is done with it."""

    header: LayerHeader
    planes: NDArray[np.uint32]  # (blocks, depth, 3)
    features: Floats | None = None  # see `forecast`


@dataclass(frozen=True, slots=True)
class FecPayload:
    """Shipments, all but the private regions."""

    outlines: Sequence[FecBlockHeader]  # for each description
    windows: Sequence[Sequence[Sequence[bytes]]]  # for each, the units that each window adds
    span_s: float
    other_frames: int  # that only the second description has


@dataclass(frozen=True, slots=True)
class CodedGop:
    format: StreamFormat
    message: Gop
    layers: tuple[CodedLayer | None, ...]
    time_us: int  # of its last frame
    mode_coder: ModeCoder | None = None  # as it was before this group's modes; None: a fresh one
    fec_payload: FecPayload | None = (
        None  # in the robust profile, on the last group of each shipment
    )

    @property
    def first_us(self) -> int:
        return (
            self.time_us
            - self.duration_us
            + self.format.interval_us
            + self.message.time_offsets_us[0]
        )

    @property
    def frame_count(self) -> int:
        """Its own, and those of another description that go with it."""
        return len(self.message.time_offsets_us) + (
            self.fec_payload.other_frames if self.fec_payload else 0
        )

    @property
    def duration_us(self) -> int:
        return sum(self.format.interval_us + lateness for lateness in self.message.time_offsets_us)

    @property
    def size(self) -> int:
        """Roughly the bytes of memory that it holds."""
        held = sum(layer.planes.nbytes for layer in self.layers if layer)
        return held + self.message.size

    def message_after(self, time_us: int) -> Gop:
        """Its message, in a stream whose last frame had this time."""
        lateness = self.first_us - time_us - self.format.interval_us
        if lateness == self.message.time_offsets_us[0]:
            return self.message
        return replace(self.message, time_offsets_us=(lateness, *self.message.time_offsets_us[1:]))

    def key_frame_only(self, with_sealed: bool = False) -> "CodedGop | None":
        """Of a wavelet, that is the low band."""
        sealed = self.message.private_regions * with_sealed
        if self.message.vectors is not None:
            low = replace(
                self.message,
                time_offsets_us=(0,),
                modes=b"",
                layers=self.message.layers[-1:],
                private_regions=sealed,
                tracks=b"",
                vectors=lifting.write_vectors([]),
            )
            return CodedGop(self.format, low, self.layers[-1:], self.time_us)
        if (key := self.message.key) is None:
            return None
        message = Gop((0,), key, b"", (), (), private_regions=sealed)
        return CodedGop(self.format, message, (), self.time_us)

    def with_independent_modes(self) -> "CodedGop":
        """With modes that need none of the groups before it."""
        return self.with_modes_by(ModeCoder()) if self.mode_coder else self

    def with_modes_by(self, coder: ModeCoder) -> "CodedGop":
        """For a stream other than the one that it was coded for."""
        parents = hierarchy.parents(len(self.message.time_offsets_us), self.message.is_hierarchical)
        if not parents:
            return self
        own = self.mode_coder.copy() if self.mode_coder else ModeCoder()
        maps = own.decode(
            self.message.modes, parents, block_grid(self.format.width, self.format.height)
        )
        message = replace(self.message, modes=coder.encode(maps, parents))
        return replace(self, message=message, mode_coder=None)


# MERGED: The polar codewords of one stage, and how much of each has been sent.


def answering(group: CodedGop, request: SyndromeRequest) -> "StageSyndromes":
    layer = group.layers[request.layer] if request.layer < len(group.layers) else None
    if layer is None:
        raise ProtocolError("the server asked about a layer that has no coded blocks")
    blocks = np.arange(len(layer.planes), dtype=np.int32)
    if request.block_selection is not None:
        blocks = blocks[decode_flags(request.block_selection, len(blocks))]
    stage = StageLayout(group.format.transform, layer.header.depths, request.classes, len(blocks))
    if not stage.codeword_count:
        raise ProtocolError("the server opened a stage that has no bits")
    return StageSyndromes(layer, blocks, stage)


class StageSyndromes:
    def __init__(self, layer: CodedLayer, blocks: Ints, stage: StageLayout) -> None:
        self._order = sending_order(stage.order)
        self._words = [
            entropy_coding.interleave(layer.planes, own.copy(), stage.first_row, stage.order)
            for own in (
                blocks[part :: stage.codeword_count] for part in range(stage.codeword_count)
            )
        ]
        self._checksums = b"".join(map(checksum, self._words))
        for word in self._words:
            entropy_coding.polar_transform(word)
        self._sent = [0] * stage.codeword_count

    def first(self, size: int) -> bytes:
        return self._checksums + self.more([size] * len(self._words))

    def more(self, sizes: Sequence[int]) -> bytes:
        if len(sizes) != len(self._words):
            raise ProtocolError("the server's request does not name every part of the stage")
        pieces = []
        for part, size in enumerate(sizes):
            start, end = 8 * self._sent[part], 8 * (self._sent[part] + size)
            if end > len(self._order):
                raise ProtocolError("the server asked for more bits than a syndrome has")
            pieces.append(entropy_coding.pick_bits(self._words[part], self._order[start:end]))
            self._sent[part] += size
        return b"".join(pieces)
