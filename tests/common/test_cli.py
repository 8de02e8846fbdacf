import gc
import re
import signal

import pytest

from sidelight import cli
from sidelight.settings import RESEARCH_FLAGS


def help_of(name, capsys):
    with pytest.raises(SystemExit):
        cli.build_parser(name).parse_args([name, "--help"])
    return capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "everyday_flag", "research_flags"),
    [
        ("camera", "--bitrate", ["--key-codec", "--matrix", "--fusion-mask"]),
        ("demo", "--bitrate", ["--key-codec", "--matrix", "--fusion-mask"]),
        ("serve", "--listen", ["--side-information", "--stages", "--fusion"]),
        ("simulate", "--bitrate", ["--matrix", "--side-information", "--stages"]),
    ],
)
def test_the_research_options_are_one_group_at_the_end_of_the_help(
    capsys, name, everyday_flag, research_flags
):
    everyday, research = help_of(name, capsys).split(f"\n{RESEARCH_FLAGS.title}:\n")
    assert f"\n  {everyday_flag} " in everyday
    assert not re.search(r"^[a-z ]+:$", research, re.MULTILINE)
    for flag in research_flags:
        assert f"\n  {flag}" in research


def test_a_caller_that_owns_the_process_keeps_its_collector_and_its_signal_handler(tmp_path):
    frozen_objects = gc.get_freeze_count()
    handler = signal.getsignal(signal.SIGTERM)
    assert cli.main(["token", "list", "--data", str(tmp_path)], owns_process=False) == 0
    assert gc.get_freeze_count() == frozen_objects
    assert signal.getsignal(signal.SIGTERM) is handler
