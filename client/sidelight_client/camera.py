"""The camera's Python API: NumPy frames in, a stream to the server out.

`Camera` runs on the caller's thread. For each frame it asks its session where the frame goes, masks
the private regions, encodes the rest, and hands the finished GOPs to the session. The uplink's
thread then sends them. The session changes only under the lock, and encoding is outside it.
"""

import logging
import math
import secrets
import threading
import time
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from types import TracebackType
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sidelight.coding import Coding
from sidelight.errors import SidelightError
from sidelight.media.frame import Frame, from_array
from sidelight.names import check_name
from sidelight.protocol.identity import CameraToken
from sidelight.protocol.recording import SESSION_ID_BITS
from sidelight.shape import DepthQuality, Page
from sidelight.urls import without_urls
from sidelight_client.capture.geometry import PixelSquarer
from sidelight_client.capture.timing import CaptureTimeline, checked_rate
from sidelight_client.encoder.coded_gop import CodedGop
from sidelight_client.encoder.pipeline import EncodingPipeline
from sidelight_client.encoder.tracks import TrackPages, track_pages
from sidelight_client.links.routes import ServerRoutes
from sidelight_client.privacy.key_state import KeyState
from sidelight_client.privacy.masker import Boxes, MaskedFrame, Masker
from sidelight_client.privacy.options import Privacy
from sidelight_client.session import CameraSession, FrameRoute, SessionSettings
from sidelight_client.spool.disk import DiskSpool
from sidelight_client.spool.options import Spool
from sidelight_client.stills.capture import StillCapture
from sidelight_client.stills.options import Stills
from sidelight_client.uplink import SharedCameraState, UplinkSettings, UplinkThread

log = logging.getLogger(__name__)

_CLOSE_TIMEOUT_S = 5.0  # how long a live camera waits for its last frames, or stills, to be stored
_MAX_LAST_STILL_S = 60.0  # a one-way camera spreads a still over less time than this
_KEY_TIMEOUT_S = 5.0  # how long a camera that has never run waits for the server's key


