"""The robust profile's side of the protocol. It stands in for `Decoder`, does no I/O and reads no
clock. Its steps run one at a time: a shipment's decoding, or a run of frames leaving.
"""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from itertools import islice

from sidelight.errors import ProtocolError
from sidelight.protocol import fec
from sidelight.protocol.fec import FecBlockHeader, FrameStamp, ReceiverReport
from sidelight.protocol.parser import serialize
from sidelight.protocol.recording import StreamOrigin
from sidelight_server.decoder.interface import VideoDecoder, VideoMessage
from sidelight_server.decoder.noise_model import NoiseModel
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.output import DecodedFrame, DecoderStats, motion_in
from sidelight_server.decoder.robust.contents import (
    DescriptionFrame,
    FecBlockContents,
    FrameIntegrity,
)
from sidelight_server.decoder.robust.description import DescriptionDecoder
from sidelight_server.decoder.robust.feedback_free import FeedbackFreeDecoder
from sidelight_server.decoder.robust.merger import LONGEST_GAP_US, DescriptionMerger
from sidelight_server.decoder.robust.side_data import ReceivedSideData, SideDataBuffer
from sidelight_server.decoder.slepian_wolf import SyndromeCounters
from sidelight_server.decoder.timing import LinkTiming
from sidelight_server.decoder.wyner_ziv import MAX_WAITING_BYTES

_PARTNER_WITHIN_S = 1.0  # that one description waits for the other, if that came the last time
_HURRY_AFTER_S = 2.0  # a live shipment that has waited this long gives its keys alone
_MOST_WAITING = 256  # shipments
_USUAL_AGE_US = 600_000  # of a shipment's last frame, when it has come
_RUN = 16  # frames that leave in one step


@dataclass(slots=True, eq=False)
class RobustTask:
    work: Callable[[], None]
    error: Exception | None = None

    def run(self) -> None:
        try:
            self.work()
        except Exception as error:  # raised again when it is handed back
            self.error = error


def origin_in_header(block: fec.FecBlock) -> StreamOrigin | None:
    return origin_of(serialize(block))


def origin_of(payload: bytes) -> StreamOrigin | None:
    """For a stream that begins with this shipment, if its outline has come."""
    if (outline := FecBlockContents(fec.read(payload)[1]).outline) is None:
        return None
    from_us = max(outline.last_frame.time_us - 2 * LONGEST_GAP_US, 0)
    return StreamOrigin(
        outline.session_id, from_us, outline.last_frame.time_us - from_us + _USUAL_AGE_US, True
    )


def _is_worth_sending_again(shown: DescriptionFrame, riding: ReceivedSideData) -> bool:
    """The spool has the first description alone, so with two that costs half of the frames."""
    if shown.health is FrameIntegrity.DAMAGED or riding.lacks_regions:
        return True
    is_poor = shown.health is FrameIntegrity.INTERPOLATED or riding.lacks_tracks
    return is_poor and shown.outline.descriptions == 1


