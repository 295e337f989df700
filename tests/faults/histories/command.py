"""A process that opens the embedded store as a command does, beside the server that owns it.

It takes requests as a gateway does, so that the same clients can drive both.
"""

import asyncio
import subprocess
import sys
from pathlib import Path

from horizon_py.config.settings import Settings
from horizon_py.gateway.server import Server
from horizon_py.store.sqlite.store import SqliteStore
from tests.support.commands import free_port
from tests.support.server import ROOT, SECRET, ServerProcess


class CommandProcess(ServerProcess):
    def start(self):
        self.port = self.port or free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        command = [sys.executable, "-m", __name__, self.folder, str(self.port)]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=ROOT)
        self.wait_for("The command is ready")
        return self


async def main(folder, port):
    settings = Settings(
        project_path=folder,
        bind=("127.0.0.1",),
        port=port,
        secure=False,
        token_secret=SECRET,
        allow_unauthenticated=True,
    )
    server = Server(settings, SqliteStore(folder / ".hz" / "data.sqlite", owner=False))
    await server.start()
    await server.wait_ready()
    print("The command is ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2])))
