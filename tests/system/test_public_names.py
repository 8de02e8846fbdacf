"""Public names that only a running program shows, and that tests/released therefore does not hold.

Dashboards, alerts and scripts depend on them. Each kind has the names that release 0.1.0 gave,
which must never change, and those that have been added since. Put a new name in the second list.
"""

import json
import re

import paho.mqtt.client as mqtt
import pytest
from prometheus_client.parser import text_string_to_metric_families

from sidelight_client import Camera
from tests.support.api import Api
from tests.support.footage import crossing, write_y4m
from tests.support.processes import Broker, Server, eventually, sidelight, spawner


def words(text):
    return set(text.split())


def lines(text):
    return {line.strip() for line in text.strip().splitlines()}


# A camera's `stats` in the API. The simulator's report shares the first two groups.
RELEASED_DECODER_STATISTICS = words("""
    key_frames wz_frames degraded_frames shed_frames concealed_frames interpolated_frames
    key_bits mode_bits syndrome_bits ideal_bits codewords attempts failed_codewords alone_bits
    joint_frames spared_bits round_trip_s
""")
RELEASED_FEC_STATISTICS = words("""
    shipments damaged_shipments symbols recovered_symbols lost_symbols
""")
RELEASED_STATISTICS = (
    RELEASED_DECODER_STATISTICS
    | RELEASED_FEC_STATISTICS
    | words("""
        bits_per_second frames_per_second delay_s blocks_sent frames skipped_frames
        bytes_up bytes_down still_bytes backlog_bytes
        spool_bytes spool_frames dropped_wz_frames dropped_key_frames
    """)
)
ADDED_STATISTICS = words("""
    unrecorded_frames unreadable_frames unencoded_frames diverted_frames damaged_spool_frames
    backlog_faults
""")

# Each Prometheus metric's type, name and labels.
RELEASED_METRICS = lines("""
    counter process_cpu_seconds_total
    gauge process_max_fds
    gauge process_open_fds
    gauge process_resident_memory_bytes
    gauge process_start_time_seconds
    gauge process_virtual_memory_bytes
    gauge sidelight_broker_connected
    gauge sidelight_camera_bits_per_second camera
    counter sidelight_camera_concealed_frames_total camera
    counter sidelight_camera_degraded_frames_total camera
    gauge sidelight_camera_delay_seconds camera
    counter sidelight_camera_dropped_key_frames_total camera
    counter sidelight_camera_dropped_wz_frames_total camera
    gauge sidelight_camera_frames_per_second camera
    counter sidelight_camera_frames_total camera
    counter sidelight_camera_lost_symbols_total camera
    gauge sidelight_camera_online camera
    counter sidelight_camera_received_bytes_total camera
    counter sidelight_camera_recovered_symbols_total camera
    gauge sidelight_camera_round_trip_seconds camera
    counter sidelight_camera_sent_bytes_total camera
    counter sidelight_camera_shed_frames_total camera
    counter sidelight_camera_skipped_frames_total camera
    counter sidelight_camera_spared_bits_total camera
    gauge sidelight_camera_spool_bytes camera
    gauge sidelight_camera_spool_frames camera
    counter sidelight_deleted_bytes_total reason
    gauge sidelight_disk_free_bytes
    counter sidelight_recorded_frames_total
    gauge sidelight_recordings_bytes
    gauge sidelight_trouble kind
    gauge sidelight_viewers
""")
ADDED_METRICS = lines("""
    counter sidelight_camera_backlog_faults_total camera
    counter sidelight_camera_damaged_spool_frames_total camera
    counter sidelight_camera_diverted_frames_total camera
    gauge sidelight_camera_last_frame_timestamp_seconds camera
    gauge sidelight_camera_source_error camera error
    gauge sidelight_camera_state camera state
    gauge sidelight_camera_trouble camera kind
    counter sidelight_camera_unencoded_frames_total camera
    counter sidelight_camera_unreadable_frames_total camera
    counter sidelight_camera_unrecorded_frames_total camera
    counter sidelight_refusals_total kind
""")

# The values of the labels that have a fixed set of them.
RELEASED_DELETION_REASONS = words("age size disk")
RELEASED_TROUBLES = words("not_recording disk_full catalogue damage audit")
ADDED_TROUBLES = words("""
    rebuilding no_video overloaded slow_link lossy_link spool_growing frames_lost slow_camera
    source_damage
""")
ADDED_STATES = words("live idle no-video offline")

RELEASED_HEALTHZ_KEYS = words("status troubles mqtt")

