import asyncio
import itertools

import pytest

from horizon_py.engine.write import finishing
from horizon_py.engine.write.constraints import cascades
from tests.support.wire import WireError


@pytest.fixture
def small_cascades(monkeypatch):
    """A cascade of more than ten rows takes several transactions."""
    monkeypatch.setattr(cascades, "MOST_ROWS", 10)
    monkeypatch.setattr(finishing, "_ROWS_A_STEP", 40)


async def codes(client, verb, collection, *docs, **options):
    """For each document "ok", or the code of its error."""
    try:
        results = await client.write(verb, collection, *docs, **options)
    except WireError as error:
        return [error.code] * len(docs)
    return [result.get("code", "ok") for result in results]


def changed_by(transactions):
    return {collection for one in transactions for collection, _ in one.changes}


class Stall:
    """Keeps the next commit to a collection from the store until it is let `go`."""

    def __init__(self, monkeypatch, store, collection, after=0):
        self.reached, self.go = asyncio.Event(), asyncio.Event()
        transact, passed = store.transact, itertools.count()

        async def stalling(transactions):
            if collection in changed_by(transactions) and next(passed) == after:
                self.reached.set()
                await self.go.wait()
            return await transact(transactions)

        monkeypatch.setattr(store, "transact", stalling)


def count_commits(monkeypatch, store):
    """A list that gets the collections which each batch changes."""
    calls, transact = [], store.transact

    def counting(transactions):
        calls.extend(sorted(changed_by(transactions)))
        return transact(transactions)

    monkeypatch.setattr(store, "transact", counting)
    return calls
