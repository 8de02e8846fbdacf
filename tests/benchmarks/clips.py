"""Footage in the one form that every codec is given: a Y4M file."""

from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import cycle, islice
from pathlib import Path

from sidelight.media.frame import Frame, interval_us
from sidelight_client.capture import open_source
from tests.support.footage import read, write_y4m


@dataclass(frozen=True)
class Clip:
    """A Y4M file of `count` frames, at `rate` frames a second."""

    name: str
    path: Path
    rate: Fraction
    count: int

    @classmethod
    def prepare(cls, source, folder, max_frames):
        """Convert the start of any video to a clip in `folder`, with evenly spaced frames."""
        with open_source(str(source)) as opened:
            step_us = interval_us(opened.rate)
            frames = [
                Frame(*frame.planes, number * step_us)
                for number, frame in enumerate(islice(opened.frames, max_frames))
            ]
        path = write_y4m(folder / f"{source.stem}.y4m", frames, opened.rate)
        return cls(source.stem, path, opened.rate, len(frames))

    @property
    def seconds(self):
        return float(self.count / self.rate)

    def frames(self):
        return read(self.path)

    def kbps(self, size):
        """Return the bit rate, in kbit/s, if the whole clip takes `size` bytes."""
        return float(8 * size * self.rate / self.count / 1000)


def forwards_and_backwards(frames, count, step_us):
    """Yield `count` frames that play these forwards and backwards, so that there is no cut."""
    loop = cycle(frames + frames[-2:0:-1])
    for number, frame in enumerate(islice(loop, count)):
        yield replace(frame, time_us=number * step_us)
