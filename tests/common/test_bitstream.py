import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidelight.bitstream import BitReader, BitWriter
from sidelight.errors import ProtocolError


@given(st.integers(0, 2**55), st.integers(0, 48), st.integers(-(2**40), 2**40), st.binary())
def test_every_kind_of_field_is_read_as_it_was_written(number, order, signed, blob):
    writer = BitWriter()
    writer.bits(5, 3)
    writer.number(number, order)
    writer.signed(signed)
    writer.blob(blob, 2)
    reader = BitReader(writer.finish() + b"rest")
    assert reader.bits(3) == 5
    assert reader.number(order) == number
    assert reader.signed() == signed
    assert reader.blob(2) == blob
    assert reader.rest() == b"rest"
    assert reader.left == 0


def test_a_value_that_does_not_fit_its_field_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        BitWriter().bits(8, 3)
    with pytest.raises(ValueError, match="negative"):
        BitWriter().number(-1)


def test_reading_past_the_end_is_a_protocol_error():
    with pytest.raises(ProtocolError, match="cut short"):
        BitReader(b"\xff").bits(9)
    with pytest.raises(ProtocolError, match="cut short"):
        BitReader(b"\xff").take(2)
