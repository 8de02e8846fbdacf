"""The regions that the server has asked to have coded more finely, until each lapses."""

from fractions import Fraction

from sidelight.coding import DEFAULT_QP, MAX_GOP_FRAMES, MAX_QP, Coding, Profile
from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import BlockPicture, block_grid
from sidelight.limits import MAX_MESSAGE
from sidelight.media.frame import Frame, check_size
from sidelight.protocol.video import MAX_GOP_BLOCKS, BoostUpdate, StreamFormat
from sidelight.rect import Rect
from sidelight.wz.quantiser import BoostedArea
from sidelight_client.encoder import classic
from sidelight_client.encoder.analysis import AnalysedFrame, FrameAnalyser, NoiseLevel
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.gop_coder import GopEncoder
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.rate_control import ConstantQp, GopToCode, RateControl, RhoRateControl


class ActiveBoosts:
    """Lifetimes run on the frames' clock. A group is boosted as a whole, or not at all."""

    def __init__(self) -> None:
        self._heard: BoostUpdate | None = None
        self._heard_us = 0

    def hear(self, boosts: BoostUpdate | None, time_us: int) -> None:
        if boosts is not self._heard:
            self._heard, self._heard_us = boosts, time_us

    def in_force(self, since_us: int, qp: int, grid: tuple[int, int]) -> tuple[BoostedArea, ...]:
        """For the frames after `since_us`, which are otherwise coded at `qp`."""
        found = []
        for boost in self._heard.boosts if self._heard else ():
            # Out to whole macroblocks, for which H.264 has one QP each.
            blocks = boost.region.halved(4).doubled().intersection(Rect(0, 0, grid[1], grid[0]))
            lasts = since_us < self._heard_us + 1000 * boost.lifetime_ms
            if lasts and blocks.area and boost.qp < qp:
                found.append(BoostedArea(blocks, qp - boost.qp))
        return tuple(found)


# MERGED: The camera's encoder: it cuts the frames into groups. It does no I/O and reads no clock.

# A group's first frame waits for its last, and then for all of them to be decoded. Groups are as
# long as keeps that within a budget.
DELAY_BUDGET_S = 1.16
DECODING_S = 0.03  # allowed for each frame, round trips included
# Rate control wants short groups, to correct itself sooner, and so do frames that each build on
# the errors of the last.
SHORT_GROUP_S = 0.4
# A group also ends once the shares of blocks that moved in its frames, squared, add up to this.
# Where most of the picture moves there is little to skip, and a key frame is the cheaper way.
MOTION_IN_A_GROUP = 0.3
SHORTEST_GROUP = 2
HELD_BLOCKS = 270_000  # in the raw frames of a group: 26 MB, or eight frames of 1080p


