"""Measures a simulation: the quality and delay of its frames, and its traffic."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict

import cv2
import numpy as np

from sidelight.media.frame import Frame
from sidelight.privacy.restorer import RegionRestorer
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.tools.simulation.ends import KEYS, SESSION_ID
from sidelight_server.tools.simulation.simulator import DeliveredFrame, Simulation
from sidelight_server.tools.simulation.spill_queue import SpillQueue

_LOSSLESS_DB = 99.0  # stands for no error at all


class PooledPsnr:
    """PSNR from the squared error summed over many frames, and not the mean of their PSNRs."""

    def __init__(self) -> None:
        # For Y, U and V.
        self._squared_errors = np.zeros(3)
        self._samples = np.zeros(3)

    def add(self, original: Frame, decoded: Frame) -> None:
        plane_pairs = zip(original.planes, decoded.planes, strict=True)
        self._squared_errors += [cv2.norm(*pair, cv2.NORM_L2SQR) for pair in plane_pairs]
        self._samples += [plane.size for plane in original.planes]

    @property
    def psnr_y(self) -> float:
        return self._psnr_of_planes()[0]

    @property
    def psnr(self) -> float:
        """The planes' PSNRs, weighted as (6 Y + U + V) / 8."""
        y, u, v = self._psnr_of_planes()
        return (6 * y + u + v) / 8

    def _psnr_of_planes(self) -> list[float]:
        ratios = 255**2 * self._samples / np.maximum(self._squared_errors, 1e-9)
        return [min(float(db), _LOSSLESS_DB) for db in 10 * np.log10(ratios)]


class SimulationReport:
    """Compares the frames that come out of a simulation with those that went in."""

    def __init__(self, simulation: Simulation, is_live: bool) -> None:
        self.frames = 0
        self.concealed: list[int] = []  # the numbers, in the output, of the concealed frames
        self._simulation = simulation
        self._is_live = is_live
        self._quality = PooledPsnr()
        self._restorer = RegionRestorer(SESSION_ID)
        self._live_delays_s: list[float] = []
        self._seconds = 0.0

    def measure(self, frames: Iterable[Frame]) -> Iterator[DecodedFrame]:
        """Run the simulation on these frames, and yield the decoded ones in order."""
        with SpillQueue[Frame]() as originals:
            for delivered in self._simulation.record(_copied_to(originals, frames)):
                self._add(delivered, _nearest(originals, delivered.time_us))
                yield delivered.decoded

    def figures(self) -> dict[str, float]:
        """Return the numbers of the report. The decoder's statistics are of the live substream."""
        simulation = self._simulation
        up = simulation.up
        down = simulation.down
        has_delays = self._is_live and self._live_delays_s
        figures = {
            "frames": self.frames,
            "dropped_frames": simulation.camera.session.frames_dropped,
            "spooled_frames": simulation.camera.spool.total_frames,
            "seconds": self._seconds,
            "delivery_seconds": simulation.now - simulation.start_s,
            "bytes_up": up.size,
            "bytes_down": down.size,
            "backlog_bytes": simulation.backlog_bytes,
            "control_bytes_up": simulation.control_bytes_up,
            "messages": len(up.log) + len(down.log),
            "bits_per_second": 8 * (up.size + down.size) / self._seconds,
            "psnr": self._quality.psnr,
            "psnr_y": self._quality.psnr_y,
            "delay_p95_s": float(np.percentile(self._live_delays_s, 95)) if has_delays else 0.0,
        }
        figures |= asdict(simulation.decoder.stats)
        if endpoint := simulation.link.server:
            figures |= asdict(endpoint.fec_stats)
        return figures

    def _add(self, delivered: DeliveredFrame, original: Frame) -> None:
        decoded = delivered.decoded
        if decoded.quality.is_concealed:
            self.concealed.append(self.frames)
        self.frames += 1
        restored = self._with_private_regions(decoded)
        # A frame that stands in for a lost one may be from across a change of size.
        if restored.y.shape == original.y.shape:
            self._quality.add(original, restored)
        if not delivered.is_from_backlog:
            delay_s = delivered.output_at - self._simulation.start_s - original.time_us / 1e6
            self._live_delays_s.append(max(delay_s, 0))
        self._seconds = original.time_us / 1e6 + 1 / decoded.rate

    def _with_private_regions(self, decoded: DecodedFrame) -> Frame:
        """Return the picture that the holder of the keys would see."""
        payload = decoded.side_data.gop_payload
        if payload is None:
            return decoded.frame
        self._restorer.add([payload])
        return self._restorer.restore(decoded.frame, decoded.frame.time_us, KEYS).frame


def _copied_to(queue: SpillQueue[Frame], frames: Iterable[Frame]) -> Iterator[Frame]:
    for frame in frames:
        queue.append(frame)
        yield frame


def _nearest(originals: SpillQueue[Frame], time_us: int) -> Frame:
    """Return the original that is nearest in time, and discard those before it.

    Those were shed or lost. The times need not match, because that of a lost frame is an estimate.
    """
    while len(originals) > 1 and originals[0].time_us + originals[1].time_us < 2 * time_us:
        originals.popleft()
    return originals[0]
