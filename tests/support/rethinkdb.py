"""A real RethinkDB server on loopback, which a test may kill, freeze and restart."""

import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from rethinkdb import RethinkDB

from tests.support.commands import freeze

r = RethinkDB()

NOT_INSTALLED = "`rethinkdb` is not on PATH"


def needs_rethinkdb():
    """Skip the running test or fixture unless the server is installed."""
    if shutil.which("rethinkdb") is None:
        pytest.skip(NOT_INSTALLED)


class RethinkServer:
    def __init__(self, directory, extra_args=()):
        self.directory = Path(directory)
        self.extra_args = [str(argument) for argument in extra_args]
        self.port = 0
        self.cluster_port = 0
        self.process = None

    def start(self):
        """Return once it takes queries. A restart keeps the data and the ports."""
        needs_rethinkdb()
        self.directory.mkdir(parents=True, exist_ok=True)
        output = self.directory / "output.txt"
        with output.open("w") as sink:
            self.process = subprocess.Popen(
                [
                    *("rethinkdb", "--directory", self.directory / "data", "--bind", "127.0.0.1"),
                    *("--driver-port", str(self.port), "--cluster-port", str(self.cluster_port)),
                    *("--no-update-check", "--no-http-admin", "--cache-size", "128"),
                    *self.extra_args,
                ],
                stdin=subprocess.DEVNULL,
                stdout=sink,
                stderr=subprocess.STDOUT,
            )
        deadline = time.monotonic() + 60
        while "Server ready" not in (text := output.read_text()):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"RethinkDB did not start:\n{output.read_text()}")
            time.sleep(0.02)
        self.port = int(re.search(r"client driver connections on port (\d+)", text)[1])
        self.cluster_port = int(re.search(r"intracluster connections on port (\d+)", text)[1])
        return self

    def stop(self):
        if self.process is not None:
            self.thaw()
            self.process.terminate()
            try:
                self.process.wait(10)
            except subprocess.TimeoutExpired:
                self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        freeze(self.process)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def connect(self, **options):
        """A blocking driver connection, as the admin unless `options` say otherwise."""
        return r.connect("127.0.0.1", self.port, **options)
