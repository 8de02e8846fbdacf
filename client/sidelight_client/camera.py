"""The camera's Python API: NumPy frames in, a stream to the server out."""

import logging
import math
import secrets
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.media.frame import Frame, from_array
from sidelight.names import check_name
from sidelight.protocol.identity import CameraToken
from sidelight.protocol.recording import SESSION_ID_BITS, CameraStatus
from sidelight.shape import DepthQuality, Page
from sidelight.urls import without_urls
from sidelight_client.capture.geometry import PixelSquarer
from sidelight_client.capture.timing import CaptureTimeline, checked_rate
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.pipeline import EncodingPipeline
from sidelight_client.encoder.robust.sender import create_sender
from sidelight_client.encoder.tracks import track_pages
from sidelight_client.links.routes import ServerRoutes
from sidelight_client.privacy.key_state import KeyState
from sidelight_client.privacy.masker import Boxes, MaskedFrame, Masker
from sidelight_client.privacy.options import Privacy
from sidelight_client.session import ServerConnection, SessionParts
from sidelight_client.spool.backlog import BacklogProgress
from sidelight_client.spool.disk import DiskSpool
from sidelight_client.spool.options import Spool
from sidelight_client.spool.unacknowledged import UnacknowledgedGops
from sidelight_client.stills.capture import StillCapture
from sidelight_client.stills.options import Stills
from sidelight_client.uplink import UplinkThread

log = logging.getLogger(__name__)

_COMPLAIN_EVERY_S = 30.0
_PARTING_S = 5.0  # how long a live camera waits for its last frames to be kept
_LONG_INTERVAL_S = 4  # the server is told of a longer one, lest it take the camera for dead
_KEY_WITHIN_S = 5.0  # how long a camera that has never run waits for the server's key


