"""Measures the papers' set-up, in GOPs of 2: kbit/s and luma PSNR for each quantisation matrix."""

from sidelight.coding import Coding, Profile
from tests.benchmarks.harness import table
from tests.benchmarks.methods import simulate

MATRICES = range(1, 9)


def run(setup):
    rows = []
    for clip in setup.clips:
        row = [clip.name]
        for matrix in MATRICES:
            result = simulate(clip, Coding(profile=Profile.CLASSIC, matrix=matrix))
            row.append(f"{result.point.kbps:.0f}, {result.luma_psnr:.1f}")
        rows.append(row)
    return table(["kbit/s, dB", *(f"Q{matrix}" for matrix in MATRICES)], rows)
