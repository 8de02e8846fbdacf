"""What leaves the decoder."""

import enum
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from sidelight.media.frame import Frame
from sidelight.media.tracks import CodedMap
from sidelight.privacy.payload import GopPayload


class LayerOutcome(enum.IntEnum):
    """How much of what the camera had for a frame went into it."""

    GUESSED = 0  # there was time for none of it, or only for the coarse bands
    PARTIAL = 1
    WHOLE = 2


@dataclass(frozen=True, slots=True, eq=False)
class DecodedFrame:
    frame: Frame
    rate: Fraction  # the camera's nominal frames a second
    # One flag for each 8x8 block, (ceil(height / 8), ceil(width / 8)): whether the camera sent
    # bits for it. None for a key frame, which is sent whole.
    sent: NDArray[np.bool_] | None
    delay_s: float  # from capture to leaving the decoder, estimated; 0 when the camera is not live
    is_live: bool = False
    # False for the first of a stream, which may come after frames that did not.
    follows: bool = True
    shed_until_us: int | None = None  # if frames were shed since the last one, the latest's time
    motion: float | None = None  # see `motion_in`
    # It, or a frame that it leans on, was only guessed; or what rides with it was lost.
    is_guess: bool = False
    before_us: int | None = None  # the time of the frame that was put out before it
    bundle: GopPayload | None = None  # its group's private regions
    is_concealed: bool = False  # some of what the camera sent for it, or for its key, was lost
    tracks: tuple[CodedMap, ...] = ()  # its depth map and mask
    scene_us: int = 0  # of its capture: by the server's clock if it is live, else its own time
    shed_bundles: tuple[GopPayload, ...] = ()  # of groups that were shed whole since the last frame

    @property
    def bundles(self) -> tuple[GopPayload, ...]:
        """Later frames' private regions lean on these, whatever becomes of this frame."""
        return (*self.shed_bundles, self.bundle) if self.bundle else self.shed_bundles


def motion_in(sent: NDArray[np.bool_]) -> float:
    """The share of blocks that were sent beside others. Those that noise sets off stand alone."""
    beside = (sent[1:, 1:] & (sent[:-1, 1:] | sent[1:, :-1])) if min(sent.shape) > 1 else sent
    return np.count_nonzero(beside) / sent.size


@dataclass(frozen=True, slots=True)
class DecoderStats:
    """Totals since the camera connected."""

    key_frames: int = 0
    wz_frames: int = 0
    degraded_frames: int = 0  # there was no time to decode all their bands
    shed_frames: int = 0  # not put out at all, because the server was overloaded
    concealed_frames: int = 0
    interpolated_frames: int = 0  # those of them of which nothing came
    key_bits: int = 0
    mode_bits: int = 0  # which blocks were skipped
    syndrome_bits: int = 0  # checksums included
    ideal_bits: float = 0.0  # what the noise model says the decoded indices were worth
    codewords: int = 0
    attempts: int = 0
    failed_codewords: int = 0  # whose syndrome came unasked, and was too short
    alone_bits: int = 0  # of blocks that were coded by themselves
    joint_frames: int = 0  # decoded with a neighbour's help
    spared_bits: float = 0.0  # by which their syndromes would have been longer without it
    round_trip_s: float = 0.0
