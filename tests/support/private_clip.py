"""Frames that have been through the camera's masker and pipeline, and can be restored again."""

from dataclasses import replace

from sidelight.coding import Coding
from sidelight.keys import Keyring
from sidelight.media.frame import resize
from sidelight.privacy.payload import GopPayload
from sidelight.privacy.restorer import RegionRestorer
from sidelight_client import Privacy
from sidelight_client.encoder.interface import LinkState
from sidelight_client.encoder.pipeline import EncodingPipeline
from sidelight_client.privacy.masker import Masker
from tests.support.footage import RATE

SESSION_ID = 5
KEYS = Keyring.new()
SEALING_KEY = KEYS.for_sealing("porch")


class PrivateClip:
    """`boxes` gives a detector's boxes for a frame's number. The clip begins at `start_s`."""

    def __init__(self, frames, *regions, look="flat", scale=None, boxes=None, start_s=0, **coding):
        masker = Masker(Privacy(regions=regions, look=look), b"seed")
        self.masked = [
            masker.mask(frame, boxes(number) if boxes else None)
            for number, frame in enumerate(frames)
        ]
        self.public = [masked.public for masked in self.masked]
        if scale:
            self.public = [resize(frame, *scale) for frame in self.public]

        pipeline = EncodingPipeline(Coding(**coding), RATE, False, SESSION_ID, scale)
        self.gops = []
        for masked in self.masked:
            captured_at = start_s + masked.public.time_us / 1e6
            self.gops += pipeline.push(masked, LinkState(), SEALING_KEY, captured_at)
        self.gops += pipeline.flush(LinkState())
        self.payloads = [
            GopPayload.parse(gop.message.private_regions, gop.time_us) for gop in self.gops
        ]

    @property
    def unsealed_data(self):
        """Everything that the link can carry of the clip, except the sealed payloads."""
        messages = [replace(gop.message, private_regions=b"") for gop in self.gops]
        planes = [[layer.planes.tobytes() for layer in gop.layers if layer] for gop in self.gops]
        return messages, planes

    def restore(self, keys=KEYS, payloads=None, session_id=SESSION_ID, camera="porch"):
        """Return a `RestoredFrame` for each frame."""
        restorer = RegionRestorer(session_id, camera)
        restorer.add(self.payloads if payloads is None else payloads)
        return [restorer.restore(frame, frame.time_us, keys) for frame in self.public]

    def restored_frames(self, keys=KEYS):
        return [restored.frame for restored in self.restore(keys)]
