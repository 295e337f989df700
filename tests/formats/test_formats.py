"""Format 1, which commit bc8513f reads and writes, beside the later formats.

That commit wrote the files in `format1/`. Where git has it, its own code is run too.
"""

import json
import signal
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import apsw
import pytest

from horizon_py.query.indexes import EACH
from horizon_py.store.base import USERS, Change, StoredRules
from horizon_py.store.sqlite.store import SqliteStore
from tests.cli.test_backup import lines, log_in
from tests.formats.releases import source_of, stamp_of_file, unpack
from tests.support.commands import free_port, http_get, hz, serving
from tests.support.rethinkdb import r
from tests.support.server import HZ, SECRET, ServerProcess
from tests.support.wire import Client, eventually

FIXTURES = Path(__file__).parent / "format1"
EXPORT = lines((FIXTURES / "export.jsonl").read_text())
ANN = next(entry[1]["id"] for entry in EXPORT[1:-1] if "authenticated" in str(entry))
ON_RETHINKDB = pytest.mark.parametrize("store", ["rethinkdb"], indirect=True)
NEW_SCHEMA = """
[conditions]
tagged = "{tags: contains('a')}"

[collections.notes]
indexes = ["kind", {fields = [["tags"]], each = true}]

[collections.pins]
shape = "{note: number(), name: string(1, 9)}"
unique = [["name"]]
references.note = {to = "notes", on_delete = "cascade"}

[groups.default.rules.tagged]
template = "collection('notes').anyRead()"
where = "is('tagged')"
"""

KILLED_AT_A_STEP = """
import apsw, asyncio, os, pathlib, signal, sys
from horizon_py.store.base import StoredRules
from horizon_py.store.rethinkdb.connection import Connection
from horizon_py.store.rethinkdb.store import RethinkStore
from horizon_py.store.sqlite.store import SqliteStore

def step(*_):
    global left
    if (left := left - 1) < 0:
        os.kill(os.getpid(), signal.SIGKILL)

async def main(place, *name):
    if name:
        store = RethinkStore([("127.0.0.1", int(place))], *name)
        await store.open(create=False)
        run = Connection.run
        Connection.run = lambda *arguments: step() or run(*arguments)
    else:
        store = SqliteStore(pathlib.Path(place), owner=False)
        await store.open(create=False)
        await store._alter(lambda writer: writer._db.trace_v2(apsw.SQLITE_TRACE_STMT, step))
    await store.put_rules(StoredRules([{"id": "new"}], {"format": 2}))
    os._exit(0)

left = int(sys.argv[1])
asyncio.run(main(*sys.argv[2:]))
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The environment in which `hz` is that commit's."""
    return {"PYTHONPATH": str(source_of("bc8513f", tmp_path_factory))}


def stamp_of(store, rethinkdb):
    with rethinkdb.connect() as admin:
        return r.db(store._database).table("hz_collections").get("hz_py")["format"].run(admin)


async def serves_the_fixture(project, *flags):
    with ServerProcess(project, "--allow-passwords", "--allow-unauthenticated", *flags) as server:
        assert await log_in(server.url, "login") == ANN
        visitor = await Client.connect(server.url)
        assert len(await visitor.fetch("notes")) == 2
        assert await visitor.ids("notes", find_all=[{"kind": "open", "at": {"day": 4}}]) == [1]
        await visitor.close()


async def test_an_embedded_file_of_format_1_opens_whole(project):
    path = unpack(FIXTURES / "data.sqlite.gz", project / ".hz/data.sqlite")
    assert lines(hz("export", cwd=project)) == EXPORT
    assert stamp_of_file(path) == 1
    await serves_the_fixture(project)


def test_an_export_of_format_1_opens_whole(project, store_flags):
    hz("import", FIXTURES / "export.jsonl", *store_flags, cwd=project)
    assert lines(hz("export", *store_flags, cwd=project)) == EXPORT


