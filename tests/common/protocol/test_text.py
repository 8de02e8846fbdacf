from hypothesis import given
from hypothesis import strategies as st

from sidelight.protocol.text import printable_text


def test_a_text_cannot_forge_a_line_of_the_log():
    assert printable_text("caméra\nERROR\x1b[0m".encode()) == "caméra?ERROR?[0m"
    assert printable_text(b"two\nlines", substitute=" ") == "two lines"


def test_invalid_bytes_do_not_take_a_text_past_its_limit():
    assert printable_text(b"\xff" * 10, max_bytes=10) == "\N{REPLACEMENT CHARACTER}" * 3


def test_a_character_that_the_limit_cuts_is_left_out():
    assert printable_text("café".encode(), max_bytes=4) == "caf"


@given(st.binary(max_size=30))
def test_a_text_that_is_passed_on_does_not_change_again(data):
    text = printable_text(data, max_bytes=20)
    assert printable_text(text.encode(), max_bytes=20) == text
