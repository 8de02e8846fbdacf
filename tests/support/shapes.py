"""Synthetic masks and depth maps."""

import cv2
import numpy as np
from PIL import Image

from tests.support.footage import texture


def swaying(count, width=160, height=120):
    """Return masks of two objects that drift and bend: a ring labelled 1, and a disc labelled 7."""
    y, x = np.indices((height, width), np.float32)
    field = cv2.GaussianBlur(texture(400, 300, 5), (0, 0), 3).astype(np.float32)
    masks = []
    for time in range(count):
        roughness = cv2.remap(field, x + 40 - time, y + 0.03 * time * x, cv2.INTER_CUBIC) - 120
        from_ring = np.hypot(x - 55 - time, y - 60) + roughness / 4
        from_disc = np.hypot(x - 110 - time, y - 60) + roughness / 4
        in_ring = (from_ring > 9) & (from_ring < 42)
        masks.append(np.select([from_disc < 22, in_ring], [7, 1]).astype(np.uint8))
    return masks


def room(width=160, height=120, shift=0):
    """Return depths in millimetres: a floor, two objects, and a shadow with no readings."""
    y, x = np.indices((height, width))
    labels = swaying(shift + 1, width, height)[-1]
    disc = 900 + 2 * x
    ring = 1500 + (x - 55) ** 2 // 9
    floor = 4000 - 9 * y
    depths = np.select([labels == 7, labels == 1], [disc, ring], floor)
    in_shadow = (np.roll(labels, -3, axis=1) > 0) & (labels == 0)
    depths[in_shadow] = 0
    return depths.astype(np.uint16)


def noisy_room():
    """Return `room` with sensor noise in its readings."""
    depths = room()
    noise = np.random.default_rng(0).integers(-6, 7, depths.shape)
    return np.where(depths > 0, depths + noise, 0).astype(np.uint16)


def as_folder(folder, arrays, names=None):
    """Write arrays or images to a new folder, by default as 0.png and so on, and return it."""
    folder.mkdir()
    for number, array in enumerate(arrays):
        image = array if isinstance(array, Image.Image) else Image.fromarray(array)
        image.save(folder / (names[number] if names else f"{number}.png"))
    return folder


def tracks_in(folder, count):
    """Write small maps that never change, and return a camera's flags to send them as tracks."""
    maps = as_folder(folder / "tracks", [swaying(1)[0][::4, ::4].copy()] * count)
    return "--depth", maps, "--masks", maps
