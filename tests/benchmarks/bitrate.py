"""How well `--bitrate` holds, in the simulator, with each clip played to and fro."""

from dataclasses import replace

import numpy as np

from sidelight.coding import Coding
from sidelight.media.frame import interval_us
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.wyner_ziv import WynerZivDecoder
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.curves import table

SECONDS, SETTLING_S, WINDOW_S = 30, 4, 10


def rates(clip, **coding):
    """In bits a second, over every window."""
    loop, step = (frames := clip.frames()) + frames[-2:0:-1], interval_us(clip.rate)
    source = (
        replace(loop[n % len(loop)], time_us=n * step) for n in range(int(SECONDS * clip.rate))
    )
    simulation = Simulation(
        Coding(**coding),
        clip.rate,
        WynerZivDecoder(DecoderOptions()),
        TcpConditions(round_trip_s=0.03),
        True,
    )
    for _ in simulation.play(source):
        pass
    times, sizes = np.array(simulation.up.log + simulation.down.log).T
    starts = np.arange(SETTLING_S, SECONDS - WINDOW_S - 0.5, 0.1)
    return (
        np.array([8 * sizes[(s <= times) & (times < s + WINDOW_S)].sum() for s in starts])
        / WINDOW_S
    )


def run(clips, server, output):
    """The target is what the clip takes at the default quality, on average."""
    heads, cells = [], []
    for clip in clips:
        target = int(round(rates(clip).mean(), -3))
        errors = rates(clip, bitrate=target) / target - 1
        heads.append(f"{clip.name}, {target // 1000}k")
        cells.append(f"{errors.min():+.1%} to {errors.max():+.1%}")
    return table(heads, [cells])
