from dataclasses import replace

import pytest

from sidelight.errors import ProtocolError
from sidelight_server.decoder.options import DecoderOptions
from tests.support.footage import SimulatedClip, carphone, crossing, psnr


@pytest.mark.parametrize("profile", ["efficient", "robust"])
def test_a_layer_that_would_not_fit_in_memory_is_refused_with_the_remedy(profile):
    with pytest.raises(ProtocolError, match="raise the server's --decoder-megabytes"):
        SimulatedClip(carphone(9), DecoderOptions(megabytes=1), qp=20, group=8, profile=profile)


@pytest.mark.parametrize("length", [2, 5, 32])
def test_wavelet_gops_of_any_length_are_decoded(length):
    clip = SimulatedClip(carphone(), profile="wavelet", group=length)
    assert clip.psnr > 33
    assert clip.keys == [*range(length - 1, 32, length), 32]
    assert clip.stats.key_bits == 0


def test_longer_wavelet_gops_take_fewer_bits_on_a_fixed_camera():
    short = SimulatedClip(crossing(32), profile="wavelet", group=2)
    long = SimulatedClip(crossing(32), profile="wavelet", group=16)
    assert long.size < 0.8 * short.size
    assert long.psnr > short.psnr - 0.5


def test_a_wavelet_stream_may_change_to_an_odd_size():
    small = [replace(frame, time_us=frame.time_us + 666_660) for frame in crossing(11, 75, 53)]
    assert SimulatedClip(crossing(10) + small, profile="wavelet").psnr > 33


def test_a_wavelet_stream_holds_its_bit_rate():
    to_and_fro = 2 * (carphone() + carphone()[::-1])
    frames = [replace(frame, time_us=66_666 * number) for number, frame in enumerate(to_and_fro)]
    clip = SimulatedClip(frames, live=True, profile="wavelet", bitrate=80_000)
    assert 8 * clip.size / 8.8 == pytest.approx(80_000, rel=0.12)
    assert psnr(clip.frames, frames) > 29
