"""This node's figures for Prometheus, read off when it is scraped."""

import time
from collections.abc import Iterator, Sequence

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from sidelight_server.health import ServerHealth, Trouble
from sidelight_server.live.camera_health import State
from sidelight_server.live.feed import CameraFeed

# A camera's statistic, the metric that it becomes, and what that means.
_GAUGES = (
    ("bits_per_second", "bits_per_second", "Of the live video, both ways"),
    ("frames_per_second", "frames_per_second", "Put out live"),
    ("delay_s", "delay_seconds", "From capture to leaving the decoder"),
    ("round_trip_s", "round_trip_seconds", "To the camera and back"),
    ("spool_bytes", "spool_bytes", "In the camera's spool"),
    ("spool_frames", "spool_frames", "Waiting in the camera's spool"),
)
_COUNTERS = (
    ("frames", "frames", "Put out live"),
    ("degraded_frames", "degraded_frames", "Put out before all their bits were decoded"),
    ("shed_frames", "shed_frames", "Not put out live, because the server was overloaded"),
    ("concealed_frames", "concealed_frames", "Put out with something made up for a loss"),
    ("spared_bits", "spared_bits", "That decoding with other cameras has saved"),
    ("recovered_symbols", "recovered_symbols", "Lost on the way, and solved from mixtures"),
    ("lost_symbols", "lost_symbols", "Lost on the way, for good"),
    ("skipped_frames", "skipped_frames", "Decoded too late to be shown"),
    ("bytes_up", "received_bytes", "From the camera"),
    ("bytes_down", "sent_bytes", "To the camera"),
    ("dropped_wz_frames", "dropped_wz_frames", "Lost from a full spool"),
    ("dropped_key_frames", "dropped_key_frames", "Lost from a full spool"),
    ("damaged_spool_frames", "damaged_spool_frames", "Lost to damage in the spool"),
    ("backlog_faults", "backlog_faults", "Times that its backlog could not be decoded"),
    ("unreadable_frames", "unreadable_frames", "That the source sent damaged"),
    ("unencoded_frames", "unencoded_frames", "Skipped because the camera was too slow"),
    ("diverted_frames", "diverted_frames", "Spooled because the link was too slow"),
    ("unrecorded_frames", "unrecorded_frames", "Put off because the recorder was too slow"),
)


class MetricsCollector(Collector):
    def __init__(
        self,
        feeds: Sequence[CameraFeed],
        health: ServerHealth,
        gauges: dict[str, tuple[str, float]],
    ) -> None:
        """`gauges` has a meaning and a value for each further name."""
        self._feeds, self._health, self._gauges = feeds, health, gauges

    def text(self) -> bytes:
        return generate_latest(self)

    def collect(self) -> Iterator[Metric]:
        yield from PROCESS_COLLECTOR.collect()
        yield from self._cameras()
        yield from self._camera_health()
        for name, (meaning, value) in self._gauges.items():
            yield GaugeMetricFamily(f"sidelight_{name}", meaning, value)
        counts = self._health.counts
        troubles = set(self._health.troubles())
        troubles.update(*(feed.health.troubles(time.monotonic()) for feed in self._feeds))
        family = GaugeMetricFamily("sidelight_trouble", "1 while it lasts", labels=["kind"])
        for trouble in Trouble:
            family.add_metric([trouble], trouble in troubles)
        yield family
        yield CounterMetricFamily(
            "sidelight_recorded_frames", "Made durable", counts["recorded_frames"]
        )
        deleted = CounterMetricFamily("sidelight_deleted_bytes", "Of footage", labels=["reason"])
        for reason in ("age", "size", "disk"):
            deleted.add_metric([reason], counts[f"deleted_for_{reason}_bytes"])
        yield deleted
        refusals = CounterMetricFamily(
            "sidelight_refusals", "Of what would have passed a limit", labels=["kind"]
        )
        for kind, count in sorted(counts.copy().items()):
            if "_refused_" in kind or kind in ("slow_readers_dropped", "stills_deleted_for_disk"):
                refusals.add_metric([kind], count)
        yield refusals

    def _cameras(self) -> Iterator[Metric]:
        online = GaugeMetricFamily("sidelight_camera_online", "To this node", labels=["camera"])
        for feed in self._feeds:
            online.add_metric([feed.name], feed.link is not None)
        yield online
        figures = {feed.name: feed.figures(time.monotonic()) for feed in self._feeds if feed.since}
        for kind, table in ((GaugeMetricFamily, _GAUGES), (CounterMetricFamily, _COUNTERS)):
            for statistic, name, meaning in table:
                family = kind(f"sidelight_camera_{name}", meaning, labels=["camera"])
                for camera, own in figures.items():
                    family.add_metric([camera], own[statistic])
                yield family

    def _camera_health(self) -> Iterator[Metric]:
        now = time.monotonic()
        states = GaugeMetricFamily(
            "sidelight_camera_state", "1 for its present state", labels=["camera", "state"]
        )
        troubles = GaugeMetricFamily(
            "sidelight_camera_trouble", "Present while it lasts", labels=["camera", "kind"]
        )
        errors = GaugeMetricFamily(
            "sidelight_camera_source_error", "The source's last error", labels=["camera", "error"]
        )
        captured = GaugeMetricFamily(
            "sidelight_camera_last_frame_timestamp_seconds",
            "When its newest frame was captured",
            labels=["camera"],
        )
        for feed in self._feeds:
            for state in State:
                states.add_metric([feed.name, state], state is feed.health.state(now))
            for trouble in feed.health.troubles(now):
                troubles.add_metric([feed.name, trouble], 1)
            if feed.health.source_error:
                errors.add_metric([feed.name, feed.health.source_error], 1)
            if feed.latest:
                captured.add_metric([feed.name], feed.latest.captured_us / 1e6)
        yield from (states, troubles, errors, captured)
