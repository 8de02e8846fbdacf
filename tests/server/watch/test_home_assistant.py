"""Against a real broker, with this test in Home Assistant's place."""

import json
import re
from datetime import UTC, datetime

import paho.mqtt.client as mqtt
import pytest

from sidelight_client import Camera
from tests.support.footage import crossing
from tests.support.pictures import opened
from tests.support.processes import PATIENCE_S, eventually

CONFIG = """
home_assistant = { enabled = true, every_s = 0.5, role = "house" }
roles.house = { cameras = ["back.*"], resolution = 100 }
"""


@pytest.fixture
def heard(broker):
    client, heard = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), {}
    client.on_message = lambda _, __, message: heard.update({message.topic: message.payload})
    client.connect("127.0.0.1", broker.start().port)
    client.subscribe("#")
    client.loop_start()
    yield heard, client
    client.loop_stop()


def test_cameras_are_discovered_kept_up_to_date_and_removed(own_server, broker, heard, clip):
    (heard, client), server = heard, own_server
    server.start("--mqtt", broker.url, config=CONFIG)
    server.camera("back.door", clip, "--loop", "--private", "0,0,64,64")
    server.token("bedroom")

    def entities():
        found = {t: json.loads(p) for t, p in list(heard.items()) if t.endswith("/config") and p}
        by_name = {own["unique_id"].rpartition("_")[2]: own for own in found.values()}
        return by_name if len(found) == 4 else {}

    kinds = {"image": "camera", "motion": "binary_sensor", "bitrate": "sensor", "state": "sensor"}
    found = eventually(entities)
    for name, own in found.items():
        assert re.fullmatch("[a-zA-Z0-9_-]+", own["unique_id"])
        assert f"homeassistant/{kinds[name]}/{own['unique_id']}/config" in heard
        assert (own["availability_mode"], own["device"]["name"]) == ("all", "back.door")
    states = [
        found["image"]["topic"],
        *(found[name]["state_topic"] for name in ("motion", "bitrate")),
    ]
    node, camera = (own["topic"] for own in found["image"]["availability"])

    def is_all_told():
        image, motion, rate = (heard.get(topic) for topic in states)
        available = heard.get(node) == heard.get(camera) == b"online"
        return entities() and available and image and motion == b"ON" and float(rate or 0) > 1

    eventually(is_all_told)
    image = opened(heard[states[0]]).convert("L")
    low, high = image.crop((0, 0, 24, 24)).getextrema()
    assert (image.size, high - low < 4) == ((88, 72), True)
    assert not any("bedroom" in topic for topic in list(heard))
    heard.clear()
    client.publish("homeassistant/status", "online")
    eventually(is_all_told)

    server.tokens.revoke("back.door")
    eventually(
        lambda: (
            not any(payload for topic, payload in list(heard.items()) if topic.endswith("/config"))
        )
    )

    with Camera(server.ws, name="back.yard", token=server.token("back.yard")) as yard:
        found = eventually(entities)
        state, health = (found["state"][own] for own in ("state_topic", "json_attributes_topic"))
        _, available = (own["topic"] for own in found["image"]["availability"])
        yard.wait_connected()
        yard.send_frame(crossing(1)[0])
        times = eventually(lambda: heard.get(found["image"]["json_attributes_topic"]))
        age = datetime.now(UTC) - datetime.fromisoformat(json.loads(times)["captured"])
        assert 0 < age.total_seconds() < PATIENCE_S
        yard.report_no_video("rtsp://10.0.0.2/secret: Connection refused")
        eventually(lambda: (heard[state], heard[available]) == (b"no-video", b"offline"))
        assert json.loads(heard[health]) == {
            "source_error": "Connection refused",
            "troubles": ["no_video"],
        }
        assert found["state"]["availability"] == [{"topic": node}]
    server.process.kill()
    eventually(lambda: heard[node] == b"offline")
