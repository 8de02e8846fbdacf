"""From a picture to a .lar file."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from sidelight.errors import SidelightError
from sidelight.images.picture import Picture
from sidelight.kernels import lar
from sidelight.kernels.lar import ColourTransform, LevelPatch, Pixels, SampleFormat
from sidelight.lar import rate_control
from sidelight.lar.container import LarHeader, assemble
from sidelight.lar.layout import TILE_SIDES, Tile
from sidelight.lar.pyramid import Criterion, Pyramid, part_above, partition
from sidelight.lar.rate_control import LaplacianModel
from sidelight.media.frame import Colours, Frame

ProgressCallback: TypeAlias = Callable[[float], object]  # is told the share of a pass that is done

DEFAULT_TILE = 256
THRESHOLD = 48  # for 8 bits; lossy coding raises it with the step
BIT_WORTH = 0.12
LEVEL_RATIO = 0.53  # of a level's steps to those below: an error there reaches four pixels
SIZE_TOLERANCE = 0.02
PSNR_TOLERANCE = 0.03  # of the squared error: 0.13 dB
_FINEST_STEP = 0.4  # in pixel values
_LOSSLESS_BELOW = 2.5  # at finer steps than this, the exact picture may be the smaller file
# The squared error in a pixel that an error of 1 in each component makes.
_WEIGHTS = {ColourTransform.PLAIN: (1.0,), ColourTransform.OPPONENT: (3.0, 1 / 2, 2 / 3)}
_VIDEO_WEIGHTS = (1.0, 1 / 4, 1 / 4)
_VIDEO_COLOURS = {Colours.BT601: ColourTransform.BT601, Colours.BT709: ColourTransform.BT709}


@dataclass(frozen=True, kw_only=True)
class LarOptions:
    """What leaves the quality alone."""

    tile: int = DEFAULT_TILE
    criterion: Criterion = Criterion.GRADIENT
    threshold: int | None = None
    threads: int | None = None
    progress: ProgressCallback | None = None
    fitting: int = 0  # see `kernels.encode`


def encode(
    picture: Picture | Pixels,
    *,
    bpp: float | None = None,
    size: int | None = None,
    psnr: float | None = None,
    max_error: int | None = None,
    tile: int = DEFAULT_TILE,
    criterion: Criterion | str = Criterion.GRADIENT,
    threshold: int | None = None,
    threads: int | None = None,
    progress: ProgressCallback | None = None,
) -> bytes:
    """A picture's file: lossless, unless one of the first four options is given.

    It has at most `bpp` bits a pixel or `size` bytes, or at least `psnr` decibels over its colour
    channels, or no value that is off by more than `max_error`. Alpha is always exact.
    """
    picture = picture if isinstance(picture, Picture) else Picture(picture)
    _check_quality(bpp=bpp, size=size, psnr=psnr, max_error=max_error)
    _check_settings(tile, criterion, threshold, threads)
    settings = LarOptions(
        tile=tile,
        criterion=Criterion(criterion),
        threshold=threshold,
        threads=threads,
        progress=progress,
    )
    if bpp is not None:
        size = int(bpp * picture.width * picture.height / 8)
    if size is not None:
        return _to_size(picture, size, settings)
    if psnr is not None:
        return _to_psnr(picture, psnr, settings)
    return PyramidEncoder.exact(picture, settings, max_error or 0).encode()


def encode_like(picture: Picture, other: LarHeader) -> bytes:
    """As finely as another picture was coded."""
    if not (other.is_lossy and other.steps):
        return PyramidEncoder.exact(picture, LarOptions(), other.form.slack).encode()
    coder = PyramidEncoder.lossy(picture, LarOptions())
    return coder.encode(other.steps[0][0] * math.sqrt(coder.weights[0]) / 2**other.form.fraction)


def encode_frame(frame: Frame, settings: LarOptions, step: float | None = None) -> bytes:
    """A video frame's own samples, with its chroma at level 1. Without a step, they are exact."""
    chroma = (p.repeat(2, 0).repeat(2, 1)[: frame.height, : frame.width] for p in frame.planes[1:])
    form = SampleFormat(3, 255, _VIDEO_COLOURS[frame.colours], lar.MAX_FRACTION if step else 0)
    return PyramidEncoder(Picture(np.dstack([frame.y, *chroma])), form, settings).encode(step)


