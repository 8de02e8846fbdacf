"""A real PostgreSQL on loopback, with a new database for each test that asks."""

import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import psycopg

from tests.support.processes import eventually, free_port, tool

_INITDB_FLAGS = "--no-sync --auth=trust --username=postgres --encoding=UTF8 --no-locale"


class Postgres:
    """A PostgreSQL server in an empty folder, which can be started again on the same port."""

    def __init__(self, folder):
        self.port = free_port()
        self._folder = folder
        self._programs = _find_programs()
        self._address_flags = ["-h", "127.0.0.1", "-p", str(self.port)]
        self._database_numbers = count()
        self._user = None
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            self._user = "postgres"
            shutil.chown(folder, self._user)
        command = [self._programs / "initdb", *_INITDB_FLAGS.split(), folder]
        subprocess.run(command, user=self._user, cwd=folder, check=True, capture_output=True)

    def start(self):
        """Start the server, with no Unix socket, and wait until it accepts connections."""
        command = [self._programs / "postgres", "-D", self._folder, *self._address_flags, "-k", ""]
        self._process = subprocess.Popen(
            command, user=self._user, cwd=self._folder, stderr=subprocess.DEVNULL
        )
        probe = [self._programs / "pg_isready", "-q", *self._address_flags]
        eventually(lambda: subprocess.run(probe).returncode == 0)

    def stop(self):
        """Stop the server without a checkpoint, as a crash would."""
        self._process.send_signal(signal.SIGQUIT)
        self._process.wait()

    def new_database(self):
        """Create an empty database, and return its URL."""
        name = f"test{next(self._database_numbers)}"
        server_url = f"postgresql://postgres@127.0.0.1:{self.port}"
        with psycopg.connect(server_url, autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server_url}/{name}"


def _find_programs():
    """Return the folder of PostgreSQL's programs, which Debian does not put on the PATH."""
    debian_paths = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    candidates = ["initdb"]
    if debian_paths:
        candidates.insert(0, str(debian_paths[-1]))
    return Path(tool(*candidates, package="postgresql")).parent


@contextmanager
def running_postgres():
    with tempfile.TemporaryDirectory() as folder:
        server = Postgres(Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()
