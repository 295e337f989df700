"""The way from format 2, which version 0.2.0 reads and writes, to format 3.

That version wrote the files in `format2/`. Where git has it, its own code is run too.
"""

import asyncio
import itertools
import secrets
import signal
import subprocess
import sys
from contextlib import aclosing, asynccontextmanager, suppress

import pytest

from horizon_py.engine.write.constraints.unfinished import JOBS
from horizon_py.engine.write.upgrade import CLAIMS
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.store.rethinkdb.store import RethinkStore
from horizon_py.store.sqlite.store import SqliteStore
from tests.cli.test_backup import lines
from tests.formats.release_2 import (
    AFTER_THE_CASCADE,
    COMMIT,
    FIXTURES,
    SCHEMA,
    leave_in_a_cascade,
    old_gateway,
)
from tests.formats.releases import source_of, stamp_of_file, unpack
from tests.support.commands import environment, http_get, hz
from tests.support.rethinkdb import r
from tests.support.server import HZ, Gateway, token_for
from tests.support.wire import Client, WireError, eventually

KILLED_AT_A_STEP = """
import apsw, asyncio, os, pathlib, signal, sys
from horizon_py.engine.write import upgrade
from horizon_py.store.rethinkdb import layout
from horizon_py.store.rethinkdb.connection import Connection
from horizon_py.store.rethinkdb.store import RethinkStore
from horizon_py.store.sqlite.store import SqliteStore

CHANGES = ("tables_dropped", "inserted", "replaced", "deleted")
# Nobody is alive who would have to be waited for.
upgrade._NOTICE_SECONDS = upgrade._LONGEST_LEASE_SECONDS = layout.PATIENCE_SECONDS = 0

def step():
    global left
    if (left := left - 1) == 0:
        os.kill(os.getpid(), signal.SIGKILL)

async def run(*arguments, run=Connection.run, **options):
    result = await run(*arguments, **options)
    if isinstance(result, dict) and any(map(result.get, CHANGES)):
        step()
    return result

async def commit(*arguments, commit=RethinkStore.commit):
    if any(await commit(*arguments)):
        step()

async def main(place, *name):
    if name:
        store = RethinkStore([("127.0.0.1", int(place))], *name)
        await store.open(create=False)
        Connection.run, RethinkStore.commit = run, commit
    else:
        store = SqliteStore(pathlib.Path(place), owner=False)
        await store.open(create=False)
        trace = lambda event: event["sql"] == "COMMIT" and step()
        await store._alter(lambda writer: writer._db.trace_v2(apsw.SQLITE_TRACE_STMT, trace))
    await upgrade.finish_upgrade(store)
    os._exit(0)

left = int(sys.argv[1])
asyncio.run(main(*sys.argv[2:]))
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return source_of(COMMIT, tmp_path_factory)


@pytest.fixture
def killed_file(project):
    return unpack(FIXTURES / "killed.sqlite.gz", project / ".hz/data.sqlite")


@pytest.fixture
def no_lag(monkeypatch):
    """For tests in which no gateway of 0.2.0 is alive."""
    monkeypatch.setattr("horizon_py.engine.write.upgrade._NOTICE_SECONDS", 0)


def store_of(project, flags, **options):
    if not flags:
        return SqliteStore(project / ".hz/data.sqlite", owner=True)
    return RethinkStore([("127.0.0.1", int(flags[1].partition(":")[2]))], flags[3], **options)


@asynccontextmanager
async def new_gateway(project, flags=(), **options):
    gateway = Gateway(store_of(project, flags, **options), project)
    try:
        await gateway.start()
        yield gateway
    finally:
        await gateway.stop()
        await gateway.store.close()


async def finishes_the_cascade(gateway, boards="boards"):
    async def is_finished():
        if CLAIMS in (await gateway.store.metadata()).internal:
            return False
        async with aclosing(gateway.store.scan(JOBS, Scan(PRIMARY))) as pages:
            return await anext(pages, None) is None

    await eventually(is_finished, 40)
    for name, rows in AFTER_THE_CASCADE.items():
        assert await gateway.admin.fetch(boards if name == "boards" else name) == rows
    (twice,) = await gateway.admin.write("insert", boards, {"name": "Kept"})
    assert twice["code"] == "not_unique"


def was_killed_at(step, *place):
    command = [sys.executable, "-c", KILLED_AT_A_STEP, step, *place]
    status = subprocess.run(list(map(str, command))).returncode
    assert status in (-signal.SIGKILL, 0)
    return bool(status)


def test_an_export_of_format_2_opens_whole(project, store_flags):
    hz("import", FIXTURES / "export.jsonl", *store_flags, cwd=project)
    exported = hz("export", *store_flags, cwd=project)
    assert lines(exported) == lines((FIXTURES / "export.jsonl").read_text())


async def test_commands_only_read_a_file_and_a_server_finishes_its_cascade(
    project, killed_file, no_lag
):
    before = killed_file.read_bytes()
    assert hz("export", "--collection", "notes", cwd=project).count("\n") == 8
    assert "on_delete" in hz("schema", "save", "-o", "-", cwd=project)
    assert "admin" in hz("user", "list", cwd=project)
    assert "would remove" in hz("explain", "--as=admin", "hz('boards').remove('kept')", cwd=project)
    assert (stamp_of_file(killed_file), killed_file.read_bytes()) == (2, before)
    async with new_gateway(project) as gateway:
        await finishes_the_cascade(gateway)
    assert stamp_of_file(killed_file) == 3


async def test_a_backup_made_before_the_upgrade_has_the_cascade(
    project, killed_file, tmp_path, store_flags
):
    backup = hz("export", cwd=project)
    assert (lines(backup)[0]["horizon_py_export"], stamp_of_file(killed_file)) == (3, 2)
    hz("import", "-", *store_flags, cwd=tmp_path, stdin=backup.encode())
    async with new_gateway(tmp_path, store_flags) as gateway:
        await finishes_the_cascade(gateway)


async def test_a_rename_takes_the_cascade_along(project, killed_file):
    renamed = SCHEMA.replace("boards", "walls").replace("]\n", ']\nrenamed_from = "boards"\n', 1)
    assert "now named walls" in hz("schema", "apply", "-", cwd=project, stdin=renamed.encode())
    async with new_gateway(project) as gateway:
        await finishes_the_cascade(gateway, "walls")


async def test_the_upgrade_of_a_file_survives_a_kill_at_each_commit(tmp_path, no_lag):
    stamps = []
    for step in itertools.count(1):
        (folder := tmp_path / str(step) / ".hz").mkdir(parents=True)
        path = unpack(FIXTURES / "killed.sqlite.gz", folder / "data.sqlite")
        if not was_killed_at(step, path):
            break
        stamps.append(stamp_of_file(path))
        async with new_gateway(folder.parent) as gateway:
            await finishes_the_cascade(gateway)
    assert stamps[:4] == [2, 3, 3, 3]


async def test_the_upgrade_of_rethinkdb_survives_a_kill_at_each_write(
    source, project, rethinkdb, database, on_rethinkdb, no_lag
):
    await leave_in_a_cascade(source, project, *on_rethinkdb)
    kills = 0
    while was_killed_at(1, rethinkdb.port, database):
        assert (kills := kills + 1) < 20
    assert kills >= 7  # Two tables and their names, the stamp, the records, and the drop.
    async with new_gateway(project, on_rethinkdb) as gateway:
        await finishes_the_cascade(gateway)


async def test_apply_upgrades_for_a_gateway_that_may_make_no_table(
    source, project, rethinkdb, database, on_rethinkdb, caplog
):
    await leave_in_a_cascade(source, project, *on_rethinkdb)
    assert JOBS in hz("export", *on_rethinkdb, cwd=project)
    account = {"user": f"app_{secrets.token_hex(4)}", "password": "a password"}
    with rethinkdb.connect() as admin:
        assert r.db(database).table("hz_collections").get("hz_py")["format"].run(admin) == 2
        user = {"id": account["user"], "password": account["password"]}
        r.db("rethinkdb").table("users").insert(user).run(admin)
        r.db(database).grant(account["user"], {"read": True, "write": True}).run(admin)
    async with new_gateway(project, on_rethinkdb, **account) as gateway:
        assert await gateway.admin.ids("boards") == ["kept"]
        assert await takes(gateway.admin, "Early") == "unavailable"
        (complaint,) = [line for line in caplog.messages if "ready for writes" in line]
        assert "`config`" in complaint and "hz schema apply" in complaint
        apply = ("schema", "apply", "old.toml", *on_rethinkdb)
        assert "Applied to" in await asyncio.to_thread(hz, *apply, cwd=project)
        await finishes_the_cascade(gateway)
        assert "Nothing to change" in await asyncio.to_thread(hz, *apply, cwd=project)


async def takes(client, name):
    """Tries to make a board of that name. Gives "ok" or the code of the error."""
    try:
        (result,) = await client.write("insert", "boards", {"name": name})
    except WireError as error:
        return error.code
    return result.get("code", "ok")


async def test_an_old_gateway_stops_before_a_new_one_takes_a_unique_value(
    source, project, on_rethinkdb
):
    wanted, taken = 0, {"old": [], "new": []}

    async def race(side, client):
        """Both sides go for the same name, until one of them has it."""
        nonlocal wanted
        with suppress(ConnectionError):
            while len(taken["new"]) < 20:
                said = await takes(client, str(number := wanted))
                if said == "ok":
                    taken[side].append(str(number))
                    wanted = max(wanted, number + 1)
                elif said == "not_unique":
                    wanted = max(wanted, number + 1)
                else:
                    await asyncio.sleep(0.05)

    with old_gateway(source, project, *on_rethinkdb) as url:
        old = await Client.connect(url, token_for("admin"))
        racing = asyncio.create_task(race("old", old))
        await eventually(lambda: len(taken["old"]) > 2)
        async with new_gateway(project, on_rethinkdb) as gateway:
            await asyncio.gather(racing, race("new", gateway.admin))
            assert http_get(f"{url}/horizon/readyz")[0] == 503
            names = [board["name"] for board in await gateway.admin.fetch("boards")]
        await old.close()
    assert "format 3, which is newer" in (project / "old.log").read_text()
    assert len(names) == len(set(names))
    assert set(names) >= {*taken["old"], *taken["new"]}
    assert max(map(int, taken["old"])) < min(map(int, taken["new"]))


async def test_an_old_import_stops_beside_a_new_server(source, project, killed_file):
    (project / "boards.csv").write_text("name\n" + "".join(f"n{n}\n" for n in range(5000)))
    importing = await asyncio.create_subprocess_exec(
        *(*HZ, "import", "boards.csv", "--collection", "boards"),
        cwd=project,
        env=environment(PYTHONPATH=str(source)),
        stderr=subprocess.PIPE,
    )
    reader = SqliteStore(killed_file, owner=False)
    try:
        await reader.open(create=False)

        async def has_begun():
            return await reader.count("boards", [Scan(PRIMARY)]) != [1]

        await eventually(has_begun, 60)
        async with new_gateway(project) as gateway:
            error = (await importing.communicate())[1].decode()
            assert importing.returncode == 1 and "Traceback" not in error, error
            names = [board["name"] for board in await gateway.admin.fetch("boards")]
            assert 1 < len(names) == len(set(names)) < 5000
            assert await takes(gateway.admin, "n0") == "not_unique"
            assert await takes(gateway.admin, "n4999") == "ok"
    finally:
        await reader.close()
        if importing.returncode is None:
            importing.kill()
            await importing.wait()