class Camera:
    """Streams frames to a server. It connects, and reconnects, in the background.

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
        self.live = live
        self.is_one_way = one_way
        rate = checked_rate(rate)
        coding = coding or Coding()
        spool = spool or Spool()
        privacy = privacy or Privacy()
        routes = ServerRoutes.parse(server, ca_file, coding, live, one_way)
        camera_token = CameraToken.parse(token)
        coding = coding.for_path_count(len(routes.servers))
        state_folder = spool.folder_for(check_name(name), camera_token.server)
        session_id = secrets.randbits(SESSION_ID_BITS)

        self._key_state = KeyState(privacy, name, state_folder)
        self._masker = Masker(privacy, secrets.token_bytes())
        self._pipeline = EncodingPipeline(coding, rate, live, session_id, scale, depth_quality)
        self._timeline = CaptureTimeline(rate)
        self._square_pixels = PixelSquarer()
        self._stills = StillCapture(stills or Stills())
        self._last_send_at = time.monotonic()
        self._first_time_us: int | None = None
        self._has_waited_for_key = False
        self._is_closed = False

        log.debug("this is run %012x", session_id)
        self._spool = DiskSpool(state_folder, spool.size)
        session_settings = SessionSettings(
            session_id=session_id,
            is_live=live,
            is_one_way=one_way,
            has_bitrate=coding.bitrate is not None,
            spools_differently=self._pipeline.encoder.spools_differently,
        )
        self._session = CameraSession(session_settings, self._spool, rate, time.monotonic())
        self._changed = threading.Condition()
        self._uplink = UplinkThread(
            UplinkSettings(
                routes=routes,
                name=name,
                token=camera_token,
                coding=coding,
                is_live=live,
                state_folder=state_folder,
            ),
            SharedCameraState(
                session=self._session,
                changed=self._changed,
                stills=self._stills,
                key_state=self._key_state,
            ),
        )
        self._spool.on_change = self._uplink.spool_changed
        self._stills.on_result = self._uplink.wake_sender
        self._uplink.start()
        if one_way:
            self.wait_connected()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, _: object, __: TracebackType | None) -> None:
        self.close(timeout=None if kind is None else 0)

    @property
    def frames_done(self) -> int:
        """How many frames the server has acknowledged as stored; one way, how many were sent."""
        return self._session.frames_delivered

    @property
    def spooled(self) -> int:
        """How many frames wait in the spool, including those of earlier capture sessions."""
        return self._spool.report.spool_frames

    @property
    def dropped(self) -> int:
        """How many frames are lost for good, for want of room in the spool or to damage in it."""
        return self._session.frames_dropped

    def wait_connected(self, timeout: float | None = None) -> bool:
        """Wait for a connection, and return whether there is one. Raise if the server refuses."""
        return self._uplink.wait(lambda: self._session.is_connected, timeout)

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
        """Send a copy of a frame, and return whether it went live. A bad token is a RefusedError.

        `timestamp` is in seconds on any clock; without one, a live frame is stamped now. `layout`
        is bgr, rgb, bgrx, rgbx, gray, i420 or nv12. `private` is a detector's boxes, to be hidden
        in this frame: x, y, width and height of each, in pixels. `depth` and `mask` are whole
        numbers of up to 16 bits over the same view, at any size.
        """
        frame = from_array(array, layout, 0)
        now = time.monotonic()
        elapsed_s = now - self._last_send_at if self.live else 0.0
        self._last_send_at = now
        if timestamp is None and self.live:
            timestamp = now
        frame = replace(frame, time_us=self._timeline.place(timestamp, elapsed_s))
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
        has_tracks = depth is not None or mask is not None
        pages = track_pages(depth, mask) if has_tracks else None
        captured_at = time.monotonic() - age_s
        if self._first_time_us is None:
            self._first_time_us = frame.time_us
        frame = replace(frame, time_us=frame.time_us - self._first_time_us)
        self.report_video()
        self._wait_for_key(has_boxes=private is not None)

        route = self._route(frame.time_us, captured_at)
        if route is FrameRoute.FLUSH:
            self.flush()
            self._pipeline.encoder.start_spooling()
            route = self._route(frame.time_us, captured_at, is_flushed=True)
        if route is FrameRoute.DROP:
            return False
        if route is FrameRoute.RESTART:
            self._pipeline.encoder.restart(self._session.link_state)
            self._uplink.wake_sender()
        self._submit(self._encode(frame, private, pages))
        return route is not FrameRoute.SPOOL

    def set_rate(self, rate: float | Fraction) -> None:
        """Change the nominal frame rate. A change costs an IDR frame."""
        if rate == self._session.rate:
            return
        new_rate = checked_rate(rate)
        if new_rate != self._session.rate:
            self.flush()
            with self._changed:
                self._session.rate = new_rate
            self._pipeline.set_rate(new_rate)
            self._timeline.set_rate(new_rate)

    def report_no_video(self, cause: str) -> None:
        """Tell the server that the source has failed, and why. The next frame ends that state."""
        self.flush()
        with self._changed:
            self._session.report_no_video(without_urls(cause))

    def report_video(self) -> None:
        """Tell the server that the source works again, although no frame may be due yet."""
        with self._changed:
            self._session.report_video()

    def count_lost_frames(self, unreadable: int, skipped: int) -> None:
        """Tell the server the totals of frames that came damaged, or were skipped to keep up."""
        with self._changed:
            self._session.report_lost_frames(unreadable, skipped)

    def take_still(self) -> None:
        """Make a still of the next frame that is sent, or of a later one if one is being coded."""
        self._stills.request()

    def flush(self) -> None:
        """Send the frames that are waiting for the end of their GOP, as before a pause."""
        self._submit(self._pipeline.flush(self._session.link_state))

    def drain(self, timeout: float | None = None) -> bool:
        """Flush, and wait until the server has stored every frame, including the spool's.

        If more frames may follow, the server closes its recording after a pause of a few seconds.
        """
        self.flush()
        return self._uplink.wait(self._session.try_drain, timeout)

    def close(self, timeout: float | None = None) -> None:
        """End the stream. What the server has not stored in time stays in the spool.

        By default a live camera waits a few seconds if it has a link, and any other until done.
        """
        if self._is_closed:
            return
        self._is_closed = True
        try:
            self.flush()
            with self._changed:
                self._session.end_video(time.monotonic())
            self._uplink.wake_sender()
            self._wait_for_last_frames(timeout)
            self._wait_for_last_stills(timeout)
        finally:
            self._uplink.stop()
            with self._changed:
                self._session.stop(time.monotonic())
            self._spool.close()

    def _wait_for_key(self, has_boxes: bool) -> None:
        """Give the server one chance to send its key, before the first region has to be sealed."""
        if self._has_waited_for_key or self._key_state.key:
            return
        if has_boxes or self._masker.is_masking:
            self._uplink.wait(lambda: self._key_state.key or self.is_one_way, _KEY_TIMEOUT_S)
            self._has_waited_for_key = True

    def _route(self, time_us: int, captured_at: float, *, is_flushed: bool = False) -> FrameRoute:
        """Ask the session where a frame goes, for as long as it says to wait."""
        with self._changed:
            while True:
                self._uplink.raise_if_failed()
                route = self._session.route_frame(
                    time_us, captured_at, time.monotonic(), is_flushed=is_flushed
                )
                if route is not FrameRoute.WAIT:
                    return route
                self._changed.wait()

    def _encode(
        self, frame: Frame, boxes: Boxes | None, pages: TrackPages | None
    ) -> list[CodedGop]:
        """Mask a frame, offer it as a still, and encode it. Return the GOPs that it ends."""
        key = self._key_state.key
        self._masker.set_remote_regions(self._key_state.remote_regions)
        masked = self._mask(frame, boxes)
        self._save_policy_if_needed(is_sealing=bool(masked.regions) or self._stills.needs_key)
        if masked.regions and key is None:
            self._warn_of_missing_key()
        self._stills.on_frame(masked, key)
        wall_s = time.time() - self._session.age_of(frame.time_us, time.monotonic())
        return self._pipeline.push(masked, self._session.link_state, key, wall_s, pages)

    def _mask(self, frame: Frame, boxes: Boxes | None) -> MaskedFrame:
        squared = self._square_pixels(frame)
        if squared is frame:
            return self._masker.mask(frame, boxes)
        if boxes is not None:
            raise SidelightError("private boxes need a frame whose pixels are square")
        return self._masker.mask(squared, None, stored_size=(frame.width, frame.height))

    def _save_policy_if_needed(self, is_sealing: bool) -> None:
        key_state = self._key_state
        if key_state.has_unsaved_policy and (is_sealing or key_state.has_saved_policy):
            key_state.save(is_sealing)

    def _warn_of_missing_key(self) -> None:
        if self.is_one_way:
            cause = "there is no --private-key"
        else:
            cause = "the server has not sent its key yet"
        with self._changed:
            self._session.warn(f"{cause}, so private regions are being lost", time.monotonic())

    def _submit(self, gops: Sequence[CodedGop]) -> None:
        if not gops:
            return
        with self._changed:
            is_idr_due = self._session.submit(gops, time.monotonic(), time.time())
            may_send = self._session.may_send_video
        if is_idr_due:
            self._pipeline.encoder.request_idr()
        if may_send:
            self._uplink.wake_sender()

    def _wait_for_last_frames(self, timeout: float | None) -> None:
        session = self._session
        if timeout is None and self.live:
            self._uplink.wait(
                lambda: not session.is_connected or session.try_drain(), _CLOSE_TIMEOUT_S
            )
        elif timeout != 0:
            self._uplink.wait(session.try_drain, None if timeout == math.inf else timeout)

    def _wait_for_last_stills(self, timeout: float | None) -> None:
        offer_timeout_s = 0 if timeout == 0 else _CLOSE_TIMEOUT_S
        self._stills.finish(lambda: self._session.is_connected, offer_timeout_s)
        if self.is_one_way and timeout != 0:  # the last still is on its way
            sending_s = _CLOSE_TIMEOUT_S if timeout is None else min(timeout, _MAX_LAST_STILL_S)
            self._uplink.wait(self._session.try_drain, sending_s)
