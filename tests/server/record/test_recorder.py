import numpy as np
import pytest

from sidelight.coding import Coding
from sidelight.protocol import video
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.wyner_ziv import WynerZivEncoder
from sidelight_server.config import RecordingConfig
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.recording.recorder import Recorder
from tests.support.archives import shelved
from tests.support.footage import INTERVAL_US, RATE, SimulatedClip, crossing, frames_of, texture
from tests.support.numbered import numbered


def test_motion_comes_from_the_skip_maps_and_noise_is_not_taken_for_it():
    random, share = np.random.default_rng(0), RecordingConfig().motion_share
    noisy = frames_of([texture(160, 96) + 4 * random.normal(size=(96, 160)) for _ in range(17)])
    for frames, moves in ((noisy, False), (crossing(17, noise=4), True)):
        assert (max(own.motion or 0 for own in SimulatedClip(frames).decoded) >= share) == moves


@pytest.mark.parametrize("profile", ["efficient", "low-delay"])
def test_frames_that_an_overloaded_server_sheds_are_not_acknowledged(tmp_path, profile):
    encoder, decoder = (
        WynerZivEncoder(Coding(group=4, profile=profile), RATE, live=True),
        WynerZivDecoder(DecoderOptions()),
    )
    groups = [group for frame in numbered(range(13)) for group in encoder.push(frame, LinkState())]
    with shelved(tmp_path) as store:
        recorder, now = Recorder(store.cutter()), 0.0
        decoder.receive(video.write_uplink_batch([groups[0].format]), now)
        for group in groups:
            decoder.receive(video.write_uplink_batch([group.message]), now)
            now += 99 * (4 < group.time_us // INTERVAL_US <= 8)  # these wait past their deadline
            while decoder.flush(now):
                recorder.put(list(decoder.frames(now)))
        recorder.close()
        found = store.numbers()
    kept, judged = store.acknowledged(), store.verdicts[-1].until_us // INTERVAL_US + 1
    assert (judged, len(kept), {5, 6, 7} & set(kept)) == (13, len(found), set())
    assert {0, 4, 8, 12} <= set(found)
