"""This node's metrics for Prometheus. They are read from the feeds and counters at each scrape.

The metrics' names, types and labels are public, so a release may add to them but not change them.
"""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sidelight_server.health import ServerHealth, Trouble
from sidelight_server.live.camera_health import State
from sidelight_server.live.feed import CameraFeed


class _CameraMetric(NamedTuple):
    """Exports one of each camera's statistics."""

    statistic: str  # its name in the API
    help: str
    renamed: str | None = None  # if the metric's name differs from the statistic's

    @property
    def name(self) -> str:
        return f"sidelight_camera_{self.renamed or self.statistic}"


_CAMERA_GAUGES = (
    _CameraMetric("bits_per_second", "Of the live video, both ways"),
    _CameraMetric("frames_per_second", "Decoded live"),
    _CameraMetric("delay_s", "From capture to leaving the decoder", renamed="delay_seconds"),
    _CameraMetric("round_trip_s", "To the camera and back", renamed="round_trip_seconds"),
    _CameraMetric("spool_bytes", "In the camera's spool"),
    _CameraMetric("spool_frames", "Waiting in the camera's spool"),
)
_CAMERA_COUNTERS = (
    _CameraMetric("frames", "Decoded live"),
    _CameraMetric("degraded_frames", "Output before all their bands were decoded"),
    _CameraMetric("shed_frames", "Not decoded live, because the server was overloaded"),
    _CameraMetric("concealed_frames", "Output with a loss concealed"),
    _CameraMetric("spared_bits", "That decoding with other cameras has saved"),
    _CameraMetric("recovered_symbols", "Lost on the way, and recovered by error correction"),
    _CameraMetric("lost_symbols", "Lost on the way, for good"),
    _CameraMetric("skipped_frames", "Decoded too late to be shown"),
    _CameraMetric("bytes_up", "From the camera", renamed="received_bytes"),
    _CameraMetric("bytes_down", "To the camera", renamed="sent_bytes"),
    _CameraMetric("dropped_wz_frames", "Lost from a full spool"),
    _CameraMetric("dropped_key_frames", "Lost from a full spool"),
    _CameraMetric("damaged_spool_frames", "Lost to damage in the spool"),
    _CameraMetric("backlog_faults", "Times that its backlog could not be decoded"),
    _CameraMetric("unreadable_frames", "That the source sent damaged"),
    _CameraMetric("unencoded_frames", "Skipped because the camera was too slow"),
    _CameraMetric("diverted_frames", "Spooled because the link was too slow"),
    _CameraMetric("unrecorded_frames", "Left for the backlog because the recorder was too slow"),
)
_DELETION_REASONS = ("age", "size", "disk")
# These counters of ServerHealth are refusals, as are all with "_refused_" in their names.
_OTHER_REFUSALS = ("slow_readers_dropped", "stills_deleted_for_disk")


class MetricsCollector(Collector):
    """Collects the metrics for one scrape."""

    def __init__(
        self,
        feeds: Sequence[CameraFeed],
        health: ServerHealth,
        gauges: dict[str, tuple[str, float]],
    ) -> None:
        """`gauges` has the help text and the value of each further gauge, by its name."""
        self._feeds = feeds
        self._health = health
        self._gauges = gauges

    def text(self) -> bytes:
        """Return the metrics in Prometheus's text format."""
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        now = time.monotonic()
        yield from PROCESS_COLLECTOR.collect()
        yield self._cameras_online()
        yield from self._camera_statistics(now)
        yield from self._camera_health(now)
        for name, (help_text, value) in self._gauges.items():
            yield GaugeMetricFamily(f"sidelight_{name}", help_text, value)
        yield self._troubles(now)
        yield from self._server_counters()

    def _cameras_online(self) -> Metric:
        online = GaugeMetricFamily("sidelight_camera_online", "To this node", labels=["camera"])
        for feed in self._feeds:
            online.add_metric([feed.name], feed.connection.is_online)
        return online

    def _camera_statistics(self, now: float) -> Iterator[Metric]:
        """Yield the statistics of the cameras that have ever connected to this node."""
        statistics_by_camera = {
            feed.name: feed.public_statistics(now) for feed in self._feeds if feed.connection.since
        }
        tables = ((GaugeMetricFamily, _CAMERA_GAUGES), (CounterMetricFamily, _CAMERA_COUNTERS))
        for family_type, metrics in tables:
            for metric in metrics:
                family = family_type(metric.name, metric.help, labels=["camera"])
                for camera, statistics in statistics_by_camera.items():
                    family.add_metric([camera], statistics[metric.statistic])
                yield family

    def _camera_health(self, now: float) -> Iterator[Metric]:
        states = GaugeMetricFamily(
            "sidelight_camera_state", "1 for its present state", labels=["camera", "state"]
        )
        troubles = GaugeMetricFamily(
            "sidelight_camera_trouble", "Present while it lasts", labels=["camera", "kind"]
        )
        errors = GaugeMetricFamily(
            "sidelight_camera_source_error", "The source's last error", labels=["camera", "error"]
        )
        last_frames = GaugeMetricFamily(
            "sidelight_camera_last_frame_timestamp_seconds",
            "When its newest frame was captured",
            labels=["camera"],
        )
        for feed in self._feeds:
            present_state = feed.health.state(now)
            for state in State:
                states.add_metric([feed.name, state], state is present_state)
            for trouble in feed.health.troubles(now):
                troubles.add_metric([feed.name, trouble], 1)
            if feed.health.source_error:
                errors.add_metric([feed.name, feed.health.source_error], 1)
            if latest := feed.pictures.latest:
                last_frames.add_metric([feed.name], latest.captured_us / 1e6)
        yield from (states, troubles, errors, last_frames)

    def _troubles(self, now: float) -> Metric:
        """Return, for each kind of trouble, whether the server or any camera has it."""
        active = set(self._health.troubles())
        for feed in self._feeds:
            active.update(feed.health.troubles(now))
        family = GaugeMetricFamily("sidelight_trouble", "1 while it lasts", labels=["kind"])
        for trouble in Trouble:
            family.add_metric([trouble], trouble in active)
        return family

    def _server_counters(self) -> Iterator[Metric]:
        counts = self._health.counts.copy()  # other threads may add to it meanwhile
        yield CounterMetricFamily(
            "sidelight_recorded_frames", "Made durable", counts["recorded_frames"]
        )

        deleted = CounterMetricFamily("sidelight_deleted_bytes", "Of footage", labels=["reason"])
        for reason in _DELETION_REASONS:
            deleted.add_metric([reason], counts[f"deleted_for_{reason}_bytes"])
        yield deleted

        refusals = CounterMetricFamily(
            "sidelight_refusals", "Of what would have passed a limit", labels=["kind"]
        )
        for kind, count in sorted(counts.items()):
            if "_refused_" in kind or kind in _OTHER_REFUSALS:
                refusals.add_metric([kind], count)
        yield refusals
