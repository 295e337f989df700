"""A killed process leaves the page cache intact, so the kill tests cannot see a missing sync."""

from horizon_py.store.base import USERS, Change
from horizon_py.store.rethinkdb.connection import Connection
from horizon_py.store.sqlite import file
from horizon_py.store.sqlite.store import SqliteStore


async def test_every_commit_asks_for_the_disk(store, monkeypatch):
    asked = []
    if isinstance(store, SqliteStore):
        await store.start_transactions()
        await store.commit(USERS, [])
        transaction = file.transaction

        def noting(db):
            asked.append(db.execute("PRAGMA synchronous").fetchone() == (2,))
            return transaction(db)

        monkeypatch.setattr(file, "transaction", noting)
    else:
        run = Connection.run

        def noting(connection, term, **options):
            asked.append("durability='hard'" in str(term))
            return run(connection, term, **options)

        monkeypatch.setattr(Connection, "run", noting)
    for change in (Change(None, {"id": 1}), Change({"id": 1}, None)):
        assert await store.commit(USERS, [change]) == [True]
    assert asked == [True, True]
