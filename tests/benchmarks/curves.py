"""Operating points, and how two curves of them compare."""

from dataclasses import dataclass

import numpy as np

from sidelight_server.tools.simulation.report import PooledPsnr


@dataclass(frozen=True)
class Point:
    kbps: float
    psnr: float
    encode_ms: float = 0.0  # CPU for each frame
    decode_ms: float = 0.0
    fps: float = 0.0


def quality_of(decoded, originals):
    quality = PooledPsnr()
    for result, original in zip(decoded, originals, strict=True):
        quality.add(original, result)
    return quality


def at_quality(curve, field, psnrs):
    """Interpolated on a log scale."""
    points = sorted(curve, key=lambda point: point.psnr)
    return np.exp(
        np.interp(psnrs, [p.psnr for p in points], [np.log(getattr(p, field)) for p in points])
    )


def extra_bits(curve, peer):
    """Percent more bits at equal PSNR, over the range that both cover (Bjontegaard's delta)."""
    low = max(min(point.psnr for point in points) for points in (curve, peer))
    high = min(max(point.psnr for point in points) for points in (curve, peer))
    if high <= low:
        return float("nan")
    psnrs = np.linspace(low, high, 64)
    ratios = at_quality(curve, "kbps", psnrs) / at_quality(peer, "kbps", psnrs)
    return 100 * (np.exp(np.log(ratios).mean()) - 1)


def cpu_ratio(curve, field, peer):
    """Our CPU over the peer's encoder's, at our qualities."""
    theirs = at_quality(peer, "encode_ms", [point.psnr for point in curve])
    return sum(getattr(point, field) for point in curve) / theirs.sum()


def table(heads, rows):
    lines = [heads, ["---"] * len(heads), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)
