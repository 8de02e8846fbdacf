"""Encodes a picture or a video frame as a .lar file.

`PyramidEncoder` makes one pass at a given quantiser step: it walks down the pyramid, and codes
each tile from its parent as the decoder will have it. A target size or PSNR takes a few passes,
whose steps `rate_control` chooses.
"""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sidelight.errors import SidelightError
from sidelight.images.picture import Picture
from sidelight.kernels import lar
from sidelight.kernels.lar import ColourTransform, LevelPatch, Pixels, SampleFormat
from sidelight.lar.container import MAX_THRESHOLD, LarHeader, assemble
from sidelight.lar.layout import TILE_SIDES, Tile
from sidelight.lar.pyramid import Criterion, Pyramid, patch_above, split_flags
from sidelight.lar.rate_control import EncodingPass, LaplacianModel, search_step
from sidelight.media.frame import Colours, Frame
from sidelight.rect import Rect

type ProgressCallback = Callable[[float], object]  # given the share of a pass that is done

DEFAULT_TILE = 256
DEFAULT_THRESHOLD = 48  # of the quadtree, for 8 bits; lossy coding raises it with the step
MAX_THREADS = 256
_MAX_DEFAULT_THREADS = 8

_LAGRANGIAN = 0.12  # the squared error, in steps, that may be added to save one bit
_LEVEL_STEP_RATIO = 0.53  # of a level's steps to those below: an error there reaches four pixels
_SIZE_TOLERANCE = 0.02  # the share by which a file may fall short of a target size
_PSNR_TOLERANCE = 0.03  # the same for the squared error: 0.13 dB
_FINEST_STEP = 0.4  # in pixel values
_LOSSLESS_BELOW_STEP = 2.5  # at finer steps than this, the lossless file may be the smaller
_SUBSTREAM_OVERHEAD_BYTES = 7  # about what a checksum and an index entry add
_HEADER_BYTES = 50  # about

# The squared error in a pixel that an error of 1 in each component makes.
_ERROR_WEIGHTS = {ColourTransform.PLAIN: (1.0,), ColourTransform.OPPONENT: (3.0, 1 / 2, 2 / 3)}
_VIDEO_ERROR_WEIGHTS = (1.0, 1 / 4, 1 / 4)
_VIDEO_COLOURS = {Colours.BT601: ColourTransform.BT601, Colours.BT709: ColourTransform.BT709}


@dataclass(frozen=True, kw_only=True)
class LarOptions:
    """The encoder's options, other than the quality."""

    tile: int = DEFAULT_TILE
    criterion: Criterion = Criterion.GRADIENT
    threshold: int | None = None
    threads: int | None = None
    progress: ProgressCallback | None = None
    fitting: int = 0  # for fitting the priors; see `kernels.lar.encode`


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
    """Return a picture's .lar file. It is lossless, unless one of the first four options is given.

    It has at most `bpp` bits a pixel or `size` bytes, or at least `psnr` decibels over its colour
    channels, or no value that is off by more than `max_error`. Alpha is always exact.
    """
    if not isinstance(picture, Picture):
        picture = Picture(picture)
    _check_quality(bpp=bpp, size=size, psnr=psnr, max_error=max_error)
    _check_choice("tile", tile, TILE_SIDES)
    _check_choice("criterion", criterion, list(Criterion))
    _check_integer("threshold", threshold, 1, 65535)
    _check_integer("threads", threads, 1, MAX_THREADS)
    options = LarOptions(
        tile=tile,
        criterion=Criterion(criterion),
        threshold=threshold,
        threads=threads,
        progress=progress,
    )
    if bpp is not None:
        size = int(bpp * picture.width * picture.height / 8)
    if size is not None:
        return _encode_to_size(picture, size, options)
    if psnr is not None:
        return _encode_to_psnr(picture, psnr, options)
    return PyramidEncoder.exact(picture, options, max_error or 0).encode()


def encode_like(picture: Picture, other: LarHeader) -> bytes:
    """Encode a picture as finely as the one with the header `other` was."""
    if not (other.is_lossy and other.steps):
        return PyramidEncoder.exact(picture, LarOptions(), other.sample_format.slack).encode()
    encoder = PyramidEncoder.lossy(picture, LarOptions())
    step = other.steps[0][0] * math.sqrt(encoder.weights[0]) / 2**other.sample_format.fraction
    return encoder.encode(step)


def encode_frame(frame: Frame, options: LarOptions, step: float | None = None) -> bytes:
    """Encode a video frame's Y, Cb and Cr as they are. Without a step, this is lossless.

    The chroma is doubled in size here, but level 0 codes luma alone, so that costs no bits.
    """
    chroma = [
        plane.repeat(2, 0).repeat(2, 1)[: frame.height, : frame.width] for plane in frame.planes[1:]
    ]
    fraction = lar.MAX_FRACTION if step else 0
    form = SampleFormat(3, 255, _VIDEO_COLOURS[frame.colours], fraction)
    return PyramidEncoder(Picture(np.dstack([frame.y, *chroma])), form, options).encode(step)


