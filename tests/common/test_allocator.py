import platform
import subprocess
import sys

import pytest

BUSY_THREADS = """
import threading, psutil
from sidelight.allocator import release_free_memory, keep_freed_memory, use_single_arena

def work():
    frame = b"x" * 10_000_000
    all_busy.wait()

keep_freed_memory()
use_single_arena()
before, all_busy = psutil.Process().memory_info().rss, threading.Barrier(6)
threads = [threading.Thread(target=work) for _ in range(6)]
for step in (threading.Thread.start, threading.Thread.join):
    for thread in threads:
        step(thread)
release_free_memory()
print(psutil.Process().memory_info().rss - before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it is glibc that is set up")
def test_what_threads_have_freed_goes_back_to_the_system():
    kept = int(subprocess.check_output([sys.executable, "-c", BUSY_THREADS]))
    assert kept < 5_000_000
