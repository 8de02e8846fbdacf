"""Files of masks."""

import io

import numpy as np

from sidelight import shape
from sidelight.shape.archive import ShapeFileReader
from tests.fuzz.targets import MOST_PIXELS
from tests.support.pictures import noise
from tests.support.shapes import swaying


def file_of(encode, *arguments):
    encode(arguments[0], file := io.BytesIO(), *arguments[1:])
    return file.getvalue()


def pages_in(data, kind, decode):
    try:
        if np.prod(ShapeFileReader(io.BytesIO(data), kind).shape) > MOST_PIXELS:
            return
    except ValueError:
        pass
    yield from (own.png() + own.name.encode(errors="replace") for own in decode(io.BytesIO(data)))


def seeds():
    masks = [own[::3, ::3] for own in swaying(4)]
    return [
        file_of(shape.encode_masks, masks),
        file_of(shape.encode_masks, [own > 0 for own in masks], 2),
        file_of(shape.encode_masks, [np.dstack([masks[0]] * 3)], 0),
        file_of(shape.encode_masks, [noise((8, 9)) % 3, np.zeros((8, 9), np.uint8)]),
    ]


def read(data):
    return pages_in(data, "mask", shape.decode_masks)
