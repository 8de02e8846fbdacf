import platform
import subprocess
import sys

import pytest

# Six threads each hold a large frame at once. It prints how much the process has grown afterwards.
BUSY_THREADS = """
import threading, psutil
from sidelight.allocator import keep_freed_memory, release_free_memory, use_single_arena

def hold_a_frame():
    frame = b"x" * 10_000_000
    all_busy.wait()

keep_freed_memory()
use_single_arena()
resident_before = psutil.Process().memory_info().rss
all_busy = threading.Barrier(6)
threads = [threading.Thread(target=hold_a_frame) for _ in range(6)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
release_free_memory()
print(psutil.Process().memory_info().rss - resident_before)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_what_threads_have_freed_goes_back_to_the_system():
    growth = int(subprocess.check_output([sys.executable, "-c", BUSY_THREADS]))
    assert growth < 5_000_000
