"""What arrived of a FEC block, and the frames that are decoded from it."""

import enum
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sidelight.errors import ProtocolError
from sidelight.kernels.native import Flags
from sidelight.privacy.payload import GopPayload
from sidelight.protocol import fec
from sidelight.protocol.video import Gop
from sidelight_server.decoder.side_information.frames import ReferenceFrame


@dataclass(slots=True)
class ReceivedLayer:
    """The units of one layer that arrived."""

    coarse: fec.CoarseBandsUnit | None = None
    fine: bytes | None = None
    parities: dict[int, bytes] = field(default_factory=dict)  # by stage


class FecBlockContents:
    """The units of one FEC block that arrived, parsed and sorted by kind."""

    def __init__(self, units: Iterable[bytes]) -> None:
        self.size = 0  # in bytes
        self.header: fec.FecBlockHeader | None = None
        self.gops: tuple[Gop, ...] | None = None  # without their key frames
        self.key_slices: dict[int, list[fec.KeySliceUnit]] = defaultdict(list)  # by GOP
        # By GOP and layer. The enhancement is layer 0 of one more GOP than the header lists.
        self.layers: dict[tuple[int, int], ReceivedLayer] = defaultdict(ReceivedLayer)
        self.enhancement: Gop | None = None
        self.blend_weights: bytes | None = None
        self.gop_payloads: list[GopPayload] = []
        self.tracks: list[bytes] = []
        for data in units:
            self.size += len(data)
            self._add(fec.read_unit(data))

        if self.header and self.gops is not None:
            # Every GOP of this profile has a key frame.
            lengths = [0 if gop.key is None else len(gop.time_offsets_us) for gop in self.gops]
            if lengths != [len(summary.frames) for summary in self.header.gops]:
                raise ProtocolError("a FEC block's GOP headers do not agree with its own header")

    def _add(self, unit: fec.FecUnit) -> None:
        match unit:
            case fec.FecBlockHeader():
                self.header = unit
            case fec.GopHeadersUnit():
                self.gops = unit.gops
            case fec.KeySliceUnit():
                self.key_slices[unit.gop].append(unit)
            case fec.CoarseBandsUnit():
                self.layers[unit.gop, unit.layer].coarse = unit
            case fec.FineBandsUnit():
                self.layers[unit.gop, unit.layer].fine = unit.data
            case fec.ParityUnit():
                self.layers[unit.gop, unit.layer].parities[unit.stage] = unit.data
            case fec.EnhancementUnit():
                self.enhancement = unit.gop
            case fec.BlendWeightsUnit():
                self.blend_weights = unit.data
            case fec.PrivateRegionsUnit():
                self.gop_payloads.append(GopPayload.parse(unit.data, unit.until_us))
            case fec.TrackUnit():
                self.tracks.append(unit.data)


class FrameIntegrity(enum.IntEnum):
    """How much of a frame survived the link, from worst to best."""

    DAMAGED = 0  # It references a key frame that was lost, wholly or in part.
    INTERPOLATED = 1  # Nothing arrived of it, or of a layer before its own.
    PARTIAL = 2  # Some of its own bits were lost, or were too few.
    INTACT = 3


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class DescriptionFrame:
    """A frame on its way from a description's decoder to the output."""

    number: int  # among the frames of both descriptions
    reference: ReferenceFrame
    header: fec.FecBlockHeader  # of the FEC block that it came in
    integrity: FrameIntegrity
    coded_blocks: Flags | None = None  # It is None for a key frame.
    blend_weights: NDArray[np.uint8] | None = None  # one for each 16x16 samples. See `merger`.
    is_missing: bool = False  # Nothing of it arrived, and this frame stands in for it.

    @property
    def stamp(self) -> fec.FrameStamp:
        return fec.FrameStamp(self.number, self.reference.time_us)

    @property
    def size(self) -> tuple[int, int]:
        """The width and height at which it is output."""
        if self.header.enhancement:
            return self.header.enhanced_size
        return self.header.format.width, self.header.format.height
