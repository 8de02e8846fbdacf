"""Decodes files of masks."""

import contextlib
import io

import numpy as np

from sidelight import shape
from sidelight.shape.archive import ShapeFileReader
from tests.fuzz.targets import MAX_PIXELS
from tests.support.pictures import noise
from tests.support.shapes import swaying


def encoded(encode, pages, **options):
    file = io.BytesIO()
    encode(pages, file, **options)
    return file.getvalue()


def decoded_pages(data, kind, decode):
    """Yield each page's pixels and name, unless the file's header claims too many pixels."""
    with contextlib.suppress(ValueError):  # `decode` must refuse such a header too.
        if np.prod(ShapeFileReader(io.BytesIO(data), kind).shape) > MAX_PIXELS:
            return
    for page in decode(io.BytesIO(data)):
        yield page.png() + page.name.encode(errors="replace")


def seeds():
    masks = [mask[::3, ::3] for mask in swaying(4)]
    return [
        encoded(shape.encode_masks, masks),
        encoded(shape.encode_masks, [mask > 0 for mask in masks], effort=2),
        encoded(shape.encode_masks, [np.dstack([masks[0]] * 3)], effort=0),
        encoded(shape.encode_masks, [noise((8, 9)) % 3, np.zeros((8, 9), np.uint8)]),
    ]


def read(data):
    return decoded_pages(data, "mask", shape.decode_masks)
