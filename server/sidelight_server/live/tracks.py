"""Depth maps and masks as someone may see them: exact, or in colour."""

from dataclasses import replace

import cv2
import numpy as np
from numpy.typing import NDArray

from sidelight.media.tracks import CodedMap, Track
from sidelight.protocol import track_coding
from sidelight.shape import Page
from sidelight_server.auth.rights import BEST_QUALITY, ViewLimits

_TINT = 0.55
_GOLDEN_TURN = 69  # of 180 hues, so that labels in a row differ well


def are_visible(sight: ViewLimits) -> bool:
    """They have no lesser quality to offer."""
    return sight.quality == BEST_QUALITY


def decode_within_limits(coded: CodedMap, sight: ViewLimits) -> Page:
    """Under a limit on resolution, every so many samples. Means would make up depths and labels."""
    page, step = track_coding.decode(coded), 1 << sight.level(coded.width, coded.height)
    return replace(page, samples=page.samples[::step, ::step].copy())


def paint(coded: CodedMap, sight: ViewLimits, picture: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Depth in place of a BGR picture, or a mask over it."""
    samples = cv2.resize(
        decode_within_limits(coded, sight).samples,
        picture.shape[1::-1],
        interpolation=cv2.INTER_NEAREST,
    )
    own = np.asarray(samples, np.uint16)
    return _depth_in_colour(own) if coded.track is Track.DEPTH else _tinted(own, picture)


def _depth_in_colour(depths: NDArray[np.uint16]) -> NDArray[np.uint8]:
    """Red is near, blue is far, and black has no reading. The scale moves by half octaves."""
    readings = depths[::4, ::4][depths[::4, ::4] > 0]
    near, far = 2 * np.log2(np.quantile(readings, [0.02, 0.98]) if readings.size else [1, 1])
    near, far = np.floor(near), np.floor(far) + 1
    shares = (2 * np.log2(np.arange(1, int(depths.max()) + 1)) - near) / (far - near)
    ramp = np.append(0, 240 - 225 * shares.clip(0, 1)).astype(np.uint8)
    colours = np.asarray(cv2.applyColorMap(ramp[depths], cv2.COLORMAP_TURBO), np.uint8)
    return colours * (depths > 0)[..., None]


def _tinted(labels: NDArray[np.uint16], under: NDArray[np.uint8]) -> NDArray[np.uint8]:
    hues = (np.arange(int(labels.max()) + 1) * _GOLDEN_TURN % 180).astype(np.uint8)
    palette = cv2.cvtColor(np.dstack([hues, *[np.full_like(hues, 255)] * 2]), cv2.COLOR_HSV2BGR)[0]
    tinted = cv2.addWeighted(under, 1 - _TINT, palette[labels], _TINT, 0)
    return np.asarray(np.where(labels[..., None] > 0, tinted, under), np.uint8)
