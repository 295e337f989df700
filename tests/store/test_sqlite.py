"""The embedded store's file, and other processes beside its owner."""

import asyncio
import itertools
import resource
import subprocess
import sys
import threading
from contextlib import closing

import apsw
import pytest

from horizon_py.errors import Code, SetupError
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.store.base import USERS, Change, StoredRules
from horizon_py.store.sqlite.writer import Writer
from tests.store.calls import BY_N, Listener, fails_with, insert, rows, until

WRITE_FOR_EVER = """
import asyncio, itertools, pathlib, sys
from horizon_py.store.base import Change
from horizon_py.store.sqlite.store import SqliteStore

async def main():
    store = SqliteStore(pathlib.Path(sys.argv[1]), owner=True)
    await store.open(create=True)
    for n in itertools.count():
        await store.commit("users", [Change(None, {"id": n})])
        print(n, flush=True)

asyncio.run(main())
"""


def sql(tmp_path, statement):
    with closing(apsw.Connection(str(tmp_path / "data.sqlite"))) as db:
        return db.execute(statement).fetchall()


async def test_an_uninitialised_store_is_refused_and_nothing_is_made(open_sqlite, tmp_path):
    with pytest.raises(SetupError, match=r"hz schema apply.*--schema-file.*--connect"):
        await open_sqlite(create=False)
    assert list(tmp_path.iterdir()) == []


async def test_the_log_stays_short_though_reads_always_overlap(open_sqlite, tmp_path):
    store, done = await open_sqlite(), threading.Event()

    def overlap():
        readers = [apsw.Connection(str(tmp_path / "data.sqlite")) for _ in "abc"]
        for reader in itertools.cycle(readers):
            if reader.in_transaction:
                reader.execute("ROLLBACK")
            if done.wait(0.01):
                break
            reader.execute("BEGIN")
            reader.execute("SELECT * FROM revision").fetchall()
        for reader in readers:
            reader.close()

    reading = asyncio.create_task(asyncio.to_thread(overlap))
    sizes = []
    try:
        for n in range(80):
            await insert(store, USERS, [{"id": n, "text": "x" * 2**20}])
            sizes.append((tmp_path / "data.sqlite-wal").stat().st_size >> 20)
    finally:
        done.set()
        await reading
    assert 32 <= max(sizes) < 60


async def test_the_files_are_private(open_sqlite, tmp_path):
    await open_sqlite()
    assert {path.stat().st_mode & 0o777 for path in tmp_path.iterdir()} == {0o600}
    assert sql(tmp_path, "PRAGMA journal_mode") == [("wal",)]


async def test_a_newer_format_is_refused(open_sqlite, tmp_path):
    await (await open_sqlite()).close()
    sql(tmp_path, "PRAGMA user_version = 4")
    with pytest.raises(SetupError, match="format 4, which is newer"):
        await open_sqlite()


@pytest.mark.parametrize("database", [True, False])
async def test_a_foreign_file_is_refused_and_left_alone(open_sqlite, tmp_path, database):
    path = tmp_path / "data.sqlite"
    if database:
        sql(tmp_path, "CREATE TABLE theirs (x)")
    else:
        path.write_text("not a database at all\n" * 20)
    before = path.read_bytes()
    with pytest.raises(SetupError, match="another program's" if database else "not a database"):
        await open_sqlite()
    assert path.read_bytes() == before


async def test_racing_initialisers_agree(open_sqlite):
    racers = await asyncio.gather(*(open_sqlite(owner=False) for _ in range(4)))
    await insert(racers[0], USERS, [{"id": 1}])
    assert [len(await rows(store, USERS, Scan(PRIMARY))) for store in racers] == [2] * 4


