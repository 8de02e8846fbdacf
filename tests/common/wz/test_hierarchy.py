import pytest

from sidelight.coding import MAX_GOP_FRAMES
from sidelight.wz.hierarchy import layers


@pytest.mark.parametrize("length", range(1, MAX_GOP_FRAMES + 1))
def test_each_frame_is_decoded_once_and_after_its_references(length):
    known = {0, length}
    for layer in layers(length, has_key=True):
        assert all(before < frame < after for frame, before, after in layer)
        assert all({slot.before, slot.after} <= known and slot.frame not in known for slot in layer)
        known |= {slot.frame for slot in layer}
    assert known == set(range(length + 1))
