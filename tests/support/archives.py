"""An archive, and frames put into it as a lane does, without a camera."""

from contextlib import contextmanager
from functools import cache

from sidelight.keys import Keyring
from sidelight.protocol.recording import NEVER_US, Origin
from sidelight_server.access.sight import Sight
from sidelight_server.config import Recording
from sidelight_server.decode.output import DecodedFrame
from sidelight_server.record import clips
from sidelight_server.record.adapt import Viewing
from sidelight_server.record.codec import Transcoder, shape_of
from sidelight_server.record.cutter import Cutter
from sidelight_server.record.fragment import Fragment
from sidelight_server.record.mp4 import Sample
from sidelight_server.store.archive import Archive
from sidelight_server.store.folder import open_catalogue
from sidelight_server.store.verify import ALL_TIME
from sidelight_server.watch.health import Health
from tests.support.footage import INTERVAL_US, RATE
from tests.support.numbered import numbered, numbers_in

NOON_US = 1_900_000_000_000_000
MINUTE_US = 60_000_000


@cache
def _key_frame(number):
    (frame,) = numbered([number])
    return shape_of(frame), Transcoder(shape_of(frame), RATE, 30).encode(frame, is_key=True)


def lone_frame(number, time_us, duration_us, size=0, offset_us=NOON_US):
    """A fragment of one numbered frame, padded to about `size` bytes with H.264's filler data."""
    shape, data = _key_frame(number)
    if size:
        filler = b"\x0c" + b"\xff" * (size - len(data)) + b"\x80"
        data += len(filler).to_bytes(4) + filler
    return Fragment(1, time_us, offset_us + time_us, shape, (Sample(data, duration_us),))


class Shelved:
    def __init__(self, folder, catalogue, **settings):
        self.folder, self.catalogue, self.health = folder, catalogue, Health()
        self.settings = Recording(**{"fragment_s": 1, "free_megabytes": 0} | settings)
        self.archive, self.verdicts = Archive(folder, catalogue, self.settings, self.health), []

    def cutter(self, camera="porch", run=1, offset_us=NOON_US, from_us=0, is_sure=True):
        origin = Origin(run, from_us, 0, is_sure, NEVER_US)
        return Cutter(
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
        viewing = Viewing(sight=Sight(regions=("*",)), keys=keys or Keyring())
        chunks = clips.clip(self.archive, camera, *(span or ALL_TIME), viewing)
        return b"".join(chunk.data for chunk in chunks)

    def numbers(self, *span, **viewing):
        return numbers_in(data) if (data := self.clip(*span, **viewing)) else []

    def acknowledged(self):
        """The numbers of the frames that the verdicts call kept."""
        kept, judged = [], 0
        for verdict in self.verdicts:
            until = verdict.until_us // INTERVAL_US + 1
            kept, judged = kept + list(range(judged, until)) * verdict.is_kept, until
        return kept

    def files(self):
        return [self.archive.folder / own.path for own in self.catalogue.oldest(1000)]


@contextmanager
def shelved(folder, url=None, **settings):
    with open_catalogue(folder, url) as catalogue:
        yield Shelved(folder, catalogue, **settings)
