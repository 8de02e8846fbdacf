from sidelight_server.decoder.options import DecoderOptions
from tests.support.footage import SimulatedClip, carphone


def test_refining_between_stages_saves_bits_and_raises_quality():
    plain = SimulatedClip(carphone(), DecoderOptions(stages=1, refine=False), qp=24)
    refined = SimulatedClip(carphone(), qp=24)
    assert refined.stats.syndrome_bits < 0.95 * plain.stats.syndrome_bits
    assert refined.psnr > plain.psnr
