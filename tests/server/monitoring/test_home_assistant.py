"""A real server and a real broker, with this test in Home Assistant's place."""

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
COMPONENTS = {"image": "camera", "motion": "binary_sensor", "bitrate": "sensor", "state": "sensor"}


class HomeAssistant:
    """Subscribes to every topic, and keeps the last payload of each."""

    def __init__(self, port):
        self.payloads = {}
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_message = self._on_message
        self.client.connect("127.0.0.1", port)
        self.client.subscribe("#")

    def _on_message(self, client, userdata, message):
        self.payloads[message.topic] = message.payload

    def discovery_messages(self):
        return [
            json.loads(payload)
            for topic, payload in self.payloads.copy().items()
            if topic.endswith("/config") and payload
        ]

    def entities(self):
        """Return one camera's entities by name, or nothing until they have all been announced."""
        messages = self.discovery_messages()
        if len(messages) != len(COMPONENTS):
            return {}
        return {entity["unique_id"].rpartition("_")[2]: entity for entity in messages}

    def restart(self):
        self.payloads.clear()
        self.client.publish("homeassistant/status", "online")


@pytest.fixture
def home(broker):
    home = HomeAssistant(broker.start().port)
    home.client.loop_start()
    yield home
    home.client.loop_stop()


def availability_topics(entity):
    return [source["topic"] for source in entity["availability"]]


def test_cameras_are_discovered_kept_up_to_date_and_removed(own_server, broker, home, clip):
    server = own_server.start("--mqtt", broker.url, config=CONFIG)
    payloads = home.payloads
    server.camera("back.door", clip, "--loop", "--private", "0,0,64,64")
    server.token("bedroom")

    entities = eventually(home.entities)
    for name, entity in entities.items():
        assert re.fullmatch("[a-zA-Z0-9_-]+", entity["unique_id"])
        assert f"homeassistant/{COMPONENTS[name]}/{entity['unique_id']}/config" in payloads
        assert entity["availability_mode"] == "all"
        assert entity["device"]["name"] == "back.door"
    image_topic = entities["image"]["topic"]
    motion_topic = entities["motion"]["state_topic"]
    bitrate_topic = entities["bitrate"]["state_topic"]
    node_topic, available_topic = availability_topics(entities["image"])

    def is_up_to_date():
        return (
            home.entities()
            and payloads.get(node_topic) == payloads.get(available_topic) == b"online"
            and payloads.get(image_topic)
            and payloads.get(motion_topic) == b"ON"
            and float(payloads.get(bitrate_topic) or 0) > 1
        )

    # It gets only what its role may see: one camera, at half its size, with the region masked.
    eventually(is_up_to_date)
    image = opened(payloads[image_topic]).convert("L")
    darkest, brightest = image.crop((0, 0, 24, 24)).getextrema()
    assert image.size == (88, 72)
    assert brightest - darkest < 4
    assert not any("bedroom" in topic for topic in payloads.copy())

    home.restart()
    eventually(is_up_to_date)

    server.tokens.revoke("back.door")
    eventually(lambda: not home.discovery_messages())

    with Camera(server.ws, name="back.yard", token=server.token("back.yard")) as yard:
        entities = eventually(home.entities)
        state_topic = entities["state"]["state_topic"]
        health_topic = entities["state"]["json_attributes_topic"]
        captured_topic = entities["image"]["json_attributes_topic"]
        _, available_topic = availability_topics(entities["image"])

        yard.wait_connected()
        yard.send_frame(crossing(1)[0])
        attributes = json.loads(eventually(lambda: payloads.get(captured_topic)))
        age = datetime.now(UTC) - datetime.fromisoformat(attributes["captured"])
        assert 0 < age.total_seconds() < PATIENCE_S

        yard.report_no_video("rtsp://10.0.0.2/secret: Connection refused")
        eventually(
            lambda: payloads[state_topic] == b"no-video" and payloads[available_topic] == b"offline"
        )
        assert json.loads(payloads[health_topic]) == {
            "source_error": "Connection refused",
            "troubles": ["no_video"],
        }
        assert entities["state"]["availability"] == [{"topic": node_topic}]

    server.process.kill()
    eventually(lambda: payloads[node_topic] == b"offline")