class RobustDecoder(VideoDecoder[RobustTask]):
    def __init__(
        self,
        options: DecoderOptions,
        model: NoiseModel | None = None,
        over_a_base: NoiseModel | None = None,
    ) -> None:
        self._tally, self._totals, self._timing = SyndromeCounters(), Counter[str](), LinkTiming()
        self._unasked = FeedbackFreeDecoder(
            model or options.load_model(), options.refine, self._tally
        )
        self._strands, self._merger = (
            tuple(DescriptionDecoder(options, over_a_base) for _ in range(2)),
            DescriptionMerger(options.side_information_methods),
        )
        self._waiting: deque[tuple[int, FecBlockContents, float]] = deque()
        self._heard: list[FecBlockHeader | None] = [
            None,
            None,
        ]  # each description's latest, once decoded
        self._lead: deque[tuple[FrameStamp, float]] = deque()  # shipments that await their partners
        self._until, self._has_ended = FrameStamp(-1, 0), False
        self._riders = SideDataBuffer()
        self._ready: list[DescriptionFrame] = []
        self._last: DescriptionFrame | None = None
        self._is_time_made_up = False  # the last frame's, which is to be sent again
        self._advice = ReceiverReport(0, False, 0, 0, (0, 0))
        self._is_running = self._is_abandoned = False

    @property
    def is_complete(self) -> bool:
        is_busy = self._is_running or self._waiting or self._lead or self._ready
        return self._has_ended and not is_busy and not self._merger.has_frames(self._until, True)

    @property
    def has_ended(self) -> bool:
        return self.is_complete and self._advice.has_ended

    @property
    def stats(self) -> DecoderStats:
        return DecoderStats(**self._totals, **asdict(self._tally))

    def receive(self, message: VideoMessage | bytes, now: float) -> None:
        payload = message if isinstance(message, bytes) else serialize(message)  # TEMP
        if fec.lane_of(payload) not in (0, 1):
            raise ProtocolError("a stream of shipments holds something else")
        lane, units = fec.read(payload)
        if (
            len(self._waiting) >= _MOST_WAITING
            or sum(c.size for _, c, _ in self._waiting) > MAX_WAITING_BYTES
        ):
            raise ProtocolError("shipments come faster than they can be decoded")
        if outline := (contents := FecBlockContents(units)).outline:
            self._timing.captured(outline.last_frame.time_us, now)
            self._waiting.append((lane, contents, now))

    @property
    def queueing_s(self) -> float:
        return 0.0

    def anchor(self, time_us: int, now: float) -> None:
        pass

    def flush(self, now: float) -> bool:
        self._is_abandoned = True
        return self.work(now)

    def take_task(self, now: float) -> RobustTask | None:
        if self._is_running:
            return None
        while self._lead and self._is_settled(*self._lead[0], now):
            self._until = max(self._until, self._lead.popleft()[0])
        is_final = self._has_ended and not self._lead and not self._waiting
        if self._merger.has_frames(self._until, is_final):
            self._is_running = True
            return RobustTask(
                lambda: self._ready.extend(islice(self._merger.frames(self._until, is_final), _RUN))
            )
        if self._waiting:
            self._is_running, (lane, contents, arrival) = True, self._waiting.popleft()
            return RobustTask(lambda: self._decode(lane, contents, arrival, now))
        return None

    def finish_task(self, step: RobustTask, now: float) -> None:
        self._is_running = False
        if step.error:
            raise step.error

    def frames(self, now: float) -> Iterator[DecodedFrame]:
        if not self._is_running:
            ready, self._ready = self._ready, []
            for shown in ready:
                yield self._put_out(shown, now)

    def outgoing(self, now: float, *, busy: bool = False) -> bytes | None:
        last = self._advice
        if self._is_running or self._ready or self._merger.has_frames(self._until, False):
            return None
        # Frames that wait to be interpolated count as done: the camera can do no more for them.
        failed, (first, second) = self._tally.failed_codewords, self._strands
        # The first description's next chain of keys starts a new strip of private regions too.
        broken = max(first.broken, self._riders.broken), second.broken
        counts = self._tally.codewords - failed, failed, broken
        self._advice = ReceiverReport(self._until.number + 1, self.is_complete, *counts)
        return fec.write_report(self._advice) if self._advice != last else None

    def deadline(self) -> float | None:
        return self._lead[0][1] + _PARTNER_WITHIN_S if self._lead else None

    def _decode(self, lane: int, contents: FecBlockContents, arrival: float, now: float) -> None:
        outline = contents.outline
        assert outline
        if (
            (last := self._heard[lane])
            and outline.gops
            and outline.gops[0].frames[0] <= last.last_frame
        ):
            raise ProtocolError("the frames' times do not move forward")
        is_hurried = outline.format.live and now > arrival + _HURRY_AFTER_S
        if outline.gops:
            frames = self._strands[lane].decode(contents, None if is_hurried else self._unasked)
            self._merger.add(frames)
            self._riders.add(contents)
        self._totals.update(
            key_bits=8 * sum(len(own.data) for part in contents.slices.values() for own in part),
            mode_bits=8 * sum(len(group.modes) for group in contents.guide or ()),
            degraded_frames=is_hurried * sum(len(group.frames) - 1 for group in outline.gops),
        )
        self._heard[lane], self._has_ended = outline, self._has_ended or not outline.gops
        self._lead.append((outline.last_frame, arrival))

    def _is_settled(self, until: FrameStamp, arrival: float, now: float) -> bool:
        """Whether to wait no longer for the other description's shipment of these frames."""
        latest = self._heard[0] or self._heard[1]
        assert latest
        behind = min(
            own.last_frame.number if own else -1 for own in self._heard[: latest.descriptions]
        )
        if behind >= until.number or until <= self._until:
            return True
        is_away = behind < self._until.number and latest.format.live
        is_late = self._is_abandoned or now >= arrival + _PARTNER_WITHIN_S
        return (is_away or is_late) and not self._waiting

    def _put_out(self, shown: DescriptionFrame, now: float) -> DecodedFrame:
        outline, time_us, last = shown.outline, shown.reference.time_us, self._last
        if last and time_us <= last.reference.time_us:
            raise ProtocolError("the frames' times do not move forward")
        format, self._last = outline.format, shown
        riding = self._riders.of(FrameStamp(shown.number, time_us))
        is_guess = outline.has_feedback and _is_worth_sending_again(shown, riding)
        self._totals.update(
            {"key_frames" if shown.sent is None else "wz_frames": 1},
            concealed_frames=shown.health is not FrameIntegrity.WHOLE,
            interpolated_frames=shown.is_missing,
        )
        is_next = last is not None and last.number + 1 == shown.number
        has_gap = (
            outline.has_feedback and shown.number > 0 and (not is_next or self._is_time_made_up)
        )
        self._is_time_made_up = is_guess and shown.is_missing
        return DecodedFrame(
            shown.reference.picture.cropped(*shown.size, time_us, format.colours),
            format.rate * outline.descriptions,
            shown.sent,
            self._timing.delay(time_us, now) if format.live else 0.0,
            format.live,
            follows=is_next and last is not None and last.size == shown.size,
            shed_until_us=time_us - 1 if has_gap else None,
            motion=None if shown.sent is None or shown.is_missing else motion_in(shown.sent),
            is_guess=is_guess,
            before_us=last.reference.time_us if last else None,
            bundle=riding.bundle,
            is_concealed=shown.health is not FrameIntegrity.WHOLE,
            tracks=riding.tracks,
            scene_us=time_us + self._timing.offset_us * format.live,
        )
