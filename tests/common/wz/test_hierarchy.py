import pytest

from sidelight.coding import MAX_GOP_FRAMES
from sidelight.wz.hierarchy import layers, parents


@pytest.mark.parametrize("length", range(1, MAX_GOP_FRAMES + 1))
def test_each_frame_is_decoded_once_and_after_its_references(length):
    decoded = {0, length}
    for layer in layers(length, has_key=True):
        for slot in layer:
            assert slot.before < slot.frame < slot.after
            assert {slot.before, slot.after} <= decoded
            assert slot.frame not in decoded
        decoded |= {slot.frame for slot in layer}
    assert decoded == set(range(length + 1))


def test_a_frames_parent_is_the_reference_that_is_decoded_last():
    # The decoding order is 4, 2, 6, 1, 3, 5, 7.
    assert parents(8, has_key=True) == (-1, 0, 0, 1, 1, 2, 2)
