"""Transactions made by hand, for tests that call `store.transact`."""

import asyncio

from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.keys import compound_key, id_key
from horizon_py.store.base import StoredRules
from horizon_py.store.transactions import Change, Check, Conflict, Status, Transaction
from tests.store.calls import BY_N, rows

COLLECTIONS = ("notes", "tasks")


async def prepare(first, *others):
    """Make the collections, and turn transactions on."""
    await asyncio.gather(*map(first.create_collection, COLLECTIONS))
    await first.put_rules(StoredRules([], {"transactions": True}))
    for store in (first, *others):
        await store.metadata()
        assert await commit(store, lambda attempt: attempt.get("notes", "none")) is None


class Attempt(Transaction):
    def __init__(self, store):
        super().__init__(store.history.now)
        self.store = store

    async def get(self, collection, id):
        self.rows_read.add((collection, id_key(id)))
        (doc,) = await self.store.get(collection, [id])
        return doc

    async def with_n(self, collection, n):
        """The ids of a range, which may be empty."""
        self.checks.append(Check(collection, BY_N, compound_key([n])))
        docs = await rows(self.store, collection, Scan(PRIMARY))
        return [doc["id"] for doc in docs if doc.get("n") == n]

    async def write(self, collection, id, n):
        """With None for `n`, it removes the document."""
        new = None if n is None else {"id": id, "n": n}
        self.put((collection, id_key(id)), Change(await self.get(collection, id), new))
        return self

    async def outcome(self):
        (outcome,) = await self.store.transact([self])
        return outcome


async def commit(store, body, attempts=1000):
    """Run `body(attempt)` until it commits, and give its result."""
    for _ in range(attempts):
        result = await body(attempt := Attempt(store))
        if not isinstance(outcome := await attempt.outcome(), Conflict):
            assert outcome is Status.COMMITTED
            return result
        if outcome.settled:
            await asyncio.wait([outcome.settled], timeout=20)
    raise AssertionError(f"it lost {attempts} times")


async def write(store, collection, id, n, **options):
    await commit(store, lambda attempt: attempt.write(collection, id, n), **options)


async def contents(store, collection):
    return {doc["id"]: doc["n"] for doc in await rows(store, collection, Scan(PRIMARY))}
