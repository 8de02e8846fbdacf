"""Depth maps and masks for viewers: exact samples within their limits, or painted in colour."""

from dataclasses import replace

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.media.tracks import CodedMap, Track
from sidelight.shape import Page, track_coding
from sidelight_server.auth.rights import BEST_QUALITY, ViewLimits

_MASK_OPACITY = 0.55
_HUES = 180  # in OpenCV's 8-bit HSV
_LABEL_HUE_STEP = 69  # the golden angle, so that consecutive labels differ well in colour
# The scale of depths spans these quantiles, so that a few stray readings do not stretch it.
_DEPTH_QUANTILES = (0.02, 0.98)
# The part of the Turbo colour map that depths use, from its red end towards its blue end.
_NEAREST_COLOUR = 240
_COLOUR_RANGE = 225


def are_visible(limits: ViewLimits) -> bool:
    """Return whether a viewer may see tracks. They have no lower quality to offer."""
    return limits.quality == BEST_QUALITY


def decode_within_limits(coded: CodedMap, limits: ViewLimits) -> Page:
    """Decode a map at the resolution that a viewer may have.

    It is subsampled, because averaging would invent depths and labels.
    """
    page = track_coding.decode(coded)
    step = 1 << limits.level(coded.width, coded.height)
    return replace(page, samples=page.samples[::step, ::step].copy())


def paint(coded: CodedMap, limits: ViewLimits, picture: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Return a depth map in place of a BGR picture, or the picture with a mask laid over it."""
    height, width = picture.shape[:2]
    page = decode_within_limits(coded, limits)
    resized = cv2.resize(page.samples, (width, height), interpolation=cv2.INTER_NEAREST)
    samples = np.asarray(resized, np.uint16)
    if coded.track is Track.DEPTH:
        return _colour_depths(samples)
    return _tint_labels(samples, picture)


def _colour_depths(depths: NDArray[np.uint16]) -> NDArray[np.uint8]:
    """Paint near as red, far as blue, and samples with no reading as black.

    The scale is logarithmic, and its ends move in steps of half an octave.
    """
    subsampled = depths[::4, ::4]
    readings = subsampled[subsampled > 0]
    extremes = np.quantile(readings, _DEPTH_QUANTILES) if readings.size else np.ones(2)
    near, far = np.floor(2 * np.log2(extremes))
    far += 1
    all_depths = np.arange(1, int(depths.max()) + 1)
    positions = (2 * np.log2(all_depths) - near) / (far - near)
    indices = _NEAREST_COLOUR - _COLOUR_RANGE * positions.clip(0, 1)
    index_by_depth = np.append(0, indices).astype(np.uint8)
    colours = np.asarray(cv2.applyColorMap(index_by_depth[depths], cv2.COLORMAP_TURBO), np.uint8)
    colours[depths == 0] = 0
    return colours


def _tint_labels(labels: NDArray[np.uint16], picture: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Tint each labelled region of a picture with a hue of its own. Label 0 is the background."""
    hues = (np.arange(int(labels.max()) + 1) * _LABEL_HUE_STEP % _HUES).astype(np.uint8)
    full = np.full_like(hues, 255)
    palette = cv2.cvtColor(np.dstack([hues, full, full]), cv2.COLOR_HSV2BGR)[0]
    tinted = cv2.addWeighted(picture, 1 - _MASK_OPACITY, palette[labels], _MASK_OPACITY, 0)
    is_labelled = labels[..., None] > 0
    return np.where(is_labelled, tinted, picture).astype(np.uint8)