async def test_the_release_shares_a_store_until_something_new_is_used(
    project, tmp_path, store_flags, release
):
    def both(*arguments, **options):
        return hz(*arguments, *store_flags, cwd=project, **options)

    both("import", FIXTURES / "export.jsonl", **release)
    assert lines(both("export")) == EXPORT
    if store_flags:  # The embedded store is shared only until this version writes to it.
        await serves_the_fixture(project, *store_flags)
    old = lines(both("export", **release))
    assert (old[0], old[1:5]) == (EXPORT[0], EXPORT[1:5])

    port = free_port()
    flags = ["--secure", "no", "--port", port, "--bind", "127.0.0.1", "--token-secret", SECRET]
    command = [*HZ, "serve", *flags, *store_flags]
    with serving(command, project, tmp_path / "log", **release):
        health = f"http://127.0.0.1:{port}/horizon/readyz"
        assert http_get(health)[0] == 200
        both("schema", "apply", "-", "--update", stdin=NEW_SCHEMA.encode())
        await eventually(lambda: http_get(health)[0] == 503, 30)
    assert "format 3, which is newer" in both("export", fails=True, **release)

    both("import", "-", "--collection", "pins", stdin=b"id,note,name\np,1,first\n")
    both("export", "-o", "new.jsonl")
    new = lines((project / "new.jsonl").read_text())
    assert new[0]["horizon_py_export"] == 2
    (other := tmp_path / "other").mkdir()
    refusal = hz("import", project / "new.jsonl", cwd=other, fails=True, **release)
    assert "format 2 is newer" in refusal
    hz("import", project / "new.jsonl", cwd=other)
    assert lines(hz("export", cwd=other)) == new
    assert hz("schema", "save", "-o", "-", cwd=other) == both("schema", "save", "-o", "-")
    twice = json.dumps({"note": 1, "name": "first"}).encode()
    error = hz("import", "-", "--collection", "pins", cwd=other, stdin=twice, fails=True)
    assert "must be unique" in error


def killed_at(step, *place):
    """Whether the process was killed, and so had at least so many steps."""
    command = [sys.executable, "-c", KILLED_AT_A_STEP, step, *place]
    status = subprocess.run(list(map(str, command))).returncode
    assert status in (-signal.SIGKILL, 0)
    return bool(status)


async def test_a_kill_leaves_an_embedded_file_in_one_format_or_the_other(tmp_path):
    path = unpack(FIXTURES / "data.sqlite.gz", tmp_path / "data.sqlite")
    stamps = []
    while 3 not in stamps:
        assert killed_at(len(stamps), path)
        stamps.append(stamp_of_file(path))
        with closing(apsw.Connection(str(path))) as db:
            rules = json.loads(db.execute("SELECT body FROM rules").get)
            has_log = db.table_exists(None, "log_head")
        # The third item is what stops a running server of format 1.
        assert (stamps[-1], rules[2:], has_log) in ((1, [], False), (3, [3], True))
        assert rules[0] == EXPORT[0]["groups"]
    assert 1 in stamps


@ON_RETHINKDB
async def test_a_kill_leaves_the_stamp_and_the_rules_in_step(store, rethinkdb):
    stamps = []
    while 2 not in stamps:
        killed_at(len(stamps) + 1, rethinkdb.port, store._database)
        stamps.append(stamp_of(store, rethinkdb))
        assert (await store.metadata()).rules.format == stamps[-1]
    assert 1 in stamps
    await store.put_rules(StoredRules([], {}))
    assert stamp_of(store, rethinkdb) == 2


@ON_RETHINKDB
async def test_only_an_array_index_raises_the_stamp_by_itself(store, rethinkdb):
    await store.create_collection("hz_py_things")
    await store.create_index(USERS, (("n",),))
    await store.put_rules(StoredRules([], {"checks": {}}))
    assert stamp_of(store, rethinkdb) == 1
    await store.create_index(USERS, (("groups", EACH),))
    assert stamp_of(store, rethinkdb) == 2
    assert (await store.metadata()).rules == ([], {"checks": {}})


@pytest.mark.parametrize(
    "write",
    [
        lambda store: store.commit("notes", [Change(None, {"id": "new"})]),
        lambda store: store.create_index("notes", (("tags", EACH),)),
        lambda store: store.put_rules(StoredRules([], {})),
    ],
    ids=["document", "index", "rules"],
)
async def test_the_first_write_raises_the_stamp_of_an_embedded_file(write, tmp_path):
    path = unpack(FIXTURES / "data.sqlite.gz", tmp_path / "data.sqlite")
    store = SqliteStore(path, owner=True)
    await store.open(create=True)
    try:
        assert await store.get("notes", ["new"]) == [None]
        assert stamp_of_file(path) == 1
        await write(store)
        assert stamp_of_file(path) == 3
    finally:
        await store.close()
