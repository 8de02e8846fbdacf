"""Rate-distortion curves, and how two of them compare. A curve is a list of operating points."""

from dataclasses import dataclass

import numpy as np

from sidelight_server.tools.simulation.report import PooledPsnr


@dataclass(frozen=True)
class OperatingPoint:
    """What a codec achieves on one clip at one setting."""

    kbps: float
    psnr: float
    encode_ms: float = 0.0  # of CPU, for each frame
    decode_ms: float = 0.0
    fps: float = 0.0


def quality_of(decoded, originals):
    """Return the `PooledPsnr` of the decoded frames."""
    quality = PooledPsnr()
    for frame, original in zip(decoded, originals, strict=True):
        quality.add(original, frame)
    return quality


def extra_bits(curve, peer):
    """Return Bjontegaard's delta rate: how many percent more bits `curve` takes at equal PSNR.

    It is the mean over the range that both curves cover, or NaN if they do not overlap.
    """
    our_psnrs = [point.psnr for point in curve]
    peer_psnrs = [point.psnr for point in peer]
    low = max(min(our_psnrs), min(peer_psnrs))
    high = min(max(our_psnrs), max(peer_psnrs))
    if high <= low:
        return float("nan")
    psnrs = np.linspace(low, high, 64)
    ratios = _interpolate(curve, "kbps", psnrs) / _interpolate(peer, "kbps", psnrs)
    return 100 * (np.exp(np.log(ratios).mean()) - 1)


def cpu_ratio(curve, field, peer):
    """Return the CPU in this field of `curve` over that of the peer's encoder, at equal PSNR."""
    peer_ms = _interpolate(peer, "encode_ms", [point.psnr for point in curve])
    return sum(getattr(point, field) for point in curve) / peer_ms.sum()


def _interpolate(curve, field, psnrs):
    """Return a field's values at these PSNRs, interpolated on a log scale."""
    points = sorted(curve, key=lambda point: point.psnr)
    known_psnrs = [point.psnr for point in points]
    known_logs = [np.log(getattr(point, field)) for point in points]
    return np.exp(np.interp(psnrs, known_psnrs, known_logs))
