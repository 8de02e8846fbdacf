"""Measures what a region of a camera's still costs on its link, and what a pull does to video."""

import time
from typing import NamedTuple

import numpy as np

from tests.benchmarks.harness import table
from tests.support.api import Api
from tests.support.cable import Cable

REGIONS = 12  # Each is of a new still.
REGION_SHARE = 0.05  # of the still's area
SLOW_UPLINK_BPS = 400_000
BASELINE_S = 12  # for how long the video has the slow link to itself
MAX_PULL_S = 15


class RegionPull(NamedTuple):
    """What one request for a region of a new still has cost, in shares of the still's bytes."""

    still: dict  # as the API describes it
    pushed_share: float  # sent at once
    pulled_share: float  # fetched for the region


class WholePull(NamedTuple):
    """What happens while a whole still is fetched over the slow link."""

    link_share: float  # that the still takes
    max_delay_s: float  # of the video


def pull_region(api, camera_name, rng):
    """Take a still, and request a region at a random place in it."""
    still = api("POST", f"cameras/{camera_name}/stills").json
    still_size = np.array([still["width"], still["height"]])
    width, height = (still_size * REGION_SHARE**0.5).round().astype(int)
    left, top = rng.integers(0, still_size - (width, height))
    pulled_bytes = api.iiif(still["id"], f"{left},{top},{width},{height}").cost
    return RegionPull(
        still,
        pushed_share=still["bytes_held"] / still["bytes"],
        pulled_share=pulled_bytes / still["bytes"],
    )


def max_delay_s(server, camera_name, until):
    """Return the video's largest delay, polled until the function `until` returns true."""
    delays_s = [server.state(camera_name)["stats"]["delay_s"]]
    while not until():
        time.sleep(0.5)
        delays_s.append(server.state(camera_name)["stats"]["delay_s"])
    return max(delays_s)


def pull_whole(server, camera_name, still):
    api = Api(server)
    started_at = time.monotonic()

    def bytes_held():
        return api.get(f"images/{still['id']}").json["bytes_held"]

    def is_over():
        return bytes_held() == still["bytes"] or time.monotonic() > started_at + MAX_PULL_S

    held_before = bytes_held()
    api.iiif(still["id"], size="max", rest="0/default.jpg?wait=0")
    delay_s = max_delay_s(server, camera_name, until=is_over)
    pulled_bps = 8 * (bytes_held() - held_before) / (time.monotonic() - started_at)
    return WholePull(link_share=pulled_bps / SLOW_UPLINK_BPS, max_delay_s=delay_s)


def clip_row(server, clip, camera_name, rng):
    with Cable(server.port) as cable:
        flags = "--loop", "--scale", "320x320", "--qp", "32"
        camera = server.camera(camera_name, clip.path, *flags, url=cable.ws)
        server.has_frames(camera_name)
        api = Api(server)
        regions = [pull_region(api, camera_name, rng) for _ in range(REGIONS)]

        cable.uplink = SLOW_UPLINK_BPS
        baseline_end = time.monotonic() + BASELINE_S
        usual_delay_s = max_delay_s(
            server, camera_name, until=lambda: time.monotonic() > baseline_end
        )
        still = regions[-1].still
        whole = pull_whole(server, camera_name, still)
        camera.kill()

    pushed_shares = [region.pushed_share for region in regions]
    pulled_shares = [region.pulled_share for region in regions]
    return [
        clip.name,
        f"{still['width']}x{still['height']}, {still['bytes'] / 1e3:.0f} kB",
        f"{np.mean(pushed_shares):.1%}",
        f"{np.mean(pulled_shares):.1%}",
        f"{max(pulled_shares):.1%}",
        f"{whole.link_share:.1%}",
        f"{usual_delay_s:.2f} s, {whole.max_delay_s:.2f} s",
    ]


def run(setup):
    rng = np.random.default_rng(0)
    rows = [
        clip_row(setup.server, clip, f"pulls-{number}", rng)
        for number, clip in enumerate(setup.clips)
    ]
    titles = [
        "clip",
        "still",
        "pushed",
        "pulled for a region",
        "at worst",
        f"share of the {SLOW_UPLINK_BPS // 1000} kbit/s used",
        "video's delay: before, during",
    ]
    return table(titles, rows)
