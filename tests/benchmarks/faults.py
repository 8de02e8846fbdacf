"""Counts the frames that random faults cost a whole site, and times a decoder's failover."""

import random
import statistics
import time
from contextlib import contextmanager
from typing import NamedTuple

from tests.benchmarks.harness import paragraphs, table, temporary_workspace
from tests.support.postgres import running_postgres
from tests.support.processes import eventually
from tests.support.site import Site


class FaultScenario(NamedTuple):
    """A kind of site, and how many faults it is put through."""

    name: str
    decoders: int  # With 0, one server does everything.
    faults: int


SCENARIOS = (
    FaultScenario("an API node and two decoders", decoders=2, faults=100),
    FaultScenario("one server", decoders=0, faults=30),
)
MAX_FAULT_INTERVAL_S = 4
FAILOVERS = 10


@contextmanager
def live_site(postgres, decoders):
    with temporary_workspace() as (folder, spawn):
        site = Site(folder, spawn, random.Random(1), decoders, postgres)
        with site.cable:
            site.wait_until_live()
            yield site


def failover_seconds(site):
    """Kill a camera's decoder, and return the time until the other decoder has a new frame.

    The killed decoder is started again only after that.
    """
    for node in site.decoders:
        node.process.says("listening on")
    site.wait_until_live()
    killed = site.decoder_of("steady")
    (survivor,) = set(site.decoders) - {killed}

    def is_live_again():
        state = survivor.state("steady")
        return state["online"] and state["stats"]["frames"]

    killed_at = time.monotonic()
    killed.process.kill()
    eventually(is_live_again)
    seconds = time.monotonic() - killed_at
    site.launch(killed)
    return seconds


def scenario_row(scenario, postgres, rng):
    with live_site(postgres, scenario.decoders) as site:
        faults = rng.choices(site.faults, k=scenario.faults)
        for fault in faults:
            fault()
            time.sleep(rng.uniform(0, MAX_FAULT_INTERVAL_S))
        site.wait_until_live()
        frames = site.stop_and_count_frames()
    return [
        scenario.name,
        f"{len(faults)}, of {len(set(faults))} kinds",
        frames["acknowledged"],
        frames["damaged"],
        frames["lost"],
        frames["doubled"],
    ]


def run(setup):
    rng = random.Random(2)
    with running_postgres() as postgres:
        with live_site(postgres, decoders=2) as site:
            failovers_s = [failover_seconds(site) for _ in range(FAILOVERS)]
        rows = [scenario_row(scenario, postgres, rng) for scenario in SCENARIOS]
    titles = ["site", "faults", "frames acknowledged", "overwritten on purpose", "lost", "doubled"]
    return paragraphs(
        table(titles, rows),
        f"Live again after {FAILOVERS} kills of a decoder: "
        f"median {statistics.median(failovers_s):.1f} s, at worst {max(failovers_s):.1f} s",
    )
