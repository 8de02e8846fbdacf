"""The encoder of the profiles that have key frames and WZ frames. It decides where GOPs end.

A GOP ends with its key frame, so its WZ frames wait in the buffer until that frame comes. The first
frame of a stream, and the first after a scene cut, is an IDR frame and a GOP by itself. In a
low-delay profile nothing waits: every frame is a GOP, and is extrapolated unless a key is due.
"""

from fractions import Fraction

from sidelight.coding import DEFAULT_QP, MAX_GOP_FRAMES, MAX_QP, Coding
from sidelight.errors import SidelightError
from sidelight.kernels.native import Flags
from sidelight.kernels.picture import block_grid
from sidelight.limits import MAX_MESSAGE
from sidelight.media.frame import Frame
from sidelight.protocol.video import MAX_GOP_BLOCKS, StreamFormat
from sidelight_client.encoder import classic
from sidelight_client.encoder.analysis import GopBuffer, NoiseLevel
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.gop_coder import FeatureExtractor, GopEncoder, GopKind
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.rate_control import ConstantQp, RateControl, RhoRateControl
from sidelight_client.encoder.traits import ProfileTraits

# A GOP's first frame waits for its last, and then for all of them to be decoded. GOPs are as long
# as keeps that delay within a budget.
DELAY_BUDGET_S = 1.16
DECODING_S = 0.03  # allowed for each frame, round trips included
# Rate control needs short GOPs, to correct itself sooner. So do extrapolated frames, each of which
# builds on the errors of the last.
SHORT_GOP_S = 0.4
# A GOP also ends once the shares of blocks that moved in its frames, squared, add up to this.
# Where most of the picture moves there is little to skip, and a key frame is the cheaper way.
MAX_GOP_MOTION = 0.3
MIN_MOVING_GOP_FRAMES = 2
MAX_BUFFERED_BLOCKS = 270_000  # in the raw frames of a GOP: 26 MB, or eight frames of 1080p