class PyramidEncoder:
    """Codes one picture, at any number of steps."""

    def __init__(self, picture: Picture, form: SampleFormat, settings: LarOptions) -> None:
        self._profile, self._form, self._settings = picture.icc_profile, form, settings
        self.pyramid = Pyramid(np.atleast_3d(picture.pixels), form, settings.tile)
        self.weights: Sequence[float] = _WEIGHTS.get(form.colour, _VIDEO_WEIGHTS)

    @staticmethod
    def exact(picture: Picture, settings: LarOptions, slack: int = 0) -> "PyramidEncoder":
        colour = ColourTransform.GREEN if picture.channels > 2 else ColourTransform.PLAIN
        form = SampleFormat(picture.channels, (1 << picture.bits) - 1, colour, slack=slack)
        return PyramidEncoder(picture, form, settings)

    @staticmethod
    def lossy(picture: Picture, settings: LarOptions) -> "PyramidEncoder":
        colour = ColourTransform.OPPONENT if picture.channels > 2 else ColourTransform.PLAIN
        form = SampleFormat(picture.channels, (1 << picture.bits) - 1, colour, lar.MAX_FRACTION)
        return PyramidEncoder(picture, form, settings)

    def encode(self, step: float | None = None) -> bytes:
        return self.encode_and_measure(step, measure=False)[1]

    def encode_and_measure(self, step: float | None, measure: bool = True) -> tuple[float, bytes]:
        """The sum of the squared errors in the pixels, and the file. `step` is in pixel values."""
        header, settings, pyramid = self._header(step), self._settings, self.pyramid
        layout, form = pyramid.layout, self._form
        threshold = header.threshold * (2 * form.slack + 1)
        splits = partition(
            pyramid.pixels, form.max_value, layout.top_level, threshold, settings.criterion
        )
        levels = [header.level(number) for number in range(layout.top_level)]
        substreams = [b""] * layout.substream_count

        def code_tile(tile: Tile, parent: LevelPatch) -> LevelPatch:
            rect = layout.tile_rect(tile)
            split = splits[tile.level][rect.halved(2).slices]
            original = LevelPatch(pyramid.samples(tile.level, rect), split)
            above = part_above(layout, tile, parent)
            coded, layers = lar.encode(
                levels[tile.level], above, original, BIT_WORTH, settings.fitting
            )
            for number, layer in zip(layout.tile_substreams(tile), layers, strict=True):
                substreams[number] = layer
            return coded

        tiles, error = layout.tiles_covering(0, layout.bounds(0)), 0.0
        coded = layout.descend(tiles, header.top_patch, code_tile, thread_count(settings.threads))
        for done, (tile, patch) in enumerate(coded, 1):
            if measure:
                rect = layout.tile_rect(tile)
                shown = form.to_pixels(patch.samples[: rect.height, : rect.width])
                error += int(np.square(shown.astype(np.int64) - pyramid.pixels[rect.slices]).sum())
            if settings.progress:
                settings.progress(done / len(tiles))
        return error, assemble(header, self._profile, substreams)

    def _header(self, step: float | None) -> LarHeader:
        form, layout = self._form, self.pyramid.layout
        top = self.pyramid.samples(layout.top_level, layout.bounds(layout.top_level))[
            0, 0, : form.channels
        ]
        steps = [self._steps(step, level) for level in range(layout.top_level)]
        if steps and form.colour in _VIDEO_COLOURS.values():
            steps[0] = steps[0][:1]
        scale = self._scale()
        usual = THRESHOLD * scale // (2 * form.slack + 1) + round(3 * (step or 0))
        threshold = min(max(self._settings.threshold or usual, 1), 1 << 16)
        _, _, width, height = layout.bounds(0)
        rest = threshold, scale.bit_length() - 1, tuple(top.tolist()), tuple(steps)
        return LarHeader(width, height, form, self._settings.tile, *rest)

    def _steps(self, step: float | None, level: int) -> tuple[int, ...]:
        if step is None:
            return (1,) * self._form.channels
        in_samples = step * 2**self._form.fraction * LEVEL_RATIO**level
        own = (round(in_samples / math.sqrt(weight)) for weight in self.weights)
        alpha = (1,) * (self._form.channels - self._form.colours)
        return (*(min(max(each, 1), lar.MAX_STEP) for each in own), *alpha)

    def _scale(self) -> int:
        """About how many of this picture's values make one of an 8-bit picture's."""
        if self._form.max_value < 256:
            return 1
        pixels = self.pyramid.pixels[..., : self._form.colours]
        few = pixels[:: max(len(pixels) // 256, 1), :: max(pixels.shape[1] // 256, 1)]
        return max(round((int(few.max()) - int(few.min())) / 255), 1)


def thread_count(asked: int | None) -> int:
    return asked or min(os.cpu_count() or 1, 8)


def _to_size(picture: Picture, size: int, settings: LarOptions) -> bytes:
    coder = PyramidEncoder.lossy(picture, settings)
    model, steps = (
        LaplacianModel(coder.pyramid, coder.weights),
        (4.0 * 2**picture.bits, _FINEST_STEP),
    )

    def modelled(step: float) -> float:
        return model.bits(step) / 8 + 7 * coder.pyramid.layout.substream_count + 50

    def trial(step: float) -> tuple[float, bytes]:
        return len(file := coder.encode(step)), file

    tried_exact = size > modelled(_LOSSLESS_BELOW)
    if tried_exact and len(exact := PyramidEncoder.exact(picture, settings).encode()) <= size:
        return exact
    found, file = rate_control.search(trial, modelled, size, SIZE_TOLERANCE, steps)
    missed = not size * (1 - SIZE_TOLERANCE) <= found <= size
    if (
        missed
        and not tried_exact
        and len(exact := PyramidEncoder.exact(picture, settings).encode()) <= size
    ):
        return exact
    if found > size:
        bpp = math.ceil(8000 * found / (picture.width * picture.height)) / 1000
        raise SidelightError(
            f"the picture does not fit in {size} bytes: the least is {found} ({bpp:g} bit/pixel)"
        )
    return file


def _to_psnr(picture: Picture, psnr: float, settings: LarOptions) -> bytes:
    coder = PyramidEncoder.lossy(picture, settings)
    form, model = coder.pyramid.form, LaplacianModel(coder.pyramid, coder.weights)
    limit = form.max_value**2 * 10 ** (-psnr / 10) * picture.width * picture.height * form.colours
    steps = _FINEST_STEP, 4.0 * 2**picture.bits
    error, file = rate_control.search(
        coder.encode_and_measure, model.squared_error, limit, PSNR_TOLERANCE, steps
    )
    if error > limit or limit < model.squared_error(_LOSSLESS_BELOW):
        exact = PyramidEncoder.exact(picture, settings).encode()
        return exact if error > limit or len(exact) <= len(file) else file
    return file


def _check_quality(**given: float | None) -> None:
    chosen = {name: value for name, value in given.items() if value is not None}
    if len(chosen) > 1:
        raise SidelightError(f"give only one of {' and '.join(chosen)}")
    for name, value in chosen.items():
        most = {"bpp": 100, "psnr": 200}.get(name, 1 << 40)
        if name == "max_error":
            if not (isinstance(value, int) and 0 <= value <= lar.MAX_SLACK):
                raise SidelightError(
                    f"max_error must be a whole number from 0 to {lar.MAX_SLACK}: {value}"
                )
        elif not 0 < value <= most:
            raise SidelightError(f"{name} must be over 0, and at most {most}: {value}")


def _check_settings(tile: int, criterion: str, threshold: int | None, threads: int | None) -> None:
    for name, value, choices in (("tile", tile, TILE_SIDES), ("criterion", criterion, Criterion)):
        if value not in list(choices):
            raise SidelightError(f"{name} {value} is not one of {', '.join(map(str, choices))}")
    for name, number, most in (("threshold", threshold, 65535), ("threads", threads, 256)):
        if number is not None and not (isinstance(number, int) and 1 <= number <= most):
            raise SidelightError(f"{name} must be a whole number from 1 to {most}: {number}")