def thread_count(requested: int | None) -> int:
    """Return the threads to code with: by default one for each core, up to a limit."""
    return requested or min(os.cpu_count() or 1, _MAX_DEFAULT_THREADS)


class PyramidEncoder:
    """Encodes one picture, at any number of steps. A step is in pixel values."""

    def __init__(self, picture: Picture, form: SampleFormat, options: LarOptions) -> None:
        self._icc_profile = picture.icc_profile
        self._form = form
        self._options = options
        self.pyramid = Pyramid(np.atleast_3d(picture.pixels), form, options.tile)
        self.weights: Sequence[float] = _ERROR_WEIGHTS.get(form.colour, _VIDEO_ERROR_WEIGHTS)

    @staticmethod
    def exact(picture: Picture, options: LarOptions, max_error: int = 0) -> PyramidEncoder:
        """Return an encoder that takes no step, and changes no value by more than `max_error`."""
        colour = ColourTransform.GREEN if picture.channels > 2 else ColourTransform.PLAIN
        form = SampleFormat(picture.channels, picture.max_value, colour, slack=max_error)
        return PyramidEncoder(picture, form, options)

    @staticmethod
    def lossy(picture: Picture, options: LarOptions) -> PyramidEncoder:
        """Return an encoder that quantises with the step that it is given."""
        colour = ColourTransform.OPPONENT if picture.channels > 2 else ColourTransform.PLAIN
        form = SampleFormat(picture.channels, picture.max_value, colour, lar.MAX_FRACTION)
        return PyramidEncoder(picture, form, options)

    def encode(self, step: float | None = None) -> bytes:
        return self._encode(step, on_tile=None)

    def encode_and_measure(self, step: float | None) -> EncodingPass:
        """Return the sum of the squared errors in the pixels, and the file."""
        squared_error = 0.0

        def add_error(rect: Rect, patch: LevelPatch) -> None:
            nonlocal squared_error
            decoded = self._form.to_pixels(patch.samples[: rect.height, : rect.width])
            errors = decoded.astype(np.int64) - self.pyramid.pixels[rect.slices]
            squared_error += int(np.square(errors).sum())

        data = self._encode(step, on_tile=add_error)
        return EncodingPass(squared_error, data)

    def _encode(
        self, step: float | None, on_tile: Callable[[Rect, LevelPatch], None] | None
    ) -> bytes:
        """Make one pass. `on_tile` is given each tile of level 0 as the decoder will have it."""
        options = self._options
        layout = self.pyramid.layout
        header = self._header(step)
        splits = split_flags(
            self.pyramid.pixels,
            max_value=self._form.max_value,
            levels=layout.top_level,
            threshold=header.threshold * (2 * self._form.slack + 1),
            criterion=options.criterion,
        )
        parameters = [header.level_parameters(level) for level in range(layout.top_level)]
        substreams = [b""] * layout.substream_count

        def encode_tile(tile: Tile, parent: LevelPatch) -> LevelPatch:
            rect = layout.tile_rect(tile)
            split = splits[tile.level][rect.halved(2).slices]
            original = LevelPatch(self.pyramid.samples(tile.level, rect), split)
            above = patch_above(layout, tile, parent)
            reconstruction, layers = lar.encode(
                parameters[tile.level], above, original, _LAGRANGIAN, options.fitting
            )
            for number, layer in zip(layout.tile_substreams(tile), layers, strict=True):
                substreams[number] = layer
            return reconstruction

        tiles = layout.tiles_covering(0, layout.bounds(0))
        patches = layout.descend(
            tiles, header.top_patch, encode_tile, thread_count(options.threads)
        )
        for done, (tile, patch) in enumerate(patches, 1):
            if on_tile:
                on_tile(layout.tile_rect(tile), patch)
            if options.progress:
                options.progress(done / len(tiles))
        return assemble(header, self._icc_profile, substreams)

    def _header(self, step: float | None) -> LarHeader:
        form = self._form
        layout = self.pyramid.layout
        top = self.pyramid.samples(layout.top_level, layout.bounds(layout.top_level))
        steps = [self._component_steps(step, level) for level in range(layout.top_level)]
        if steps and form.colour in _VIDEO_COLOURS.values():
            steps[0] = steps[0][:1]  # in 4:2:0, level 0 adds nothing to the chroma
        scale = self._value_scale()
        threshold = self._options.threshold
        if not threshold:
            threshold = DEFAULT_THRESHOLD * scale // (2 * form.slack + 1) + round(3 * (step or 0))
        return LarHeader(
            width=layout.bounds(0).width,
            height=layout.bounds(0).height,
            sample_format=form,
            tile_side=self._options.tile,
            threshold=min(max(threshold, 1), MAX_THRESHOLD),
            lossless_shift=scale.bit_length() - 1,
            top_samples=tuple(top[0, 0, : form.channels].tolist()),
            steps=tuple(steps),
        )

    def _component_steps(self, step: float | None, level: int) -> tuple[int, ...]:
        """Return a level's step for each component, in samples. Alpha's is always 1."""
        if step is None:
            return (1,) * self._form.channels
        level_step = step * 2**self._form.fraction * _LEVEL_STEP_RATIO**level
        colour_steps = tuple(
            min(max(round(level_step / math.sqrt(weight)), 1), lar.MAX_STEP)
            for weight in self.weights
        )
        alpha_steps = (1,) * (self._form.channels - self._form.colours)
        return colour_steps + alpha_steps

    def _value_scale(self) -> int:
        """Estimate how many of this picture's values make one of an 8-bit picture's."""
        if self._form.max_value < 256:
            return 1
        pixels = self.pyramid.pixels[..., : self._form.colours]
        height, width = pixels.shape[:2]
        subsampled = pixels[:: max(height // 256, 1), :: max(width // 256, 1)]
        return max(round((int(subsampled.max()) - int(subsampled.min())) / 255), 1)


def _encode_to_size(picture: Picture, size: int, options: LarOptions) -> bytes:
    encoder = PyramidEncoder.lossy(picture, options)
    model = LaplacianModel(encoder.pyramid, encoder.weights)
    substream_count = encoder.pyramid.layout.substream_count

    def predict_size(step: float) -> float:
        return model.bits(step) / 8 + _SUBSTREAM_OVERHEAD_BYTES * substream_count + _HEADER_BYTES

    def encode_at(step: float) -> EncodingPass:
        data = encoder.encode(step)
        return EncodingPass(len(data), data)

    def lossless_if_it_fits() -> bytes | None:
        data = PyramidEncoder.exact(picture, options).encode()
        return data if len(data) <= size else None

    tries_lossless_first = size > predict_size(_LOSSLESS_BELOW_STEP)
    if tries_lossless_first and (lossless := lossless_if_it_fits()):
        return lossless
    lossy = search_step(
        encode_at,
        predict_size,
        limit=size,
        tolerance=_SIZE_TOLERANCE,
        step_for_min=_coarsest_step(picture),
        step_for_max=_FINEST_STEP,
    ).data
    is_on_target = size * (1 - _SIZE_TOLERANCE) <= len(lossy) <= size
    if not (is_on_target or tries_lossless_first) and (lossless := lossless_if_it_fits()):
        return lossless
    if len(lossy) > size:
        bpp = math.ceil(8000 * len(lossy) / (picture.width * picture.height)) / 1000
        raise SidelightError(
            f"the picture does not fit in {size} bytes: "
            f"the least is {len(lossy)} ({bpp:g} bit/pixel)"
        )
    return lossy


def _encode_to_psnr(picture: Picture, psnr: float, options: LarOptions) -> bytes:
    encoder = PyramidEncoder.lossy(picture, options)
    model = LaplacianModel(encoder.pyramid, encoder.weights)
    mean_squared_error = picture.max_value**2 * 10 ** (-psnr / 10)
    limit = mean_squared_error * picture.width * picture.height * picture.colour_channels
    squared_error, lossy = search_step(
        encoder.encode_and_measure,
        model.squared_error,
        limit=limit,
        tolerance=_PSNR_TOLERANCE,
        step_for_min=_FINEST_STEP,
        step_for_max=_coarsest_step(picture),
    )
    if squared_error > limit:
        return PyramidEncoder.exact(picture, options).encode()
    if limit < model.squared_error(_LOSSLESS_BELOW_STEP):
        lossless = PyramidEncoder.exact(picture, options).encode()
        if len(lossless) <= len(lossy):
            return lossless
    return lossy


def _coarsest_step(picture: Picture) -> float:
    return 4.0 * (1 << picture.bits)


def _check_quality(**qualities: float | None) -> None:
    """Allow at most one of the options that set the quality, and check its range."""
    given = {name: value for name, value in qualities.items() if value is not None}
    if len(given) > 1:
        raise SidelightError(f"give only one of {' and '.join(given)}")
    _check_integer("max_error", given.get("max_error"), 0, lar.MAX_SLACK)
    for name, maximum in (("bpp", 100), ("size", 1 << 40), ("psnr", 200)):
        if name in given and not 0 < given[name] <= maximum:
            raise SidelightError(f"{name} must be over 0, and at most {maximum}: {given[name]}")


def _check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise SidelightError(f"{name} {value} is not one of {', '.join(map(str, choices))}")


def _check_integer(name: str, value: float | None, low: int, high: int) -> None:
    if value is not None and not (isinstance(value, int) and low <= value <= high):
        raise SidelightError(f"{name} must be a whole number from {low} to {high}: {value}")