class WynerZivEncoder:
    """A `VideoEncoder` whose GOPs are WZ frames followed by a key frame."""

    spools_differently = False

    def __init__(
        self,
        coding: Coding,
        rate: Fraction,
        live: bool,
        traits: ProfileTraits,
        extract_features: FeatureExtractor | None = None,
    ) -> None:
        """With `extract_features`, every coded layer gets the `features` that it returns."""
        self.qp_offset = 0  # this is added to every QP that rate control chooses
        self._coding = coding
        self._traits = traits
        self._extract_features = extract_features
        self._buffer = GopBuffer(coding, rate, live)
        self._coder: GopEncoder | None = None  # of the current stream

        qp = coding.qp
        self._matrix: int | None = None
        if traits.uses_quantisation_matrix:
            self._matrix = coding.matrix or classic.matrix_for(qp or DEFAULT_QP)
            qp = qp or classic.KEY_QPS[self._matrix - 1]
        self._rate_control: RateControl = (
            RhoRateControl(coding.bitrate, qp) if coding.bitrate else ConstantQp(qp or DEFAULT_QP)
        )

        self._last_key_us = 0
        self._frames_since_key = 0
        self._motion_since_key = 0.0

    @property
    def noise_level(self) -> NoiseLevel:
        return self._buffer.analyser.noise_level

    def push(self, frame: Frame, link_state: LinkState) -> list[CodedGop]:
        buffer = self._buffer
        buffer.admit(frame, link_state.boosts)
        gops = []
        if self._coder is None or buffer.needs_new_stream(frame):
            gops += self.flush(link_state)
            self._coder = self._create_coder(buffer.start_stream(frame))

        analysed = buffer.analyse(frame)
        is_cut = buffer.analyser.is_cut and self._traits.fixed_gop_frames is None
        is_idr = self._coder.reference is None or is_cut
        if is_idr:
            gops += self.flush(link_state)

        buffer.append(analysed, frame.time_us)
        self._frames_since_key += 1
        self._motion_since_key += buffer.analyser.motion**2
        if is_idr:
            gops.append(self._code_gop(GopKind.IDR, link_state))
        elif self._is_key_due(self._coder.format, frame.time_us):
            gops.append(self._code_gop(GopKind.INTERPOLATED, link_state))
        elif self._traits.is_low_delay:
            gops.append(self._code_gop(GopKind.EXTRAPOLATED, link_state))
        return gops

    def flush(self, link_state: LinkState) -> list[CodedGop]:
        if not self._buffer.frames:
            return []
        return [self._code_gop(GopKind.INTERPOLATED, link_state)]

    def request_idr(self) -> None:
        self._buffer.is_idr_requested = True

    def restart(self, link_state: LinkState) -> None:
        self.request_idr()
        self._rate_control.restart(link_state)

    def start_spooling(self) -> None:
        pass

    def set_rate(self, rate: Fraction) -> None:
        self._buffer.rate = rate
        self.request_idr()

    def exclude_blocks(self, masked_blocks: Flags | None, private_share: float) -> None:
        self._buffer.masked_blocks = masked_blocks
        self.request_idr()
        if self._coding.bitrate:
            self.set_bitrate(self._coding.bitrate * (1 - private_share))

    def set_bitrate(self, bitrate: float) -> None:
        """Aim at this many bits a second in place of the coding's bit rate, if it has one."""
        self._rate_control.set_bitrate(bitrate)

    def _create_coder(self, format: StreamFormat) -> GopEncoder:
        return GopEncoder(
            format,
            self._traits,
            matrix=self._matrix,
            masked_blocks=self._buffer.masked_blocks,
            sends_fusion_mask=self._coding.fusion_mask,
            extract_features=self._extract_features,
        )

    def _is_key_due(self, format: StreamFormat, time_us: int) -> bool:
        """Return whether the latest frame, which has this time, should be a key frame."""
        rows, columns = block_grid(format.width, format.height)
        frame_blocks = rows * columns
        buffered_blocks = len(self._buffer.frames) * frame_blocks
        if buffered_blocks > MAX_GOP_BLOCKS:
            return True
        if fixed_length := self._coding.group or self._traits.fixed_gop_frames:
            return self._frames_since_key >= fixed_length

        # These are the figures that the GOP would have with one frame more.
        wait_s = (time_us - self._last_key_us) / 1e6
        delay_s = wait_s + DECODING_S * (self._frames_since_key + 1)
        length_s = wait_s + 0.9 * format.interval_us / 1e6
        must_be_short = bool(self._coding.bitrate) or self._traits.is_low_delay
        has_much_motion = self._motion_since_key >= MAX_GOP_MOTION
        return (
            self._frames_since_key >= MAX_GOP_FRAMES
            or delay_s > DELAY_BUDGET_S
            or (must_be_short and length_s > SHORT_GOP_S)
            or buffered_blocks + frame_blocks > MAX_BUFFERED_BLOCKS
            or (has_much_motion and self._frames_since_key >= MIN_MOVING_GOP_FRAMES)
        )

    def _code_gop(self, kind: GopKind, link_state: LinkState) -> CodedGop:
        """Code the frames that are in the buffer."""
        assert self._coder
        raw = self._buffer.take()
        qp = self._with_offset(self._rate_control.plan(raw, kind, self._coder, link_state))
        key = None
        if kind.has_key:
            key = self._coder.code_key_frame(raw, kind, qp)
            if len(key) > MAX_MESSAGE * 3 // 4:
                raise SidelightError(f"a key frame of {len(key) >> 20} MiB is too large: raise qp")
            qp = self._with_offset(self._rate_control.after_key(len(key)))
            self._last_key_us = raw.time_us
            self._frames_since_key = 0
            self._motion_since_key = 0.0
        gop = self._coder.code_wz_frames(raw, kind, key, qp)
        self._rate_control.after_gop(gop)
        return gop

    def _with_offset(self, qp: int) -> int:
        return min(qp + self.qp_offset, MAX_QP)
