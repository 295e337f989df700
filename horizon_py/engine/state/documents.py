"""Point reads and writes, sent to the store in batches."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Hashable, Sequence
from functools import partial
from itertools import compress
from typing import Any

from horizon_py.engine.state.batcher import BATCH_ITEMS, Batcher
from horizon_py.engine.state.feeds import Feeds, key_of_change
from horizon_py.engine.state.ledger import Flight, Ledger
from horizon_py.engine.state.queues import Queues
from horizon_py.engine.state.tasks import Tasks
from horizon_py.protocol.frames import encode
from horizon_py.query.indexes import Index, Scan
from horizon_py.query.keys import id_name
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import Change, Store

_LONG_RUN = 32
_TYPICAL_ROW_BYTES = 256


class Documents:
    """Access to documents, under no rules."""

    rehearsing = False
    """Whether commits only seem to happen, so that nothing need follow from them."""

    def __init__(self, store: Store, feeds: Feeds, tasks: Tasks) -> None:
        self._store = store
        self._feeds = feeds
        self.tasks = tasks
        self._reads: dict[str, Batcher[Any, Doc | None]] = {}
        self._writes: dict[str, Batcher[Flight, bool]] = {}
        self._counts: dict[tuple[str, Index], Batcher[Scan, int]] = {}
        self._first_pages: dict[tuple[str, Index], Batcher[Scan, list[Doc]]] = {}
        self._new_in_a_row: Counter[str] = Counter()
        self.contended: Queues = {}
        """Writes that lost a race try again one by one: together, all but one would lose."""
        self.resting: dict[Hashable, float] = {}
        """For each user who has held others up, when they may again: see `Turn`."""
        self.ledger = Ledger()
        self.observers: list[Callable[[str, Doc], None]] = []
        """Each is told of every document that this gateway has stored, with its collection."""

    def are_mostly_new(self, collection: str) -> bool:
        """Whether the latest writes that could have overwritten a document all made one."""
        return self._new_in_a_row[collection] >= _LONG_RUN

    def note_whether_new(self, collection: str, new: bool) -> None:
        self._new_in_a_row[collection] = self._new_in_a_row[collection] + 1 if new else 0

    def get(self, collection: str, id: Json) -> asyncio.Future[Doc | None]:
        if collection not in self._reads:
            self._reads[collection] = Batcher(self.tasks, partial(self.get_batch, collection))
        return self._reads[collection].submit(id, 0)

    def scan(self, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
        return self._store.scan(collection, scan)

    def skim(self, collection: str, scan: Scan) -> AsyncGenerator[Sequence[Doc], None]:
        return self._store.skim(collection, scan)

    def count(self, collection: str, scan: Scan) -> asyncio.Future[int]:
        # A batch for each index, so that one that has been dropped fails only its own scans.
        if (key := (collection, scan.index)) not in self._counts:
            self._counts[key] = Batcher(self.tasks, partial(self._store.count, collection))
        return self._counts[key].submit(scan, 0)

    def first_page(self, collection: str, scan: Scan) -> asyncio.Future[list[Doc]]:
        """All rows of a scan that has a `limit`."""
        if (key := (collection, scan.index)) not in self._first_pages:
            self._first_pages[key] = Batcher(self.tasks, partial(self.first_pages, collection))
        return self._first_pages[key].submit(scan, (scan.limit or 0) * _TYPICAL_ROW_BYTES)

    async def first_pages(self, collection: str, scans: Sequence[Scan]) -> list[list[Doc]]:
        """As `first_page` for each, in one call to the store."""
        return await self._store.first_pages(collection, scans)

    async def get_batch(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        """One call to the store. A document that many ask for is read once, and shared."""
        keys = list(map(id_name, ids))
        distinct = dict(zip(keys, ids, strict=True))
        docs = await self._store.get(collection, list(distinct.values()))
        if len(distinct) == len(keys):
            return docs
        return list(map(dict(zip(distinct, docs, strict=True)).get, keys))

    async def get_many(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        if len(ids) == 1:
            return [await self.get(collection, ids[0])]
        docs: list[Doc | None] = []
        for start in range(0, len(ids), BATCH_ITEMS):
            docs += await self._store.get(collection, ids[start : start + BATCH_ITEMS])
        return docs

    async def create_internal(self, collection: str) -> None:
        await self._store.create_collection(collection)

    def commit(self, collection: str, change: Change) -> asyncio.Future[bool]:
        """False if the stored document was not `change.old`, or another write to it went first."""
        return self.send(Flight(collection, key_of_change(change), change, None, (), None))

    def send(self, flight: Flight, size: int = 0) -> asyncio.Future[bool]:
        """As `commit`, for a change that was judged. Cancelling the result does not stop it."""
        if (batcher := self._writes.get(flight.collection)) is None:
            batcher = self._writes[flight.collection] = Batcher(self.tasks, self._commit)
        size = size or len(encode(flight.change))
        if not (earlier := self.ledger.take_off(flight)):
            return batcher.submit(flight, size)
        applied: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        landings = asyncio.gather(*(other.landed() for other in earlier))
        landings.add_done_callback(lambda _: batcher.submit(flight, size, applied))
        return applied

    async def _commit(self, flights: list[Flight]) -> Sequence[bool]:
        collection = flights[0].collection
        first = {flight.key: flight for flight in reversed(flights)}
        sent = flights if len(first) == len(flights) else [f for f in flights if first[f.key] is f]
        try:
            applied = await self._apply(collection, {f.key: f.change for f in sent})
        finally:
            for flight in flights:
                self.ledger.land(flight)
        for flight in compress(sent, applied):
            if flight.on_applied:
                flight.on_applied(flight.change)
            if self.observers and flight.change.new and not collection.startswith("hz_"):
                for observer in self.observers:
                    observer(collection, flight.change.new)
        if sent is flights:
            return applied
        done = set(compress(sent, applied))
        return [flight in done for flight in flights]

    def _apply(self, collection: str, changes: dict[bytes, Change]) -> Awaitable[Sequence[bool]]:
        return self._feeds.commit(collection, changes)
