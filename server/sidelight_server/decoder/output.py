"""What a decoder returns: frames, with what is known about each, and running totals."""

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from sidelight.media.frame import Frame
from sidelight.media.tracks import CodedMap
from sidelight.privacy.payload import GopPayload


@dataclass(frozen=True, slots=True)
class FrameTiming:
    """When a frame was captured, and how long it took to get here."""

    is_live: bool = False
    # The estimated time from capture to leaving the decoder. It is 0 if the stream is not live.
    delay_s: float = 0.0
    # The capture time: on the server's monotonic clock if the stream is live, and otherwise the
    # frame's time in its stream. Cameras that share a scene are compared by it.
    scene_us: int = 0


@dataclass(frozen=True, slots=True)
class FrameContinuity:
    """How a frame relates to the frame that was output before it."""

    # False for the first frame of a stream or a format, and after frames that never came.
    follows_previous: bool = True
    previous_us: int | None = None  # the time of the previous frame, if there was one
    # If frames were shed since the previous frame, the time of the last of them.
    shed_until_us: int | None = None


@dataclass(frozen=True, slots=True)
class FrameQuality:
    """What a frame lacks, if anything."""

    # The frame may be shown but should not be stored, so that the camera sends it again. It or one
    # of its references is little more than side information, or its side data was lost.
    is_provisional: bool = False
    # Some of what the camera sent for this frame, or for its key frame, was lost on the link.
    is_concealed: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class FrameActivity:
    """Which parts of a frame changed, according to the camera's skip map."""

    # For each 8x8 block, whether the camera coded it: (ceil(height / 8), ceil(width / 8)).
    # It is None for a key frame, which is coded whole.
    coded_blocks: NDArray[np.bool_] | None = None
    # The result of `motion_in`. It is None if the frame says nothing about motion.
    motion: float | None = None


@dataclass(frozen=True, slots=True, eq=False)
class FrameSideData:
    """What the camera sent along with a frame's pixels."""

    gop_payload: GopPayload | None = None  # the private regions of the frame's GOP
    # The private regions of GOPs that were shed entirely since the previous frame.
    shed_payloads: tuple[GopPayload, ...] = ()
    tracks: tuple[CodedMap, ...] = ()  # the frame's depth map and mask

    @property
    def all_payloads(self) -> tuple[GopPayload, ...]:
        """The payloads that later private regions reference, even if this frame is dropped."""
        if self.gop_payload:
            return (*self.shed_payloads, self.gop_payload)
        return self.shed_payloads


@dataclass(frozen=True, slots=True, eq=False)
class DecodedFrame:
    """One frame of video as it leaves the decoder."""

    frame: Frame
    rate: Fraction  # the camera's nominal frames a second
    timing: FrameTiming = field(default_factory=FrameTiming)
    continuity: FrameContinuity = field(default_factory=FrameContinuity)
    quality: FrameQuality = field(default_factory=FrameQuality)
    activity: FrameActivity = field(default_factory=FrameActivity)
    side_data: FrameSideData = field(default_factory=FrameSideData)


def motion_in(coded_blocks: NDArray[np.bool_]) -> float:
    """Return the share of a frame's blocks that are coded and touch another coded block.

    Blocks that only noise has set off tend to stand alone, so they do not count.
    """
    if min(coded_blocks.shape) > 1:
        touches_another = coded_blocks[:-1, 1:] | coded_blocks[1:, :-1]
        moving = coded_blocks[1:, 1:] & touches_another
    else:
        moving = coded_blocks
    return np.count_nonzero(moving) / coded_blocks.size


@dataclass(frozen=True, slots=True)
class DecoderStats:
    """Totals since the camera connected. The API and the simulator publish these field names."""

    key_frames: int = 0
    wz_frames: int = 0
    degraded_frames: int = 0  # There was no time to decode all their bands.
    shed_frames: int = 0  # They were not output at all, because the server was overloaded.
    concealed_frames: int = 0
    interpolated_frames: int = 0  # concealed frames of which nothing arrived
    key_bits: int = 0
    mode_bits: int = 0  # These say which blocks were skipped.
    syndrome_bits: int = 0  # including checksums
    ideal_bits: float = 0.0  # the cost of the decoded indices under the noise model
    codewords: int = 0
    attempts: int = 0  # runs of the list decoder
    failed_codewords: int = 0  # Their syndrome was sent ahead, and was too short.
    alone_bits: int = 0  # of blocks that were entropy-coded, without syndromes
    joint_frames: int = 0  # frames that were decoded with the help of reference views
    spared_bits: float = 0.0  # how much longer their syndromes would have been without that help
    round_trip_s: float = 0.0
