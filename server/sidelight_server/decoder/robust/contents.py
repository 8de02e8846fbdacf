"""A frame on its way from a description to the output."""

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
from sidelight.protocol.fec import FecBlockHeader
from sidelight.protocol.video import Gop
from sidelight_server.decoder.side_information.frames import ReferenceFrame


class FrameIntegrity(enum.IntEnum):
    DAMAGED = 0  # it leans on a key that was lost, wholly or in part
    INTERPOLATED = 1  # nothing of it came, or of a layer before its own
    PATCHED = 2  # some of its own bits were lost, or were too few
    WHOLE = 3


@dataclass(frozen=True, slots=True, eq=False)
class DescriptionFrame:
    number: int
    reference: ReferenceFrame
    outline: FecBlockHeader
    health: FrameIntegrity
    sent: Flags | None = None  # None for a key frame
    weights: NDArray[np.uint8] | None = None
    is_missing: bool = False

    @property
    def size(self) -> tuple[int, int]:
        format = self.outline.format
        return (
            self.outline.enhanced_size
            if self.outline.enhancement
            else (format.width, format.height)
        )


# MERGED: What has come of one shipment, sorted.


@dataclass(slots=True)
class LayerUnits:
    """Of one layer."""

    alone: fec.CoarseBandsUnit | None = None
    fine: bytes | None = None
    parities: dict[int, bytes] = field(default_factory=dict)  # by stage


class FecBlockContents:
    def __init__(self, found: Iterable[bytes]) -> None:
        self.outline: fec.FecBlockHeader | None = None
        self.guide: tuple[Gop, ...] | None = None
        self.detail: Gop | None = None
        self.weights: bytes | None = None
        self.bundles: list[GopPayload] = []
        self.tracks: list[bytes] = []
        self.slices: dict[int, list[fec.KeySliceUnit]] = defaultdict(list)  # by group
        self.layers: dict[tuple[int, int], LayerUnits] = defaultdict(
            LayerUnits
        )  # by group and number
        self.size = 0
        for data in found:
            self.size += len(data)
            self._sort(fec.read_unit(data))
        if self.outline and self.guide is not None:
            lengths = [len(group.time_offsets_us) * (group.key is not None) for group in self.guide]
            if lengths != [len(group.frames) for group in self.outline.gops]:
                raise ProtocolError("a shipment's guide does not agree with its outline")

    def _sort(self, unit: fec.FecUnit) -> None:
        match unit:
            case fec.FecBlockHeader():
                self.outline = unit
            case fec.GopHeadersUnit(groups):
                self.guide = groups
            case fec.EnhancementUnit(group):
                self.detail = group
            case fec.BlendWeightsUnit(data):
                self.weights = data
            case fec.TrackUnit(data):
                self.tracks.append(data)
            case fec.PrivateRegionsUnit(until_us, data):
                self.bundles.append(GopPayload.parse(data, until_us))
            case fec.KeySliceUnit(group):
                self.slices[group].append(unit)
            case fec.CoarseBandsUnit(group, layer):
                self.layers[group, layer].alone = unit
            case fec.FineBandsUnit(group, layer, data):
                self.layers[group, layer].fine = data
            case fec.ParityUnit(group, layer, stage, data):
                self.layers[group, layer].parities[stage] = data
