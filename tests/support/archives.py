"""An archive, and frames put into it as a lane does, without a camera."""

from contextlib import contextmanager
from functools import cache

from sidelight.keys import Keyring
from sidelight.protocol.recording import NEVER_US, StreamOrigin
from sidelight_server.auth.rights import ViewLimits
from sidelight_server.config import RecordingConfig
from sidelight_server.decoder.output import DecodedFrame
from sidelight_server.health import ServerHealth
from sidelight_server.recording import clips
from sidelight_server.recording.adapt import ViewerAccess
from sidelight_server.recording.archive import Archive
from sidelight_server.recording.fragment import Fragment, RecordingEncoder, recording_format
from sidelight_server.recording.mp4 import Mp4Sample
from sidelight_server.recording.rebuild import open_catalogue
from sidelight_server.recording.recorder import Segmenter
from sidelight_server.recording.verify import ALL_TIME
from tests.support.footage import INTERVAL_US, RATE
from tests.support.numbered import numbered, numbers_in

NOON_US = 1_900_000_000_000_000
MINUTE_US = 60_000_000


@cache
def _key_frame(number):
    (frame,) = numbered([number])
    return recording_format(frame), RecordingEncoder(recording_format(frame), RATE, 30).encode(
        frame, is_key=True
    )


def lone_frame(number, time_us, duration_us, size=0, offset_us=NOON_US):
    """A fragment of one numbered frame, padded to about `size` bytes with H.264's filler data."""
    shape, data = _key_frame(number)
    if size:
        filler = b"\x0c" + b"\xff" * (size - len(data)) + b"\x80"
        data += len(filler).to_bytes(4) + filler
    return Fragment(1, time_us, offset_us + time_us, shape, (Mp4Sample(data, duration_us),))


class Shelved:
    def __init__(self, folder, catalogue, **settings):
        self.folder, self.catalogue, self.health = folder, catalogue, ServerHealth()
        self.settings = RecordingConfig(**{"fragment_s": 1, "free_megabytes": 0} | settings)
        self.archive, self.verdicts = Archive(folder, catalogue, self.settings, self.health), []

    def cutter(self, camera="porch", run=1, offset_us=NOON_US, from_us=0, is_sure=True):
        origin = StreamOrigin(run, from_us, 0, is_sure, NEVER_US)
        return Segmenter(
            self.archive, camera, origin, offset_us, self.settings, self.verdicts.append, None
        )

    def record(self, numbers, cutter=None, moving=(), offset_us=None, **origin):
        """A frame's time is its number of intervals. With no cutter given, it is all flushed."""
        own = cutter or self.cutter(**origin)
        for number, frame in zip(numbers, numbered(numbers), strict=True):
            timed = type(frame)(*frame.planes, number * INTERVAL_US)
            own.add(DecodedFrame(timed, RATE, None, 0, motion=0.1 * (number in moving)), offset_us)
        if cutter is None:
            own.flush()

    def add_minutes(self, minutes, camera="porch", size=0, offset_us=NOON_US):
        """A segment for each of these minutes, without the cost of coding it."""
        for minute in minutes:
            fragment = lone_frame(0, minute * MINUTE_US, MINUTE_US, size, offset_us)
            self.archive.append(camera, None, fragment)

    def minutes(self, camera="porch"):
        """Those that are in the catalogue and on the disk."""
        segments = self.catalogue.segments_in(camera, *ALL_TIME)
        on_disk = (own for own in segments if (self.archive.folder / own.path).exists())
        return [own.first_us // MINUTE_US for own in on_disk]

    def clip(self, *span, camera="porch", keys=None):
        viewing = ViewerAccess(limits=ViewLimits(regions=("*",)), keys=keys or Keyring())
        chunks = clips.stream_clip(self.archive, camera, *(span or ALL_TIME), viewing)
        return b"".join(chunk.data for chunk in chunks)

    def numbers(self, *span, **viewing):
        return numbers_in(data) if (data := self.clip(*span, **viewing)) else []

    def acknowledged(self):
        """The numbers of the frames that the verdicts call kept."""
        kept, judged = [], 0
        for verdict in self.verdicts:
            until = verdict.until_us // INTERVAL_US + 1
            kept, judged = kept + list(range(judged, until)) * verdict.is_stored, until
        return kept

    def files(self):
        return [self.archive.folder / own.path for own in self.catalogue.oldest(1000)]


@contextmanager
def shelved(folder, url=None, **settings):
    with open_catalogue(folder, url) as catalogue:
        yield Shelved(folder, catalogue, **settings)
