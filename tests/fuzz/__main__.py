"""Fuzzes the parsers, with the kernels built by clang under ASan and UBSan."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from tests.fuzz.targets import NAMES
from tests.support.builds import SANITISERS, built_in

# An input that takes more time or memory than this is a fault.
LIMITS = "-timeout=20", "-rss_limit_mb=2500", "-malloc_limit_mb=1000", "-max_len=8192"


def parse_arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", help=f"any of {', '.join(NAMES)}; default: all")
    parser.add_argument("--seconds", type=int, default=600, help="for each")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--output", type=Path, default=Path("build/fuzz"))
    arguments = parser.parse_args()
    unknown = set(arguments.targets) - set(NAMES)
    if unknown:
        parser.error(f"there is no target named {unknown.pop()}")
    return arguments


def instrumented_environment(build_folder):
    """Build the kernels for fuzzing, and return the environment that makes Python use them."""
    runtime = Path(find_spec("atheris").origin).parents[1] / "asan_with_fuzzer.so"
    flags = f"{SANITISERS} -fsanitize=fuzzer-no-link -fsanitize-trap=undefined"
    environment = built_in(build_folder, "clang", flags, [runtime]) | {"OPENBLAS_NUM_THREADS": "1"}
    environment["ASAN_OPTIONS"] += ":handle_sigill=1:quarantine_size_mb=32"
    return environment


def findings_in(folder):
    """Return the inputs that have failed. The .txt files are their tracebacks, and the log."""
    return [path for path in folder.iterdir() if path.is_file() and path.suffix != ".txt"]


def reset(folder):
    """Move the last run's findings into the corpus, so that any that still fail show again."""
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    for path in findings_in(folder):
        path.replace(folder / "corpus" / path.name)
    for path in folder.glob("*.txt"):
        path.unlink()


def fuzz(name, arguments, environment):
    """Run one target, and return whether it passed."""
    folder = arguments.output / name
    reset(folder)
    flags = f"-max_total_time={arguments.seconds}", "-report_slow_units=20", *LIMITS
    command = sys.executable, "-m", "tests.fuzz.engine", name, folder, *flags
    log = folder / "log.txt"
    with log.open("w") as file:
        status = subprocess.call(command, env=environment, stdout=file, stderr=file)
    findings = [path.name for path in findings_in(folder)]
    totals = re.search(r"Done (\d+ runs in \d+) second", log.read_text(errors="replace"))
    summary = f"{totals[1]} s" if totals else f"it stopped; see {log}"
    print(f"{name}: {summary}", *findings, flush=True)
    return status == 0 and not findings


def main():
    arguments = parse_arguments()
    names = arguments.targets or NAMES
    with tempfile.TemporaryDirectory() as build_folder, ThreadPoolExecutor(arguments.jobs) as pool:
        environment = instrumented_environment(Path(build_folder))
        passed = list(pool.map(lambda name: fuzz(name, arguments, environment), names))
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