async def test_a_killed_owner_frees_the_store_and_loses_nothing(open_sqlite, tmp_path):
    command = [sys.executable, "-c", WRITE_FOR_EVER, tmp_path / "data.sqlite"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as owner:
        try:
            acknowledged = [int(owner.stdout.readline()) for _ in range(20)]
            with pytest.raises(SetupError, match="in use by another server"):
                await open_sqlite()
        finally:
            owner.kill()
        acknowledged += map(int, owner.stdout.read().split("\n")[:-1])
    store = await open_sqlite(create=False)
    assert None not in await store.get(USERS, acknowledged)


async def test_commits_share_a_transaction_and_feeds_hear_first(open_sqlite):
    store = await open_sqlite()
    batches = []
    await store.follow(USERS, batches.append, print)
    versions = [None, {"id": 1, "n": 1}, None, {"id": 1, "n": 2}, {"id": 1, "n": 3}]
    changes = list(map(Change, versions, versions[1:]))
    results = await asyncio.gather(
        *(store.commit(USERS, [change]) for change in changes),
        store.commit("missing", changes[:1]),
        return_exceptions=True,
    )
    assert results.pop().code is Code.NO_COLLECTION
    assert (results, batches) == ([[True]] * 4, [changes])
    assert await store.get(USERS, [1]) == versions[-1:]


async def test_what_another_process_makes_is_usable_at_once(open_sqlite):
    server, command = await open_sqlite(), await open_sqlite(owner=False)
    assert await server.metadata() is await server.metadata()
    await command.create_collection("notes")
    await insert(server, "notes", [{"id": 1, "n": 1}])
    await command.create_index("notes", BY_N)
    assert await rows(server, "notes", Scan(BY_N)) == [{"id": 1, "n": 1}]
    await command.put_rules(StoredRules([], {"new": True}))
    await server.metadata_may_have_changed()
    assert (await server.metadata()).rules == ([], {"new": True})


async def test_feeds_are_lost_when_another_process_writes_or_remakes(open_sqlite, tmp_path):
    server, command = await open_sqlite(), await open_sqlite(owner=False)
    await server.create_collection("notes")
    await server.create_index("notes", BY_N)
    await insert(server, "notes", [{"id": n, "n": n} for n in range(2100)])
    users, notes = [await Listener().follow(server, name) for name in (USERS, "notes")]
    await command.drop_collection("notes")
    await command.create_collection("notes")
    await until(lambda: notes.losses)
    assert not users.losses
    assert sql(
        tmp_path, "SELECT count(*) FROM documents UNION ALL SELECT count(*) FROM entries"
    ) == [
        (1,),
        (0,),
    ]
    await insert(command, USERS, [{"id": 1}])
    await until(lambda: users.losses)


async def test_the_owner_keeps_up_an_index_that_another_process_builds(open_sqlite):
    server, command = await open_sqlite(), await open_sqlite(owner=False)
    docs = {n: {"id": n, "n": n} for n in range(9000)}
    await insert(server, USERS, list(docs.values()))
    building = asyncio.create_task(command.create_index(USERS, BY_N))
    seen_building = False
    for n in range(4000):
        if building.done():
            break
        seen_building |= (await server.metadata()).building == {USERS: {BY_N}}
        changes = [Change(docs[n], {"id": n, "n": -n - 1}), Change(docs.pop(8999 - n), None)]
        assert all(await server.commit(USERS, changes))
        docs[n] = changes[0].new
    await building
    assert seen_building
    assert await rows(server, USERS, Scan(BY_N)) == sorted(docs.values(), key=lambda doc: doc["n"])


async def test_an_index_left_unfinished_is_finished_later(open_sqlite, tmp_path):
    store = await open_sqlite()
    await insert(store, USERS, [{"id": 1, "n": 1}])
    with closing(Writer(tmp_path / "data.sqlite", owner=False)) as killed:
        killed.open(create=False)
        killed.begin_index(USERS, BY_N)
    with fails_with(Code.NO_INDEX):
        await rows(store, USERS, Scan(BY_N))
    await store.create_index(USERS, BY_N)
    assert await rows(store, USERS, Scan(BY_N)) == [{"id": 1, "n": 1}]


async def test_a_full_disk_refuses_writes_until_there_is_room(open_sqlite):
    store = await open_sqlite()
    listener = await Listener().follow(store, USERS)
    large = {"id": "large", "text": "x" * 9_000_000}
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8_000_000, usual[1]))
    try:
        with fails_with(Code.STORE_FULL):
            await insert(store, USERS, [{"id": "small"}, large])
        assert await store.get(USERS, ["small", "large"]) == [None, None]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    await insert(store, USERS, [large])
    assert (listener.changes, listener.losses) == ([Change(None, large)], [])


async def test_an_sqlite_that_can_lose_commits_is_refused(open_sqlite, monkeypatch):
    monkeypatch.setattr(apsw, "sqlite_lib_version", lambda: "3.46.1")
    with pytest.raises(SetupError, match=r"3\.51\.3 or later.*3\.46\.1"):
        await open_sqlite()
