"""Capture times of made-up sources, and the rates that the camera finds in them."""

import numpy as np

from sidelight_client.capture.timing import NominalRate


def steady_times(rate, seconds, start=1000.0):
    return start + np.arange(round(rate * seconds)) / rate


def jittered(times, max_s):
    return np.maximum.accumulate(times + np.random.default_rng(1).uniform(0, max_s, len(times)))


def rates_over(times, stated=None):
    nominal = NominalRate(stated)
    rates = []
    for time in times:
        nominal.add(time)
        if nominal.rate and nominal.rate not in rates[-1:]:
            rates.append(nominal.rate)
    return rates