class WynerZivEncoder:
    def __init__(self, coding: Coding, rate: Fraction, live: bool) -> None:
        self._coding, self._rate, self._live = coding, rate, live
        self._matrix, qp = None, coding.qp
        if coding.profile is Profile.CLASSIC:
            self._matrix = coding.matrix or classic.matrix_for(qp or DEFAULT_QP)
            qp = qp or classic.KEY_QPS[self._matrix - 1]
        self._control: RateControl = (
            RhoRateControl(coding.bitrate, qp) if coding.bitrate else ConstantQp(qp or DEFAULT_QP)
        )
        self._coder: GopEncoder | None = None
        self._activity = FrameAnalyser((1, 1))  # until the frames' size is known
        self._pictures: list[AnalysedFrame] = []
        self._lateness: list[int] = []
        self._time_us: int | None = None
        self._since_key = self._key_time_us = 0
        self._motion, self._boosts = 0.0, ActiveBoosts()
        self._chain_is_over = False
        self._filled: Flags | None = None
        self.coarser = 0  # QPs, on top of what the rate control chooses

    def push(self, frame: Frame, link: LinkState) -> list[CodedGop]:
        """Take the next frame, which must stay unchanged, and return the groups that it ends."""
        self._check_time(frame, link)
        groups, coder = [], self._coder
        if coder is None or not coder.format.describes(frame) or self._chain_is_over:
            groups, self._chain_is_over = self.flush(link), False
            coder = self._coder = GopEncoder(self._format(frame), self._matrix, self._filled)
            coder.states_preferences = self._coding.fusion_mask
            self._activity = FrameAnalyser(block_grid(frame.width, frame.height), self._filled)
        picture = self._activity.observe(BlockPicture.of(frame))
        if fresh := coder.reference is None or (self._activity.is_cut and self._matrix is None):
            groups += self.flush(link)

        self._pictures.append(picture)
        self._lateness.append(frame.time_us - (self._time_us or 0) - coder.format.interval_us)
        self._time_us = frame.time_us
        self._since_key += 1
        self._motion += self._activity.motion**2
        keyed = fresh or self._key_is_due(coder.format)
        if keyed or self._coding.profile is Profile.LOW_DELAY:
            groups.append(self._close(coder, link, keyed, fresh))
        return groups

    def flush(self, link: LinkState) -> list[CodedGop]:
        """End the open group now."""
        if self._coder is None or not self._pictures:
            return []
        return [self._close(self._coder, link, keyed=True, fresh=False)]

    @property
    def noise_level(self) -> NoiseLevel:
        return self._activity.grain

    def exclude_blocks(self, filled: Flags | None, share: float) -> None:
        """From the next frame on, these blocks are a flat fill, which says nothing of the scene.

        This share of the bit rate, if there is one, is left for what they hide. Flush first.
        """
        self._filled, self._chain_is_over = filled, True
        if self._coding.bitrate:
            self.aim_at(self._coding.bitrate * (1 - share))

    def set_rate(self, rate: Fraction) -> None:
        """Give the frames that follow this nominal rate. Flush first."""
        self._rate = rate
        self.request_idr()

    def aim_at(self, bitrate: float) -> None:
        """In place of the coding's own bit rate, if it has one."""
        if isinstance(self._control, RhoRateControl):
            self._control.aim_at(bitrate)

    def start_spooling(self) -> None:
        """Until `start_afresh`, groups go to no connection. They are coded no differently."""

    def request_idr(self) -> None:
        """Have the next frame begin a stream that leans on nothing before it."""
        self._chain_is_over = True

    def restart(self, link: LinkState) -> None:
        """Also forget the groups so far, of which this link will say nothing more. Flush first."""
        self.request_idr()
        self._control.forget(link)

    def _check_time(self, frame: Frame, link: LinkState) -> None:
        if frame.time_us < (0 if self._time_us is None else self._time_us + 1):
            raise SidelightError("each frame's time must be later than the last, from 0 on")
        self._boosts.hear(link.boosts, frame.time_us)

    def _format(self, frame: Frame) -> StreamFormat:
        check_size(frame.width, frame.height)
        profile, key_codec = self._coding.profile, self._coding.key_codec
        return StreamFormat(
            frame.width, frame.height, self._rate, profile, key_codec, self._live, frame.colours
        )

    def _key_is_due(self, format: StreamFormat) -> bool:
        rows, columns = block_grid(format.width, format.height)
        if len(self._pictures) * rows * columns > MAX_GOP_BLOCKS:
            return True
        if length := self._coding.group or (self._matrix and 2):
            return self._since_key >= length
        # These are the figures that the group would have with one frame more.
        wait = ((self._time_us or 0) - self._key_time_us) / 1e6
        short = self._coding.bitrate or format.profile is Profile.LOW_DELAY
        return (
            self._since_key >= MAX_GOP_FRAMES
            or wait + DECODING_S * (self._since_key + 1) > DELAY_BUDGET_S
            or (bool(short) and wait + 0.9 * format.interval_us / 1e6 > SHORT_GROUP_S)
            or (len(self._pictures) + 1) * rows * columns > HELD_BLOCKS
            or (self._motion >= MOTION_IN_A_GROUP and self._since_key >= SHORTEST_GROUP)
        )

    def _close(self, coder: GopEncoder, link: LinkState, keyed: bool, fresh: bool) -> CodedGop:
        pictures, lateness, grain = self._pictures, self._lateness, self._activity.grain
        self._pictures, self._lateness = [], []
        seconds = (sum(lateness) + len(lateness) * coder.format.interval_us) / 1e6
        qp = self._control.plan(GopToCode(coder, pictures, seconds, keyed, fresh), link)
        qp = min(qp + self.coarser, MAX_QP)
        key, grid = None, pictures[0].picture.grid
        since_us = (self._time_us or 0) - round(1e6 * seconds)
        if keyed:
            previous = None if fresh else [coder.reference, *pictures][-2]
            boosts = self._boosts.in_force(since_us, qp, grid)
            key = coder.keys.code(pictures[-1], previous, qp, grain, boosts)
            if len(key) > MAX_MESSAGE * 3 // 4:
                raise SidelightError(f"a key frame of {len(key) >> 20} MiB is too large: raise qp")
            qp = min(self._control.after_key(len(key)) + self.coarser, MAX_QP)
            self._since_key, self._key_time_us, self._motion = 0, self._time_us or 0, 0.0
        boosts = self._boosts.in_force(since_us, qp, grid) if self._matrix is None else ()
        group = coder.code(pictures, lateness, self._time_us or 0, key, qp, grain, boosts)
        self._control.after_group(group)
        return group
