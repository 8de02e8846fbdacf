"""Footage in the one form that every contender is given: a Y4M file."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import islice
from pathlib import Path

from sidelight.media.frame import Frame, interval_us
from sidelight_client.capture import open_source
from tests.support.footage import read, write_y4m


@dataclass(frozen=True)
class Clip:
    name: str
    path: Path
    rate: Fraction
    count: int

    @classmethod
    def prepare(cls, source, folder, most):
        with open_source(str(source)) as opened:
            step = interval_us(opened.rate)
            frames = [Frame(*f.planes, i * step) for i, f in enumerate(islice(opened.frames, most))]
        path = write_y4m(folder / f"{source.stem}.y4m", frames, opened.rate)
        return cls(source.stem, path, opened.rate, len(frames))

    def frames(self):
        return read(self.path)

    def kbps(self, size):
        return float(8 * size * self.rate / self.count / 1000)
