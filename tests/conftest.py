"""Fixtures that the tests of every area share."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does, before NumPy loads


import signal
from typing import NamedTuple

import pytest
from hypothesis import settings

from sidelight import cli
from tests.support import footage
from tests.support.postgres import running_postgres
from tests.support.processes import Broker, Server, spawner

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


class CommandResult(NamedTuple):
    status: int
    stdout: str
    stderr: str


def pytest_collection_modifyitems(items):
    """Run the longest tests first, so that no worker is left with one at the end."""
    items.sort(key=lambda item: item.get_closest_marker("builds") is None)


@pytest.fixture(scope="session", autouse=True)
def state_folder(tmp_path_factory):
    """Keep cameras' spools out of the user's home folder."""
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state"))


@pytest.fixture(scope="session")
def postgres():
    with running_postgres() as server:
        yield server


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    """Run a test on both kinds of catalogue. The URL is None for SQLite."""
    if request.param == "sqlite":
        return None
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
def command(monkeypatch, capsys):
    """Return a function that runs `sidelight` in this process, which is quicker than a new one."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # `camera` installs handlers of its own

    def run(*words):
        status = cli.main([str(word) for word in words], owns_process=False)
        return CommandResult(status, *capsys.readouterr())

    return run


@pytest.fixture
def spawn(tmp_path):
    """Yield a function that starts a process, which is ended with the test."""
    with spawner(tmp_path) as spawn:
        yield spawn


@pytest.fixture
def own_server(tmp_path, spawn):
    """Return a server for this test alone. It is not started yet."""
    return Server(tmp_path, spawn)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Yield a running server that a module's tests share. Each test names its own cameras."""
    folder = tmp_path_factory.mktemp("server")
    with spawner(folder) as spawn:
        server = Server(folder, spawn).start()
        yield server
        assert "Traceback" not in server.process.log


@pytest.fixture
def broker(tmp_path, spawn):
    """Return an MQTT broker. It is not started yet."""
    return Broker(tmp_path, spawn)


@pytest.fixture(scope="session")
def clip(tmp_path_factory):
    """Return the path of a Y4M file of `footage.carphone()`."""
    return footage.write_y4m(tmp_path_factory.mktemp("clip") / "clip.y4m", footage.carphone())
