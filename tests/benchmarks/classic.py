"""The papers' set-up at groups of 2: kbit/s and luma PSNR for each matrix."""

from sidelight.coding import Coding
from tests.benchmarks.curves import table
from tests.benchmarks.methods import simulate


def run(clips, server, output):
    rows = []
    for clip in clips:
        results = (
            simulate(clip, Coding(profile="classic", matrix=matrix)) for matrix in range(1, 9)
        )
        rows.append([clip.name, *(f"{point.kbps:.0f}, {luma:.1f}" for point, luma, _ in results)])
    return table(["kbit/s, dB", *(f"Q{matrix}" for matrix in range(1, 9))], rows)