RELEASED_HOME_ASSISTANT_TOPICS = lines("""
    homeassistant/binary_sensor/sidelight_SITE_porch_motion/config
    homeassistant/camera/sidelight_SITE_porch_image/config
    homeassistant/sensor/sidelight_SITE_porch_bitrate/config
    sidelight/state/SITE/porch/available
    sidelight/state/SITE/porch/bitrate
    sidelight/state/SITE/porch/image
    sidelight/state/SITE/porch/motion
    sidelight/state/SITE/status
""")
ADDED_HOME_ASSISTANT_TOPICS = lines("""
    homeassistant/sensor/sidelight_SITE_porch_state/config
    sidelight/state/SITE/porch/captured
    sidelight/state/SITE/porch/health
    sidelight/state/SITE/porch/state
""")

# Over datagrams, the report has the FEC statistics too.
RELEASED_REPORT_KEYS = RELEASED_DECODER_STATISTICS | words("""
    frames dropped_frames seconds bytes_up bytes_down messages bits_per_second psnr psnr_y
    delay_p95_s concealed
""")
ADDED_REPORT_KEYS = words("spooled_frames backlog_bytes control_bytes_up delivery_seconds")


@pytest.fixture(scope="module")
def topics():
    """The MQTT topics that the server has published on."""
    return set()


@pytest.fixture(scope="module")
def server(tmp_path_factory, topics):
    """A server on which every metric has a sample, since only a sample shows its labels.

    It has refused an upload, and its camera has sent a frame and then lost its source.
    """
    folder = tmp_path_factory.mktemp("server")
    with spawner(folder) as spawn:
        broker = Broker(folder, spawn).start()
        subscriber = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        subscriber.on_message = lambda _client, _data, message: topics.add(message.topic)
        subscriber.connect("127.0.0.1", broker.port)
        subscriber.subscribe("#")
        subscriber.loop_start()

        server = Server(folder, spawn)
        server.start("--mqtt", broker.url, config="home_assistant.enabled = true")
        assert Api(server)("PUT", "images/junk", b"not an image").status >= 400
        with Camera(server.ws, name="porch", token=server.token("porch")) as camera:
            camera.wait_connected()
            camera.send_frame(crossing(1)[0])
            eventually(lambda: any(topic.endswith("/image") for topic in topics.copy()))
            camera.report_no_video("Connection refused")
            eventually(lambda: server.state("porch")["source_error"])
            yield server
        subscriber.loop_stop()


@pytest.fixture(scope="module")
def metrics(server):
    return list(text_string_to_metric_families(server.get("/metrics").read().decode()))


def test_a_cameras_statistics_keep_their_names(server):
    assert set(server.state("porch")["stats"]) == RELEASED_STATISTICS | ADDED_STATISTICS


def test_metrics_keep_their_names_types_and_labels(metrics):
    assert [family.name for family in metrics if not family.samples] == []
    signatures = {
        " ".join([family.type, sample.name, *sorted(sample.labels)])
        for family in metrics
        for sample in family.samples
    }
    assert signatures == RELEASED_METRICS | ADDED_METRICS


@pytest.mark.parametrize(
    ("metric", "label", "values"),
    [
        ("sidelight_deleted_bytes", "reason", RELEASED_DELETION_REASONS),
        ("sidelight_trouble", "kind", RELEASED_TROUBLES | ADDED_TROUBLES),
        ("sidelight_camera_state", "state", ADDED_STATES),
    ],
)
def test_labels_keep_their_values(metrics, metric, label, values):
    (family,) = (family for family in metrics if family.name == metric)
    assert {sample.labels[label] for sample in family.samples} == values


def test_healthz_keeps_its_keys(server):
    assert set(json.load(server.get("/healthz"))) == RELEASED_HEALTHZ_KEYS


@pytest.mark.usefixtures("server")
def test_home_assistant_keeps_its_topics(topics):
    found = {re.sub("[0-9a-f]{8}", "SITE", topic) for topic in topics.copy()}
    assert found == RELEASED_HOME_ASSISTANT_TOPICS | ADDED_HOME_ASSISTANT_TOPICS


@pytest.mark.parametrize(
    ("flags", "keys"),
    [
        ([], RELEASED_REPORT_KEYS),
        (["--profile", "robust", "--loss", "0.05"], RELEASED_REPORT_KEYS | RELEASED_FEC_STATISTICS),
    ],
    ids=["websocket", "datagrams"],
)
def test_the_simulators_report_keeps_its_keys(tmp_path, flags, keys):
    clip = write_y4m(tmp_path / "clip.y4m", crossing(9))
    report = tmp_path / "report.json"
    result = sidelight("simulate", clip, "-o", tmp_path / "out.y4m", "--report", report, *flags)
    assert result.returncode == 0, result.stderr
    assert set(json.loads(report.read_text())) == keys | ADDED_REPORT_KEYS
