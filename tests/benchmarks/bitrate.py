"""Measures how well `--bitrate` holds, in the simulator.

Each clip is played forwards and backwards. Its target is its mean rate at the default quality.
"""

import numpy as np

from sidelight.coding import Coding
from sidelight.media.frame import interval_us
from sidelight_server.decoder.options import DecoderOptions
from sidelight_server.decoder.profiles import create_decoder
from sidelight_server.tools.simulation.simulator import Simulation
from sidelight_server.tools.simulation.websocket_link import TcpConditions
from tests.benchmarks.clips import forwards_and_backwards
from tests.benchmarks.harness import table

DURATION_S = 30
SETTLING_S = 4  # No window starts earlier, so that rate control can find its level.
WINDOW_S = 10
LINK = TcpConditions(round_trip_s=0.03)


def window_rates(clip, coding):
    """Return the bits a second, in both directions together, of every sliding window."""
    frame_count = int(DURATION_S * clip.rate)
    frames = forwards_and_backwards(clip.frames(), frame_count, interval_us(clip.rate))
    decoder = create_decoder(coding.profile, DecoderOptions())
    simulation = Simulation(coding, clip.rate, decoder, LINK, live=True)
    for _ in simulation.play(frames):
        pass

    times, sizes = np.array(simulation.up.log + simulation.down.log).T
    window_bits = []
    for start in np.arange(SETTLING_S, DURATION_S - WINDOW_S - 0.5, 0.1):
        is_inside = (start <= times) & (times < start + WINDOW_S)
        window_bits.append(8 * sizes[is_inside].sum())
    return np.array(window_bits) / WINDOW_S


def run(setup):
    titles = []
    cells = []
    for clip in setup.clips:
        target = int(round(window_rates(clip, Coding()).mean(), -3))
        errors = window_rates(clip, Coding(bitrate=target)) / target - 1
        titles.append(f"{clip.name}, {target // 1000}k")
        cells.append(f"{errors.min():+.1%} to {errors.max():+.1%}")
    return table(titles, [cells])
