"""Point reads and writes, sent to the store in batches."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import closing
from functools import partial
from typing import Any

from horizon_py.engine.state.batcher import BATCH_ITEMS, Batcher
from horizon_py.engine.state.committer import Committer, Submission
from horizon_py.engine.state.feeds import Feeds
from horizon_py.engine.state.tasks import Tasks, together
from horizon_py.engine.state.turns import Contender
from horizon_py.errors import HorizonError
from horizon_py.protocol.frames import encode
from horizon_py.query.indexes import Index, Scan
from horizon_py.query.keys import id_name
from horizon_py.query.values import Doc, Json, same
from horizon_py.store.base import Store
from horizon_py.store.transactions import Change, Conflict, Transaction, key_of_change

_FEW_IDS = 32
_TYPICAL_ROW_BYTES = 256
_COMMIT_SECONDS = 30


class Documents:
    """Access to documents, under no rules."""

    def __init__(self, store: Store, feeds: Feeds, tasks: Tasks) -> None:
        self.store = store
        self.tasks = tasks
        self.committer = Committer(store.history, feeds, tasks)
        self._reads: dict[str, Batcher[Any, Doc | None]] = {}
        self._counts: dict[tuple[str, Index], Batcher[Scan, int]] = {}
        self._first_pages: dict[tuple[str, Index], Batcher[Scan, list[Doc]]] = {}

    def get(self, collection: str, id: Json) -> asyncio.Future[Doc | None]:
        if collection not in self._reads:
            self._reads[collection] = Batcher(self.tasks, partial(self.get_batch, collection))
        return self._reads[collection].submit(id, 0)

    def scan(self, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
        return self.store.scan(collection, scan)

    def skim(self, collection: str, scan: Scan) -> AsyncGenerator[Sequence[Doc], None]:
        return self.store.skim(collection, scan)

    def count(self, collection: str, scan: Scan) -> asyncio.Future[int]:
        # A batch for each index, so that one that has been dropped fails only its own scans.
        if (key := (collection, scan.index)) not in self._counts:
            self._counts[key] = Batcher(self.tasks, partial(self.store.count, collection))
        return self._counts[key].submit(scan, 0)

    def first_page(self, collection: str, scan: Scan) -> asyncio.Future[list[Doc]]:
        """All rows of a scan that has a `limit`."""
        if (key := (collection, scan.index)) not in self._first_pages:
            self._first_pages[key] = Batcher(self.tasks, partial(self.first_pages, collection))
        return self._first_pages[key].submit(scan, (scan.limit or 0) * _TYPICAL_ROW_BYTES)

    async def first_pages(self, collection: str, scans: Sequence[Scan]) -> list[list[Doc]]:
        """As `first_page` for each, in one call to the store."""
        return await self.store.first_pages(collection, scans)

    async def get_batch(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        """One call to the store. A document that many ask for is read once, and shared."""
        keys = list(map(id_name, ids))
        distinct = dict(zip(keys, ids, strict=True))
        docs = await self.store.get(collection, list(distinct.values()))
        if len(distinct) == len(keys):
            return docs
        return list(map(dict(zip(distinct, docs, strict=True)).get, keys))

    async def get_each(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        """As `get` for each, so that a few ids share a call to the store with those of others."""
        if len(ids) > _FEW_IDS:
            return await self.get_many(collection, ids)
        return await together([self.get(collection, id) for id in ids])

    async def get_many(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        if len(ids) == 1:
            return [await self.get(collection, ids[0])]
        docs: list[Doc | None] = []
        for start in range(0, len(ids), BATCH_ITEMS):
            docs += await self.store.get(collection, ids[start : start + BATCH_ITEMS])
        return docs

    async def commit(self, collection: str, change: Change) -> bool:
        """Change one document, under no constraint. False if it is not `change.old`."""
        place, size = (collection, key_of_change(change)), len(encode(change))
        with closing(Contender(self.committer.turns, None, _COMMIT_SECONDS)) as contender:
            must_read = self.store.trusts_reads
            while True:
                transaction = Transaction(self.store.history.now)
                transaction.rows_read.add(place)
                transaction.put(place, change)
                id = (change.new or change.old or {})["id"]
                if must_read and not same(await self.get(collection, id), change.old):
                    return False
                submission = Submission([transaction], contender.began)
                (outcome,) = await self.committer.submit(submission, size)
                if isinstance(outcome, HorizonError):
                    raise outcome
                if not isinstance(outcome, Conflict):
                    return True
                await contender.lost(outcome)
                must_read = True
