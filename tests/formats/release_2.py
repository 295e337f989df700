"""Version 0.2.0 at work. `python -m tests.formats.release_2 SOURCE` writes the files in `format2/`.

SOURCE is a folder with that version's package.
"""

import asyncio
import gzip
import json
import sys
import tempfile
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import apsw

from tests.support.commands import free_port, hz, serving
from tests.support.server import SECRET, token_for
from tests.support.wire import Client

COMMIT = "f12a318"
FIXTURES = Path(__file__).parent / "format2"
SCHEMA = """
[collections.boards]
shape = "{name: string(1, 20)}"
unique = [["name"]]

[collections.cards]
indexes = [{fields = [["tags"]], each = true}]
references.board = {to = "boards", on_delete = "cascade"}

[collections.notes]
references.card = {to = "cards", on_delete = "cascade"}

[collections.pins]
references.board = {to = "boards", on_delete = "clear"}
"""
ROWS = {
    "boards": [{"id": "doomed", "name": "Doomed"}, {"id": "kept", "name": "Kept"}],
    "cards": [{"id": n, "board": "doomed" if n else "kept", "tags": ["a"]} for n in range(4)],
    "notes": [{"id": n, "card": n % 4} for n in range(8)],
    "pins": [{"id": 1, "board": "doomed"}],
}
AFTER_THE_CASCADE = {
    "boards": ROWS["boards"][1:],
    "cards": ROWS["cards"][:1],
    "notes": ROWS["notes"][::4],
    "pins": [{"id": 1}],
}

_KILLED_IN_A_CASCADE = """
import os, signal
from horizon_py.cli.main import main
from horizon_py.engine.write.integrity.cascades import Cascades

commit = Cascades._commit

async def commit_unless_notes(self, job, collection, changes):
    if collection == "notes":
        os.kill(os.getpid(), signal.SIGKILL)
    return await commit(self, job, collection, changes)

Cascades._commit = commit_unless_notes
main()
"""


@contextmanager
def old_gateway(source, project, *flags, code="from horizon_py.cli.main import main; main()"):
    """Gives its address. It applies `SCHEMA` as it starts."""
    (project / "old.toml").write_text(SCHEMA)
    port = free_port()
    own = ["--secure", "no", "--bind", "127.0.0.1", "--port", port, "--token-secret", SECRET]
    command = [sys.executable, "-c", code, "serve", *own, "--schema-file", "old.toml", *flags]
    with serving(command, project, project / "old.log", PYTHONPATH=str(source)):
        yield f"http://127.0.0.1:{port}"


async def leave_in_a_cascade(source, project, *flags, before=lambda: None):
    """Store `ROWS`, remove a board, and die when its cards are gone and their notes are not."""
    with old_gateway(source, project, *flags, code=_KILLED_IN_A_CASCADE) as url:
        admin = await Client.connect(url, token_for("admin"))
        for name, rows in ROWS.items():
            await admin.put(name, *rows)
        before()
        with suppress(ConnectionError):
            await admin.put("boards", {"id": "doomed"}, verb="remove")
        await admin.closed()
        await admin.close()


async def _write_fixtures(source, project):
    def export():
        text = hz("export", cwd=project, PYTHONPATH=str(source))
        assert json.loads(text.partition("\n")[0])["horizon_py_export"] == 2
        (FIXTURES / "export.jsonl").write_text(text)

    (project / ".hz").mkdir()
    await leave_in_a_cascade(source, project, before=export)
    path = project / ".hz/data.sqlite"
    with closing(apsw.Connection(str(path))) as db:
        db.pragma("wal_checkpoint", "TRUNCATE")
    (FIXTURES / "killed.sqlite.gz").write_bytes(gzip.compress(path.read_bytes(), mtime=0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(_write_fixtures(Path(sys.argv[1]).absolute(), Path(folder)))
