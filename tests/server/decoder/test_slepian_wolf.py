import pytest

from sidelight_server.decoder.slepian_wolf import StageKind, SyndromeRateControl
from tests.support.footage import SimulatedClip, carphone


def test_syndromes_cost_little_more_than_the_ideal_length():
    stats = SimulatedClip(carphone(), qp=24).stats
    assert stats.ideal_bits < stats.syndrome_bits < 1.35 * stats.ideal_bits


def test_rate_control_corrects_only_the_kind_of_stage_whose_forecasts_were_wrong():
    rate_control = SyndromeRateControl()
    coarse = StageKind(first_class=0, is_joint=False)
    fine = StageKind(first_class=5, is_joint=False)
    for _ in range(10):
        rate_control.update(coarse, forecast_bits=1000, actual_bits=2000)
    assert 1700 < rate_control.expected_bits(coarse, 1000) < 2000
    assert rate_control.expected_bits(fine, 1000) == pytest.approx(1000)
