"""Random faults on a whole site, and how soon a dead decoder's cameras are live again."""

import random
import statistics
import tempfile
import time
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

from tests.benchmarks.curves import table
from tests.support.postgres import running_postgres
from tests.support.processes import eventually, spawner
from tests.support.site import Site

FAULTS = {"an API node and two decoders": (2, 100), "one server": (0, 30)}
DEATHS = 10


@contextmanager
def site_of(decoders, postgres):
    with tempfile.TemporaryDirectory() as folder, spawner(Path(folder)) as spawn:
        site = Site(Path(folder), spawn, random.Random(1), decoders, postgres)
        with site.cable:
            site.wait_until_live()
            yield site


def seconds_to_recover(site):
    """From the kill to a new frame on the other decoder. The dead one stays dead till then."""
    for node in site.decoders:
        node.process.says("listening on")
    site.wait_until_live()
    dead = site.decoder_of("steady")
    (other,) = set(site.decoders) - {dead}
    began = time.monotonic()
    dead.process.kill()
    eventually(lambda: (state := other.state("steady"))["online"] and state["stats"]["frames"])
    seconds = time.monotonic() - began
    site.launch(dead)
    return seconds


def run(clips, server, output):
    rows, chance = [], random.Random(2)
    with running_postgres() as postgres:
        with site_of(2, postgres) as site:
            waits = [seconds_to_recover(site) for _ in range(DEATHS)]
        for name, (decoders, count) in FAULTS.items():
            with site_of(decoders, postgres) as site:
                kinds = Counter()
                for fault in chance.choices(site.faults, k=count):
                    fault()
                    kinds[fault.__name__] += 1
                    time.sleep(chance.uniform(0, 4))
                site.wait_until_live()
                totals = site.stop_and_count_frames()
            counts = (totals[own] for own in ("acknowledged", "damaged", "lost", "doubled"))
            rows.append([name, f"{count}, of {len(kinds)} kinds", *counts])
    heads = "site", "faults", "frames acknowledged", "overwritten on purpose", "lost", "doubled"
    recovery = f"median {statistics.median(waits):.1f} s, at worst {max(waits):.1f} s"
    return f"{table(heads, rows)}\n\nLive again after {DEATHS} kills of a decoder: {recovery}"
