"""A group's frames as gaps between known ones, and as what comes of filling them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sidelight import key_frames
from sidelight.coding import Profile
from sidelight.errors import ProtocolError
from sidelight.kernels.entropy_coding import ModeCoder, decode_flags
from sidelight.kernels.haar import grey, shifted
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import UNCHANGED, BlockMode, Lighting, ModeMap, block_grid, compose
from sidelight.protocol.video import MAX_GOP_BLOCKS, Gop, LayerHeader, StreamFormat
from sidelight.wz import hierarchy, lifting
from sidelight.wz.hierarchy import FrameSlot
from sidelight.wz.quantiser import finer_by_block
from sidelight_server.decoder.output import LayerOutcome
from sidelight_server.decoder.side_information.frames import ReferenceFrame, WzFrame
from sidelight_server.decoder.slepian_wolf import Requesting

# Given a layer's number, header and gaps, paints the gaps; returns how fully.
FillGaps: TypeAlias = Callable[[int, LayerHeader, Sequence[WzFrame]], Requesting[LayerOutcome]]


@dataclass(frozen=True, slots=True, eq=False)
class ReconstructedFrame:
    reference: ReferenceFrame
    sent: Flags | None = None  # None for a key frame
    degraded: bool = False
    is_guess: bool = False


def read_modes(coder: ModeCoder, group: Gop, grid: tuple[int, int]) -> NDArray[np.uint8]:
    """A map for each Wyner-Ziv frame, in decoding order."""
    parents = hierarchy.parents(len(group.time_offsets_us), group.is_hierarchical)
    if len(parents) * grid[0] * grid[1] > MAX_GOP_BLOCKS:
        raise ProtocolError(f"a group has more than {MAX_GOP_BLOCKS} Wyner-Ziv blocks")
    return coder.decode(group.modes, parents, grid)


def gap_for(
    slot: FrameSlot,
    time_us: int,
    modes: ModeMap,
    lighting: tuple[Lighting, Lighting],
    known: dict[int, ReferenceFrame],
    finer: NDArray[np.uint8] | None,
) -> WzFrame:
    first, last = known[slot.before].relit(lighting[0]), known[slot.after].relit(lighting[1])
    picture = compose(modes, first.picture, last.picture)
    before = slot.before
    if before == slot.after:  # motion is carried on from the two frames before, if there are two
        before = min(known)
        first = known[before].relit(lighting[0])
    earlier = max((frame for frame in known if frame < before), default=None)
    later = min((frame for frame in known if frame > slot.after), default=None)
    coded = modes == BlockMode.CODED.value
    return WzFrame(
        time_us,
        first,
        last,
        None if earlier is None else known[earlier],
        None if later is None else known[later],
        modes,
        coded,
        np.flatnonzero(coded).astype(np.int32),
        picture,
        None if finer is None else finer[coded].astype(np.int32),
    )


def fill_layer(
    fill: FillGaps, number: int, header: LayerHeader | None, gaps: Sequence[WzFrame]
) -> Requesting[LayerOutcome]:
    open_gaps = [gap for gap in gaps if len(gap.blocks)]
    if bool(open_gaps) != (header is not None):
        raise ProtocolError("a layer's header does not agree with its block modes")
    return LayerOutcome.WHOLE if header is None else (yield from fill(number, header, open_gaps))


# MERGED: Decodes a group of the wavelet profile: its low band, then each level of high bands.
# MERGED:
# MERGED: Moved along the camera's vectors, the low band of a pair is the earlier picture less the high band.
# MERGED: So a high band is decoded as that picture, with its bins offset, and all that guesses at frames can
# MERGED: guess at it too: the frames on either side, and the neighbours.

_AS_IT_IS = UNCHANGED, UNCHANGED


def synthesise(
    group: Gop,
    times: Sequence[int],
    maps: NDArray[np.uint8],
    grid: tuple[int, int],
    recent: Sequence[ReferenceFrame],
    fill: FillGaps,
) -> Requesting[dict[int, ReconstructedFrame]]:
    """The frames, by number from 1. `recent` is the last frames of up to two groups before."""
    length, layers = len(times), hierarchy.layers(len(times), True)
    fields = iter(lifting.read_vectors(group.vectors or b"", length - 1, grid))
    finer = finer_by_block(group.boosts, grid) if group.boosts else None
    earlier = recent or [ReferenceFrame(grey(grid), times[0] - 1)]
    known = {number - len(earlier) + 1: own for number, own in enumerate(earlier)}
    whole = np.full(grid, BlockMode.CODED, np.uint8)
    low = gap_for(FrameSlot(length, 0, 0), times[-1], whole, _AS_IT_IS, known, finer)
    worst = yield from fill_layer(fill, len(layers), group.layers[-1], [low])
    known[length] = ReferenceFrame(low.picture, times[-1])
    known[0] = known[0] if recent else ReferenceFrame(low.picture, times[0] - 1)
    sent, in_order = dict[int, NDArray[np.bool_]](), iter(maps)
    for number, slots in enumerate(layers):
        vectors, gaps = [next(fields) for _ in slots], []
        for slot, own in zip(slots, vectors, strict=True):
            gap = gap_for(slot, times[slot.frame - 1], next(in_order), _AS_IT_IS, known, finer)
            gaps.append(replace(gap, picture=shifted(gap.after.picture, own), is_residual=True))
        worst = min(worst, (yield from fill_layer(fill, number, group.layers[number], gaps)))
        for slot, own, gap in zip(slots, vectors, gaps, strict=True):
            high = lifting.difference(gap.picture, shifted(gap.after.picture, own))
            pair = lifting.unlift(high, gap.after.picture, own)
            for frame, picture in zip((slot.frame, slot.after), pair, strict=True):
                known[frame], sent[frame] = ReferenceFrame(picture, times[frame - 1]), gap.coded
    sent.pop(length, None)  # the low band is sent whole, as a key frame is
    return {
        frame: ReconstructedFrame(
            known[frame], sent.get(frame), worst < LayerOutcome.WHOLE, worst is LayerOutcome.GUESSED
        )
        for frame in range(1, length + 1)
    }


# MERGED: Turns the groups of one format into frames: key frame first, then layer by layer.


class GopDecoder:
    """Groups must begin in order. Those with key frames may then go on side by side."""

    def __init__(self, format: StreamFormat) -> None:
        self.format = format
        self.grid = block_grid(format.width, format.height)
        self._keys = key_frames.create_key_decoder(format.key_codec, self.grid)
        self._modes, self.coded_blocks = ModeCoder(), 0  # in the group that began last
        self._key: ReferenceFrame | None = None
        self._recent: list[ReferenceFrame] = []  # the last frames of the last two groups
        self._ends_in_a_guess = False

    def oldest_us(self, otherwise: int) -> int:
        """The time of the earliest frame that the next group may lean on."""
        leaned_on = self._recent[
            -1 - (self.format.profile in (Profile.LOW_DELAY, Profile.WAVELET)) :
        ]
        return leaned_on[0].time_us if leaned_on else otherwise

    def begin(
        self,
        group: Gop,
        times: Sequence[int],
        done: dict[int, ReconstructedFrame],
        fill: FillGaps | None,
    ) -> Requesting[None]:
        """Decode the key frame into `done`, and return the task that adds the others by number.

        Without `fill`, it adds none.
        """
        length = len(times)
        if (group.vectors is None) == (self.format.profile is Profile.WAVELET):
            raise ProtocolError(f"a group does not belong to the {self.format.profile} profile")
        maps = read_modes(self._modes, group, self.grid)
        self.coded_blocks = int(np.count_nonzero(maps == BlockMode.CODED.value))
        if group.vectors is not None:
            self.coded_blocks += self.grid[0] * self.grid[1]  # of the low band
            return self._synthesise(group, times, maps, done, fill)
        if not self._recent and (length > 1 or not group.key):
            raise ProtocolError("a stream must begin with a key frame alone")
        if group.boosts and self.format.profile is Profile.CLASSIC:
            raise ProtocolError("the classic profile's Wyner-Ziv frames cannot be boosted")
        known = {index - len(self._recent) + 1: r for index, r in enumerate(self._recent)}
        if group.key is not None:
            picture = (
                self._key.picture if self._key and not group.key else self._keys.decode(group.key)
            )
            known[length] = self._key = ReferenceFrame(picture, times[-1])
            done[length] = ReconstructedFrame(self._key)
            self._recent, self._ends_in_a_guess = [*self._recent[-1:], self._key], False
        elif fill is None:
            self._ends_in_a_guess = True
        return self._fill_in(group, times, maps, known, done, fill)

    def _fill_in(
        self,
        group: Gop,
        times: Sequence[int],
        maps: NDArray[np.uint8],
        known: dict[int, ReferenceFrame],
        done: dict[int, ReconstructedFrame],
        fill: FillGaps | None,
    ) -> Requesting[None]:
        if fill is None:
            return
        length, keyed = len(times), group.key is not None
        finer = finer_by_block(group.boosts, self.grid) if group.boosts else None
        is_guess = not keyed and self._ends_in_a_guess
        in_order = zip(maps, group.lighting, strict=True)
        preferences = _preferences(group.preferences, maps)
        for number, slots in enumerate(hierarchy.layers(length, keyed)):
            gaps = [gap_for(s, times[s.frame - 1], *next(in_order), known, finer) for s in slots]
            if group.preferences:
                gaps = [replace(gap, prefers_before=next(preferences)) for gap in gaps]
            filled = yield from fill_layer(fill, number, group.layers[number], gaps)
            is_guess |= filled is LayerOutcome.GUESSED
            for slot, gap in zip(slots, gaps, strict=True):
                known[slot.frame] = ReferenceFrame(gap.picture, gap.time_us)
                done[slot.frame] = ReconstructedFrame(
                    known[slot.frame], gap.coded, filled < LayerOutcome.WHOLE, is_guess
                )
        if not keyed:
            self._recent, self._ends_in_a_guess = [self._recent[-1], known[1]], is_guess

    def _synthesise(
        self,
        group: Gop,
        times: Sequence[int],
        maps: NDArray[np.uint8],
        done: dict[int, ReconstructedFrame],
        fill: FillGaps | None,
    ) -> Requesting[None]:
        if fill is not None:
            done |= yield from synthesise(group, times, maps, self.grid, self._recent, fill)
            self._recent = [*self._recent[-1:], done[len(times)].reference]


def _preferences(data: bytes, maps: NDArray[np.uint8]) -> Iterator[Flags]:
    """For the coded blocks of each map."""
    ends = np.cumsum((maps == BlockMode.CODED.value).sum(axis=(1, 2)))
    yield from np.split(decode_flags(data, int(ends[-1])), ends[:-1])
