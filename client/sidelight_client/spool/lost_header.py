"""Rebuilds the header of a segment that has no parity file, and so no copy of its header."""

import logging
import secrets
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sidelight.protocol.recording import RUN_BITS
from sidelight_client.spool import reel
from sidelight_client.spool.reel import Label
from sidelight_client.spool.salvage import Salvage

log = logging.getLogger(__name__)

_SEAM_FRAMES = 3  # a segment that begins within this many frames of another's end continues it
_CREDIBLE_WITHIN_S = 3600.0  # of the file's own time, for the time in a damaged header


class Neighbour(NamedTuple):
    """The segment that was written just before or just after."""

    label: Label
    until_us: int  # the time of its last frame


def rebuild_label(path: Path, neighbours: Sequence[Neighbour]) -> Label | None:
    """Return a header from a neighbour of the same capture session, or else from what is left."""
    with closing(Salvage(path)) as salvage:
        run, wall_s, format = reel.remains_of_label(salvage.damaged_label())
        for label, until_us in neighbours:
            known = replace(label, format=format or label.format)
            if span := salvage.wanted_span(known.format):
                gaps_us = span[0] - until_us, label.from_us - span[1]
                if any(0 < gap <= _SEAM_FRAMES * known.format.interval_us for gap in gaps_us):
                    return _moved_to(known, span[0])
        if format is None or (span := salvage.wanted_span(format)) is None:
            return None
    from_us, until_us = span
    estimate_s = path.stat().st_mtime - (until_us - from_us) / 1e6
    if not abs(wall_s - estimate_s) < _CREDIBLE_WITHIN_S:
        wall_s = estimate_s
        log.warning("%s has lost its time of capture, and is dated by when it was written", path)
    if not 0 < run < 1 << RUN_BITS:
        run = secrets.randbits(RUN_BITS)
    # The steady clock is read only for segments of the present session.
    return Label(run, format, from_us, wall_s, steady_s=0.0)


def _moved_to(label: Label, from_us: int) -> Label:
    later_s = (from_us - label.from_us) / 1e6
    return replace(
        label, from_us=from_us, wall_s=label.wall_s + later_s, steady_s=label.steady_s + later_s
    )
