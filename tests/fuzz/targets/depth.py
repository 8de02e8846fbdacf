"""Decodes files of depth maps."""

import numpy as np

from sidelight import shape
from tests.fuzz.targets.masks import decoded_pages, encoded
from tests.support.shapes import room


def seeds():
    maps = [room(shift=shift)[::3, ::3] for shift in (0, 4)]
    eight_bit_maps = [(maps[0] // 16).astype(np.uint8)]
    return [
        encoded(shape.encode_depth, maps, quality=shape.DepthQuality()),
        encoded(shape.encode_depth, maps, quality=shape.DepthQuality(max_error=9)),
        encoded(shape.encode_depth, maps, quality=shape.DepthQuality(bpp=0.7)),
        encoded(shape.encode_depth, eight_bit_maps, quality=shape.DepthQuality(bpp=0.7)),
    ]


def read(data):
    return decoded_pages(data, "depth", shape.decode_depth)
