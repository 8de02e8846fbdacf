"""Builds a copy of the project whose kernels are instrumented to find faults."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Python's compiler flags include -fwrapv, which would hide signed overflow.
SANITISERS = "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-wrapv"

_SOURCE_FOLDERS = ("common", "client", "server")
_BUILD_FILES = ("setup.py", "pyproject.toml", "README.md")


def run(*command, **options):
    """Run a command that must succeed, and return its standard output."""
    arguments = [str(argument) for argument in command]
    result = subprocess.run(arguments, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


def built_in(folder, compiler, flags, libraries):
    """Build a copy of the project in a folder. Return the environment in which Python imports it.

    `libraries` are the sanitisers' runtimes, which have to be loaded before Python starts.
    """
    for name in _SOURCE_FOLDERS:
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("*.so"))
    for name in _BUILD_FILES:
        shutil.copy(ROOT / name, folder)
    build_environment = os.environ | {
        "CC": compiler,
        "LDSHARED": f"{compiler} -shared",
        "CFLAGS": flags,
    }
    run(sys.executable, "setup.py", "build_ext", "--inplace", cwd=folder, env=build_environment)

    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(folder / name) for name in _SOURCE_FOLDERS),
        "LD_PRELOAD": " ".join(map(str, libraries)),
        "ASAN_OPTIONS": "detect_leaks=0",
        "PYTHONMALLOC": "malloc",
    }
    script = "import sidelight.kernels._native as native; print(native.__file__)"
    imported_path = run(sys.executable, "-c", script, env=environment)
    assert imported_path.startswith(str(folder))
    return environment
