"""A real archive that tests fill with numbered frames, as ingest would, but without a camera."""

from contextlib import contextmanager
from functools import cache

from sidelight.keys import Keyring
from sidelight.media.frame import Frame
from sidelight.protocol.recording import NEVER_US, StreamOrigin
from sidelight_server.auth.rights import ViewLimits
from sidelight_server.config import RecordingConfig
from sidelight_server.decoder.output import DecodedFrame, FrameActivity
from sidelight_server.health import ServerHealth
from sidelight_server.recording import clips
from sidelight_server.recording.adapt import ViewerAccess
from sidelight_server.recording.archive import Archive
from sidelight_server.recording.catalogue import ALL_TIME
from sidelight_server.recording.fragment import Fragment, RecordingEncoder, recording_format
from sidelight_server.recording.mp4 import Mp4Sample
from sidelight_server.recording.rebuild import open_catalogue
from sidelight_server.recording.recorder import Segmenter
from tests.support.footage import INTERVAL_US, RATE
from tests.support.numbered import numbered, numbers_in

NOON_US = 1_900_000_000_000_000  # the wall-clock time at which a capture session starts by default
MINUTE_US = 60_000_000


@cache
def _key_frame(number):
    (frame,) = numbered([number])
    frame_format = recording_format(frame)
    return frame_format, RecordingEncoder(frame_format, RATE, 30).encode(frame, is_key=True)


def lone_frame(number, time_us, duration_us, size=0, offset_us=NOON_US):
    """Return a fragment of one numbered frame, padded to about `size` bytes with filler data."""
    frame_format, data = _key_frame(number)
    if size:
        filler = b"\x0c" + b"\xff" * (size - len(data)) + b"\x80"  # an H.264 NAL unit of type 12
        data += len(filler).to_bytes(4) + filler
    return Fragment(1, time_us, offset_us + time_us, frame_format, (Mp4Sample(data, duration_us),))


class ArchiveHarness:
    """An archive in the data folder `folder`, and the storage acks that its cameras would get."""

    def __init__(self, folder, catalogue, **settings):
        self.folder = folder
        self.catalogue = catalogue
        self.health = ServerHealth()
        self.settings = RecordingConfig(**{"fragment_s": 1, "free_megabytes": 0} | settings)
        self.archive = Archive(folder, catalogue, self.settings, self.health)
        self.acks = []

    def segmenter(
        self, camera="porch", session_id=1, offset_us=NOON_US, from_us=0, is_age_reliable=True
    ):
        origin = StreamOrigin(session_id, from_us, 0, is_age_reliable, NEVER_US)
        return Segmenter(self.archive, camera, origin, offset_us, self.settings, self.acks.append)

    def record(self, numbers, segmenter=None, moving=(), offset_us=None, **origin):
        """Record numbered frames, each at its number of frame intervals.

        A segmenter that is given is left open. Otherwise one is made from `origin`, and flushed.
        """
        if segmenter is None:
            segmenter = self.segmenter(**origin)
            self.record(numbers, segmenter, moving, offset_us)
            segmenter.flush()
            return
        for number, frame in zip(numbers, numbered(numbers), strict=True):
            timed = Frame(*frame.planes, number * INTERVAL_US)
            activity = FrameActivity(motion=0.1 if number in moving else 0.0)
            segmenter.add(DecodedFrame(timed, RATE, activity=activity), offset_us)

    def add_minutes(self, minutes, camera="porch", size=0, offset_us=NOON_US):
        """Add a segment for each of these minutes, without the cost of coding it."""
        for minute in minutes:
            fragment = lone_frame(0, minute * MINUTE_US, MINUTE_US, size, offset_us)
            self.archive.append(camera, None, fragment)

    def minutes(self, camera="porch"):
        """Return the minutes whose segments are both in the catalogue and on the disk."""
        return [
            segment.first_us // MINUTE_US
            for segment in self.catalogue.segments_in(camera, *ALL_TIME)
            if (self.archive.folder / segment.path).exists()
        ]

    def clip(self, *span, camera="porch", keys=None):
        """Return the MP4 of a span, or of all time, for a role that may see everything."""
        access = ViewerAccess(limits=ViewLimits(regions=("*",)), keys=keys or Keyring())
        chunks = clips.stream_clip(self.archive, camera, *(span or ALL_TIME), access)
        return b"".join(chunk.data for chunk in chunks)

    def numbers(self, *span, **options):
        """Return the numbers of the frames in `clip`."""
        data = self.clip(*span, **options)
        return numbers_in(data) if data else []

    def acknowledged(self):
        """Return the numbers of the frames that the acks say are stored."""
        stored = []
        first = 0
        for ack in self.acks:
            end = ack.until_us // INTERVAL_US + 1
            if ack.is_stored:
                stored += range(first, end)
            first = end
        return stored

    def files(self):
        """Return the listed segments' files, oldest first."""
        return [self.archive.folder / segment.path for segment in self.catalogue.oldest(1000)]


@contextmanager
def open_archive(folder, database_url=None, **settings):
    """Yield an `ArchiveHarness`. The settings are those of the `[recording]` section."""
    with open_catalogue(folder, database_url) as catalogue:
        yield ArchiveHarness(folder, catalogue, **settings)
