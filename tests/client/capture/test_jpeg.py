import io

import pytest
from PIL import Image

from sidelight_client.capture.jpeg import JpegSplitter, TruncationCheck
from tests.support.footage import crossing


def jpeg(**options):
    data = io.BytesIO()
    Image.fromarray(crossing(1, 48, 32)[0].y).save(data, "JPEG", **options)
    return data.getvalue()


PLAIN = jpeg()
PICTURES = [
    PLAIN,
    jpeg(progressive=True),
    jpeg(restart_marker_blocks=1),
    jpeg(exif=b"Exif\0\0" + PLAIN),  # as a thumbnail is
]


def split(stream, size):
    splitter = JpegSplitter()
    chunks = [stream[start : start + size] for start in range(0, len(stream), size)]
    return [picture for chunk in chunks for picture, _ in splitter.feed(chunk, 0)]


@pytest.mark.parametrize("size", [1, 7, 100_000])
@pytest.mark.parametrize("between", [b"", b"\r\n--x\r\nContent-Length: 5\r\n\r\n", b"\0\xff\0"])
def test_pictures_are_found_whatever_is_between_them_and_however_they_arrive(between, size):
    assert split(between + between.join(PICTURES), size) == PICTURES


@pytest.mark.parametrize("length", [3, 10, 30, 150, len(PLAIN) - 40, len(PLAIN) - 1])
def test_a_picture_that_is_cut_short_costs_no_other(length):
    pictures = split(b"\r\n--x\r\n".join([PLAIN, PLAIN[:length], *[PLAIN] * 20]), 50)
    check = TruncationCheck()
    assert [check.is_truncated(picture) for picture in pictures] == [False, True] + [False] * 20
    assert pictures.count(PLAIN) == 21


def test_a_camera_that_never_writes_the_end_marker_is_still_used():
    check = TruncationCheck()
    assert [check.is_truncated(PLAIN[:-2]) for _ in range(4)] == [True, True, False, False]