class Camera:
    """Streams frames to a server. It connects, and connects again, in the background.

    A `live` camera never waits: what the link cannot take goes to the spool, and is sent behind the
    live video later. Otherwise each call waits for the server, and nothing is dropped or degraded.
    Use it from one thread.

    Video that is larger than `scale`, a width and a height, is shrunk to fit. Stills never are.

    `server` may be several URLs, which are all used at once. A `one_way` camera needs no answer,
    and gets none: it keeps no spool, and nobody can ask it for anything.
    """

    def __init__(
        self,
        server: str | Sequence[str],
        *,
        name: str,
        token: str,
        rate: float | Fraction = 15,
        coding: Coding | None = None,
        live: bool = True,
        ca_file: str | None = None,
        scale: tuple[int, int] | None = None,
        stills: Stills | None = None,
        spool: Spool | None = None,
        privacy: Privacy | None = None,
        one_way: bool = False,
        depth_quality: DepthQuality | None = None,
    ) -> None:
        self._rate = rate = checked_rate(rate)
        coding, spool, privacy = coding or Coding(), spool or Spool(), privacy or Privacy()
        run = secrets.randbits(SESSION_ID_BITS)
        routes, keys = (
            ServerRoutes.parse(server, ca_file, coding, live, one_way),
            CameraToken.parse(token),
        )
        coding, self.is_one_way, self._sent = coding.for_path_count(len(routes.servers)), one_way, 0
        folder = spool.folder_for(check_name(name), keys.server)
        self.live, self._has_bitrate = live, coding.bitrate is not None
        self._custody, self._hider = (
            KeyState(privacy, name, folder),
            Masker(privacy, secrets.token_bytes()),
        )
        self._pipeline, self._timeline = (
            EncodingPipeline(coding, rate, live, run, scale, depth_quality),
            CaptureTimeline(rate),
        )
        self._taker, self._key_wait_s = StillCapture(stills or Stills()), _KEY_WITHIN_S
        self._called_at, self._complained_at = time.monotonic(), -math.inf
        self._origin_us: int | None = None
        self._stream: ServerConnection | None = (
            None  # the one that the encoder's present chain goes to
        )
        self._link, self._skipped, self._is_closed = LinkState(), 0, False
        self._square_pixels = PixelSquarer()
        self._zero = 0.0  # the monotonic time of the frame at time 0, going by the latest frame
        self._status = CameraStatus()

        self._changed = threading.Condition()
        log.debug("this is run %012x", run)
        self._spooler = DiskSpool(folder, spool.size)
        self._ledger, self._progress = (
            UnacknowledgedGops(run, self._spooler),
            BacklogProgress(run, live),
        )
        holdings = SessionParts(
            self._changed,
            self._ledger,
            self._spooler,
            self._progress,
            self._taker,
            self._custody,
            self._full_status,
        )
        self._uplink = UplinkThread(
            routes, folder, name, keys, partial(create_sender, coding, live), holdings
        )
        if one_way:
            self.wait_connected()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, _: object, __: TracebackType | None) -> None:
        self.close(timeout=None if kind is None else 0)

    @property
    def frames_done(self) -> int:
        """How many frames the server has acknowledged as durable; one way, how many were sent."""
        return self._sent + self._ledger.frames_kept + self._progress.frames_kept

    @property
    def spooled(self) -> int:
        """How many frames wait in the spool, those of earlier runs too."""
        return self._spooler.report.spool_frames

    @property
    def dropped(self) -> int:
        """How many frames are lost for good, for want of room in the spool or to damage in it."""
        report = self._spooler.report
        for_room = self._skipped + report.dropped_wz_frames + report.dropped_key_frames
        return for_room + self._spooler.damaged_frames

    def wait_connected(self, timeout: float | None = None) -> bool:
        return self._uplink.wait(lambda: self._uplink.connection, timeout)

    def send(
        self,
        array: NDArray[np.uint8],
        timestamp: float | None = None,
        layout: str = "bgr",
        *,
        private: Boxes | None = None,
        depth: NDArray[Any] | None = None,
        mask: NDArray[Any] | None = None,
    ) -> bool:
        """Send a copy of a frame; False if it was not sent live. A bad token is a RefusedError.

        `timestamp` is in seconds on any clock; without one, a live frame is stamped now. `layout`
        is bgr, rgb, bgrx, rgbx, gray, i420 or nv12. `private` is a detector's boxes, to be hidden
        in this frame: x, y, width and height of each, in pixels. `depth` and `mask` are whole
        numbers of up to 16 bits over the same view, at any size.
        """
        frame, now = from_array(array, layout, 0), time.monotonic()
        waited, self._called_at = now - self._called_at if self.live else 0.0, now
        stamp = now if timestamp is None and self.live else timestamp
        frame = replace(frame, time_us=self._timeline.place(stamp, waited))
        return self.send_frame(frame, private, depth=depth, mask=mask)

    def send_frame(
        self,
        frame: Frame,
        private: Boxes | None = None,
        *,
        depth: NDArray[Any] | Page | None = None,
        mask: NDArray[Any] | Page | None = None,
        age_s: float = 0.0,
    ) -> bool:
        """Like `send`, with no copy: the frame must stay unchanged, and be later than the last.

        `age_s` is how long ago it was captured.
        """
        maps = track_pages(depth, mask)
        self._origin_us = frame.time_us if self._origin_us is None else self._origin_us
        time_us = frame.time_us - self._origin_us
        self._zero = time.monotonic() - age_s - time_us / 1e6
        self.report_video()
        self._await_key(private is not None)
        self._choose_stream(time_us)
        if self._stream is None and self._spooler.is_behind:
            self._skipped += 1
            self._complain("the spool's disk is too slow, and frames are being dropped")
            return False
        custody, key = self._custody, self._custody.key
        self._hider.set_remote_regions(custody.remote_regions)
        hidden = self._hide(replace(frame, time_us=time_us), private)
        custody.save(is_sealing=bool(hidden.regions) or self._taker.needs_key)
        if hidden.regions and key is None:
            cause = (
                "there is no --private-key"
                if self.is_one_way
                else "the server has not sent its key yet"
            )
            self._complain(f"{cause}, so private regions are being lost")
        self._taker.on_frame(hidden, key)
        captured_at = time.time() - self._age_of(time_us)
        self._hand_on(self._pipeline.push(hidden, self._link, key, captured_at, maps))
        return self._stream is not None

    def set_rate(self, rate: float | Fraction) -> None:
        """Change the nominal frame rate. A change costs a key frame that stands alone."""
        if rate != self._rate and (new_rate := checked_rate(rate)) != self._rate:
            self.flush()
            self._rate = new_rate
            self._pipeline.set_rate(new_rate)
            self._timeline.set_rate(new_rate)

    def report_no_video(self, cause: str) -> None:
        """Tell the server that the source has failed, and why. The next frame ends that state."""
        self.flush()
        self._status = replace(self._status, has_video=False, error=without_urls(cause))

    def report_video(self) -> None:
        """Tell the server that the source works again, although no frame may be due yet."""
        if not self._status.has_video:
            self._status = replace(self._status, has_video=True)

    def count_lost_frames(self, unreadable: int, skipped: int) -> None:
        """Tell the server how many of the source's frames were damaged, or were left out for lack
        of time. Both are totals.
        """
        if (unreadable, skipped) != (self._status.unreadable_frames, self._status.skipped_frames):
            self._status = replace(
                self._status, unreadable_frames=unreadable, skipped_frames=skipped
            )

    def take_still(self) -> None:
        """Make a still of the next frame that is sent, or of a later one if one is being coded."""
        self._taker.request()

    def flush(self) -> None:
        """Send the frames that are waiting for the end of their group, as before a pause."""
        self._hand_on(self._pipeline.flush(self._link))

    def drain(self, timeout: float | None = None) -> bool:
        """Flush, and wait until the server has kept every frame, the spool's too.

        If more frames may follow, the server closes its recording after a pause of a few seconds.
        """
        self.flush()
        return self._uplink.wait(self._is_all_kept, timeout)

    def close(self, timeout: float | None = None) -> None:
        """End the stream. What the server has not kept in time stays in the spool for the next run.

        By default a live camera waits a few seconds if it has a link; any other, until done.
        """
        if self._is_closed:
            return
        self._is_closed = True
        try:
            self.flush()
            if connection := self._uplink.connection:
                connection.report_last_status()
            self._end_stream()
            if timeout is None and self.live:
                self._uplink.wait(
                    lambda: not self._uplink.connection or self._is_all_kept(), _PARTING_S
                )
            elif timeout != 0:
                self._uplink.wait(self._is_all_kept, None if timeout == math.inf else timeout)
            self._taker.finish(
                lambda: bool(self._uplink.connection), 0 if timeout == 0 else _PARTING_S
            )
            if self.is_one_way and timeout != 0:  # the last still is on its way
                self._uplink.wait(
                    self._is_all_kept, _PARTING_S if timeout is None else min(timeout, 60)
                )
        finally:
            self._uplink.stop()
            with self._changed:
                self._ledger.give_up(time.monotonic())
            self._spooler.close()

    def _full_status(self) -> CameraStatus:
        """Called from the uplink's thread."""
        return replace(
            self._status,
            interval_s=math.ceil(1 / self._rate) if 1 / self._rate > _LONG_INTERVAL_S else 0,
            skipped_frames=self._status.skipped_frames + self._skipped,
            damaged_spool_frames=self._spooler.damaged_frames,
        )

    def _age_of(self, time_us: int) -> float:
        """Return the seconds since the frame at this time was captured."""
        return max(time.monotonic() - self._zero - time_us / 1e6, 0.0) if self.live else 0.0

    def _hide(self, frame: Frame, boxes: Boxes | None) -> MaskedFrame:
        squared = self._square_pixels(frame)
        if squared is frame:
            return self._hider.mask(frame, boxes)
        if boxes is not None:
            raise SidelightError("private boxes need a frame whose pixels are square")
        return self._hider.mask(squared, None, stored_size=(frame.width, frame.height))

    def _await_key(self, has_boxes: bool) -> None:
        if self._key_wait_s and (has_boxes or self._hider.is_masking) and not self._custody.key:
            self._uplink.wait(lambda: self._custody.key or self.is_one_way, self._key_wait_s)
            self._key_wait_s = 0

    def _choose_stream(self, time_us: int) -> None:
        """Decide whether the next frame goes to a connection or to the spool."""
        stream = self._stream
        self._uplink.wait(
            lambda: self.live or not stream or not stream.is_open or stream.sender.has_room
        )
        if stream and stream.is_open and stream.sender.has_room:
            self._link = stream.sender.link_state
            return
        if stream and stream.is_open:
            advice = "" if self._has_bitrate else "; a bitrate would let it adapt"
            self._complain(f"the link is too slow, so frames are going to the spool{advice}")
        self._stream = None
        if self._pipeline.is_robust:
            self.flush()
            self._pipeline.encoder.start_spooling()
        if not self.live:
            self.flush()
            self._uplink.wait(lambda: self._is_all_kept() and self._uplink.connection)
        # Starting again takes a key frame that stands alone, so a slow link first has to empty.
        if (connection := self._uplink.connection) and connection.sender.is_idle:
            self.flush()
            with self._changed:
                connection.begin_at(time_us, self._age_of(time_us))
                self._ledger.end_reel()
            self._stream, self._link = connection, connection.sender.link_state
            self._pipeline.encoder.restart(self._link)
        elif connection:
            self._status = replace(self._status, diverted_frames=self._status.diverted_frames + 1)

    def _hand_on(self, groups: Sequence[CodedGop]) -> None:
        if not groups:
            return
        with self._changed:
            stream = self._stream if self._stream and self._stream.is_open else None
            for group in groups:
                if self.is_one_way:
                    self._sent += group.frame_count
                else:
                    age_s = self._age_of(group.time_us)
                    self._ledger.add(group, bool(stream), time.monotonic(), time.time(), age_s)
                if stream:
                    stream.sender.submit(group)
            is_reel_full = self._ledger.is_spooling and self._spooler.needs_new_reel
            if self._ledger.is_chain_long(groups[-1]) or (is_reel_full and not stream):
                self._pipeline.encoder.request_idr()
            may_send = stream and stream.sender.may_send
        if stream and may_send:
            stream.wake()

    def _end_stream(self) -> None:
        with self._changed:
            if self._stream:
                self._stream.sender.finish()
                self._stream.wake()

    def _is_all_kept(self) -> bool:
        """Called with the lock held, when no more frames are coming for now."""
        if self._ledger.is_settled:
            self._ledger.end_reel()
        is_out = not self._stream or not self._stream.is_open or self._stream.sender.is_drained
        return self._ledger.is_settled and (self._spooler.is_empty or self.is_one_way) and is_out

    def _complain(self, message: str) -> None:
        if (now := time.monotonic()) > self._complained_at + _COMPLAIN_EVERY_S:
            self._complained_at = now
            log.warning("%s", message)
