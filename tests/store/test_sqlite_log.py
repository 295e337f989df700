"""The embedded store's change log, from which a server and a command learn of each other."""

from contextlib import closing
from types import SimpleNamespace

import apsw
import pytest

from horizon_py.store.sqlite import log
from horizon_py.store.transactions import Conflict, Status
from tests.store.attempts import Attempt, contents, prepare, write


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(log, "time", SimpleNamespace(time=lambda: clock.now))
    return clock


@pytest.fixture
def sql(tmp_path):
    def run(statement):
        with closing(apsw.Connection(str(tmp_path / "data.sqlite"))) as db:
            return [value for (value,) in db.execute(statement)]

    return run


@pytest.fixture
async def server(open_sqlite, clock):
    await prepare(store := await open_sqlite())
    return store


async def test_entries_are_kept_only_while_a_command_is_at_work(server, open_sqlite, clock, sql):
    await write(server, "notes", "alone", 1)
    assert sql("SELECT at FROM log") == []
    command = await open_sqlite(owner=False)
    for store in (command, server, command, server, command):
        await write(store, "notes", clock.now, 1)
        clock.now += 12
    assert sql("SELECT at FROM log") == [1024, 1036, 1048]
    clock.now += 30
    await write(server, "notes", "alone again", 1)
    assert sql("SELECT at FROM log") == []


async def test_a_command_that_finds_a_gap_runs_again_once(server, open_sqlite):
    command = await open_sqlite(owner=False)
    outcomes = []
    for n in range(2):
        attempt = await Attempt(command).write("tasks", 1, n)
        await write(server, "notes", n, n)
        outcomes.append(await attempt.outcome())
    assert outcomes == [Conflict(None, certain=False), Status.COMMITTED]
    assert await contents(server, "tasks") == {1: 1}


async def test_a_server_that_finds_a_gap_trusts_no_earlier_read(server, open_sqlite, clock):
    command, attempt = await open_sqlite(owner=False), Attempt(server)
    assert await attempt.with_n("notes", 1) == []
    await attempt.write("tasks", 1, 1)
    await write(command, "notes", "in the range", 1)
    clock.now += 31
    await write(command, "notes", "which trims that entry", 2)
    assert await attempt.outcome() == Conflict(None, certain=False)
    assert await contents(server, "tasks") == {}
    await write(server, "tasks", 1, 1, attempts=1)


async def test_too_much_to_read_counts_as_a_gap(server, open_sqlite):
    command, attempt = await open_sqlite(owner=False), await Attempt(server).write("tasks", 1, 1)
    await write(command, "notes", "large", "x" * 5_000_000)
    assert await attempt.outcome() == Conflict(None, certain=False)
    await write(server, "tasks", 1, 1, attempts=1)
