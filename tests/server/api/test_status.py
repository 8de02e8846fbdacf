import json

from prometheus_client.parser import text_string_to_metric_families


def test_health_needs_no_token(server, porch):
    assert json.load(server.get("/healthz", token=None)) == {"status": "ok"}


def test_prometheus_can_read_the_metrics(api, porch, numbered_source):
    assert api.server.camera("shed", numbered_source, "--pace", "fast").wait() == 0
    families = text_string_to_metric_families(api.get("/metrics").body.decode())
    values = {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }
    assert values["sidelight_camera_online", "porch"] == 1
    assert values["sidelight_camera_online", "shed"] == 0
    assert values["sidelight_camera_frames_total", "shed"] == 90
    assert values["sidelight_recorded_frames_total",] >= 90
    assert values["sidelight_recordings_bytes",] > 1000
    assert values["process_resident_memory_bytes",] > 1000
