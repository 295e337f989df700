"""RethinkDB's journal, when gateways die, pause or fall behind, and beside other programs."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from horizon_py.errors import Code, HorizonError
from horizon_py.query.keys import id_key
from horizon_py.store.base import JOURNAL
from horizon_py.store.rethinkdb import journal, journal_table, writes
from horizon_py.store.transactions import Change, Conflict, Status
from tests.store.attempts import Attempt, commit, contents, prepare, write
from tests.store.calls import until
from tests.support.rethinkdb import r
from tests.support.wire import eventually

NOTES = [{"id": n, "n": n} for n in range(3)]


@pytest.fixture
async def pair(open_rethinkdb, monkeypatch):
    monkeypatch.setattr(journal, "PATIENCE_SECONDS", 0.2)
    await prepare(*(stores := [await open_rethinkdb(), await open_rethinkdb()]))
    return stores


@pytest.fixture
def db(admin, database):
    """Runs a query as another program."""
    admin.use(database)
    return lambda term: term.run(admin)


@asynccontextmanager
async def paused(monkeypatch, attempt, module, name):
    """Its store stands still before it calls this function, until the block ends.

    Gives the task that has the outcome.
    """
    real, reached, woken = getattr(module, name), asyncio.Event(), asyncio.Event()

    async def stalling(project, *arguments, **options):
        if project is attempt.store._project:
            reached.set()
            await woken.wait()
        return await real(project, *arguments, **options)

    monkeypatch.setattr(module, name, stalling)
    outcome = asyncio.create_task(attempt.outcome())
    await reached.wait()
    try:
        yield outcome
    finally:
        woken.set()
        await asyncio.wait([outcome])


async def leave_entry(store, db, notes, applied):
    """What a gateway leaves that is killed when it has written so many rows."""
    changes = {"notes": [Change(None, doc) for doc in notes], "tasks": [Change(None, NOTES[0])]}
    assert await journal_table.append(store._project, 1, changes)
    await store.close()
    db(r.table("notes").insert(notes[:applied]))


@pytest.mark.parametrize("applied", [0, 2, 3])
async def test_another_gateway_finishes_what_a_kill_has_left(pair, db, applied, caplog):
    killed, other = pair
    await leave_entry(killed, db, NOTES, applied)

    async def read(attempt):
        return [await attempt.get("notes", 2), await attempt.get("tasks", 0)]

    assert await commit(other, read) == [NOTES[2], NOTES[0]]
    assert await contents(other, "notes") == {0: 0, 1: 1, 2: 2}
    assert "Another program" not in caplog.text


async def test_opening_finishes_what_a_kill_has_left_however_large(pair, db, open_rethinkdb):
    await pair[1].close()
    await leave_entry(pair[0], db, [{"id": n, "n": n} for n in range(3000)], 2900)
    await open_rethinkdb()
    assert (db(r.table("notes").count()), db(r.table("tasks").count())) == (3000, 1)


@pytest.mark.parametrize("trimmed", [False, True])
async def test_a_gateway_that_wakes_resurrects_nothing(pair, monkeypatch, caplog, trimmed):
    sleeper, other = pair
    await write(sleeper, "notes", "removed", 1)
    attempt = await Attempt(sleeper).write("notes", "made", 1)
    await attempt.write("notes", "removed", None)
    async with paused(monkeypatch, attempt, writes, "commit") as outcome:
        assert await commit(other, lambda attempt: attempt.get("notes", "made"))
        await write(other, "notes", "made", None)
        await write(other, "notes", "removed", 1)
        if trimmed:
            await journal_table.trim(other._project, 4)
    assert await contents(other, "notes") == {"removed": 1}
    if trimmed:
        assert outcome.result().code is Code.OUTCOME_UNKNOWN
    else:
        assert outcome.result() is Status.COMMITTED
    assert "Another program" not in caplog.text


async def test_a_mark_that_a_failover_loses_resurrects_nothing(
    pair, db, monkeypatch, open_rethinkdb
):
    """A feed shows a mark before a majority has it, so a new primary may lack one that was seen."""
    killed, other = pair
    monkeypatch.setattr(journal, "PATIENCE_SECONDS", 60)
    await leave_entry(killed, db, NOTES, 3)
    db(r.table("tasks").insert(NOTES[0]))
    outcome = await (await Attempt(other).write("notes", 1, None)).outcome()
    marks = [{"id": [1, table], "of": 2, "skipped": False} for table in ("notes", "tasks")]
    db(r.table(JOURNAL).insert(marks))
    db(r.table(JOURNAL).get([1, "notes"]).delete())
    await asyncio.wait([outcome.settled], timeout=20)
    await write(other, "notes", 1, None)
    monkeypatch.setattr(journal, "PATIENCE_SECONDS", 0)
    assert await contents(await open_rethinkdb(), "notes") == {0: 0, 2: 2}


async def test_a_number_below_the_floor_cannot_be_taken(pair, db, monkeypatch):
    sleeper, other = pair
    attempt = await Attempt(sleeper).write("notes", 1, "stale")
    async with paused(monkeypatch, attempt, journal_table, "append") as outcome:
        for n in range(3):
            await write(other, "notes", 1, n)
        await journal_table.trim(other._project, 2)
    assert outcome.result() == Conflict(None, certain=False)
    assert db(r.table(JOURNAL).get_all(1, 2).count()) == 0
    assert await contents(sleeper, "notes") == {1: 2}
    await write(sleeper, "notes", 1, "fresh")
    assert await commit(other, lambda attempt: attempt.get("notes", 1)) == {"id": 1, "n": "fresh"}


async def test_finished_entries_are_trimmed_and_an_unfinished_one_is_not(
    open_rethinkdb, db, monkeypatch
):
    monkeypatch.setattr(journal, "KEPT_SECONDS", 0.3)
    await prepare(store := await open_rethinkdb())

    def ids():
        return sorted(map(str, db(r.table(JOURNAL)["id"])))

    await write(store, "notes", 1, 1)
    async with paused(
        monkeypatch, await Attempt(store).write("notes", 2, 2), journal_table, "mark"
    ):
        await eventually(lambda: ids() == ["2", "floor"])
        await asyncio.sleep(0.5)
        assert ids() == ["2", "floor"]
    await eventually(lambda: ids() == ["floor"])
    await write(await opened(open_rethinkdb), "notes", 3, 3)
    await eventually(lambda: db(r.table(JOURNAL).get("floor")["number"]) == 3)
    assert await contents(store, "notes") == {1: 1, 2: 2, 3: 3}


async def opened(open_rethinkdb, **options):
    await (store := await open_rethinkdb(**options)).metadata()
    return store


async def test_a_table_out_of_reach_holds_up_only_what_needs_it(
    open_rethinkdb, start_server, database
):
    first = start_server("--server-name", "first")
    await prepare(store := await open_rethinkdb(ports=[first.port]))
    other = await opened(open_rethinkdb, ports=[first.port])
    second = start_server("--server-name", "second", "--join", f"127.0.0.1:{first.cluster_port}")

    def run(term):
        with first.connect(db=database) as connection:
            return term.run(connection)

    await until(lambda: run(r.db("rethinkdb").table("server_status").count()) == 2, 60)
    shards = [{"primary_replica": "second", "replicas": ["second"]}]
    run(r.table("tasks").config().update({"shards": shards}))
    await until(lambda: run(r.table("tasks").status()["shards"][0]["replicas"].count()) == 1, 60)
    await asyncio.to_thread(run, r.table("tasks").wait(timeout=60))
    attempt = await Attempt(store).write("notes", "both", 1)
    await attempt.write("tasks", "both", 1)
    await asyncio.to_thread(second.stop)

    assert (await attempt.outcome()).code is Code.OUTCOME_UNKNOWN
    for n, one in enumerate((store, other)):
        await write(one, "notes", n, n)
        await write(one, "notes", "both", n + 2)
        with pytest.raises(HorizonError, match="database"):
            await write(one, "tasks", n, n)
    await asyncio.to_thread(second.start)
    await asyncio.to_thread(run, r.table("tasks").wait(timeout=60))
    assert await commit(other, lambda attempt: attempt.get("tasks", "both"))
    assert await contents(store, "notes") == {0: 0, 1: 1, "both": 3}


async def test_another_programs_write_between_read_and_apply_stays(pair, db, monkeypatch, caplog):
    store, _ = pair
    monkeypatch.setattr(journal, "PATIENCE_SECONDS", 60)
    alone = await Attempt(store).write("notes", 1, "ours")
    db(r.table("notes").insert({"id": 1, "n": "theirs"}))
    assert (await alone.outcome()).check.key == id_key(1)
    assert "Another program" not in caplog.text

    several = await Attempt(store).write("notes", 1, "ours")
    await several.write("tasks", 1, "ours")
    db(r.table("notes").get(1).update({"n": "theirs again"}))
    assert (await several.outcome()).code is Code.OUTCOME_UNKNOWN
    assert "Another program changed 1 rows of notes" in caplog.text
    assert await contents(store, "notes") == {1: "theirs again"}
    await write(store, "notes", 1, "ours", attempts=1)


async def test_a_user_who_may_only_read_and_write_can_commit_and_trim(
    open_rethinkdb, db, database, monkeypatch
):
    await prepare(first := await open_rethinkdb())
    await first.close()
    db(r.db("rethinkdb").table("users").insert({"id": database, "password": "sesame"}))
    db(r.db(database).grant(database, {"read": True, "write": True}))
    monkeypatch.setattr(journal, "KEPT_SECONDS", 0.3)
    pair = [await opened(open_rethinkdb, user=database, password="sesame") for _ in range(2)]
    for n, store in enumerate(pair * 2):
        await write(store, "notes", 1, n)
    await eventually(lambda: db(r.table(JOURNAL).get_all(1, 2, 3, 4).is_empty()))
    assert await contents(pair[0], "notes") == {1: 3}
