"""Runs one target under libFuzzer: `engine NAME FOLDER [libFuzzer's flags]`. `__main__` starts it.

An exception does not end the search. For each kind of exception and each line that raises it, the
first input is kept in FOLDER, with its traceback.
"""

import os
import sys
import traceback
from pathlib import Path

import atheris

NAME = sys.argv[1]
FOLDER = Path(sys.argv[2])

with atheris.instrument_imports(include=["sidelight", "sidelight_client", "sidelight_server"]):
    from sidelight.errors import SidelightError
    from tests.fuzz.integrity import checks_disabled
    from tests.fuzz.targets import load_target

    TARGET = load_target(NAME)


def try_input(data):
    try:
        list(TARGET.read(data) or ())
    except SidelightError:
        pass
    except Exception as error:
        origin = traceback.extract_tb(error.__traceback__)[-1]
        path = FOLDER / f"{type(error).__name__}-{Path(origin.filename).stem}-{origin.lineno}"
        if not path.exists():
            path.write_bytes(data)
            path.with_suffix(".txt").write_text(traceback.format_exc(), errors="replace")


with checks_disabled():
    corpus = FOLDER / "corpus"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(TARGET.seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    flags = f"-artifact_prefix={FOLDER}{os.sep}", *sys.argv[3:]
    atheris.Setup([sys.argv[0], str(corpus), *flags], try_input)
    atheris.Fuzz()
