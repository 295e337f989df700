"""Documents as a transaction sees them: those beneath it, with its own changes laid over them."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing

from msgspec.structs import replace

from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.pace import Pace
from horizon_py.engine.state.tasks import together
from horizon_py.query.indexes import Scan
from horizon_py.query.keys import compound_key, id_key, index_keys
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc, Json
from horizon_py.store.transactions import Change, Check, Transaction


class _Range:
    """The rows of a scan, as far as it has been read."""

    def __init__(self, collection: str, scan: Scan) -> None:
        pinned = len(scan.prefix)
        order = scan.index[pinned:]
        self._order = Selection("", [{}], order, scan.descending, scan.low, scan.high, scan.after)
        self._fields, self._key = scan.index[:pinned], compound_key(scan.prefix) or b""
        self.end: bytes | None = None
        """The position of the last row that was read. None if there were no more."""
        self.check = Check(collection, self._fields, self._key, self._is_touched_by)

    def position(self, doc: Doc | None) -> bytes | None:
        """Bytes that sort as the scan does, or None for a document that is not in it."""
        if doc is None or (self._fields and self._key not in index_keys(doc, self._fields)):
            return None
        return self._order.place(doc)

    def growth(self, change: Change) -> int:
        """By how many rows the change makes the range longer."""
        return (self.position(change.new) is not None) - (self.position(change.old) is not None)

    def _is_touched_by(self, change: Change) -> bool:
        places = (self.position(doc) for doc in change)
        return any(at is not None and (self.end is None or at <= self.end) for at in places)


class Overlay(Documents):
    """It stands in for `Documents` in a `Finder`, so every kind of read works in a transaction."""

    def __init__(
        self,
        beneath: Documents,
        transaction: Transaction,
        on_rows: Callable[[int], None] | None = None,
    ) -> None:
        """With `on_rows`, which is told how many are read, each read becomes a check.

        Without it the reader must add checks of its own, which can then be narrower.
        """
        self.store, self.tasks, self.committer = beneath.store, beneath.tasks, beneath.committer
        self._beneath = beneath
        self._transaction = transaction
        self._on_rows = on_rows
        self._pace = Pace()
        """Many reads run side by side, and each may pass thousands of the transaction's rows."""

    def get(self, collection: str, id: Json) -> asyncio.Future[Doc | None]:
        self._note_rows(collection, [id])
        if (change := self._transaction.changes.get((collection, id_key(id)))) is None:
            return self._beneath.get(collection, id)
        own: asyncio.Future[Doc | None] = asyncio.get_running_loop().create_future()
        own.set_result(change.new)
        return own

    async def get_batch(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        return await self.get_each(collection, ids)

    async def get_many(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        return await self.get_each(collection, ids)

    def scan(self, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
        return self._pages(collection, scan, self._beneath.scan)

    def skim(self, collection: str, scan: Scan) -> AsyncGenerator[Sequence[Doc], None]:
        return self.scan(collection, scan)

    def first_page(self, collection: str, scan: Scan) -> asyncio.Future[list[Doc]]:
        async def in_a_batch(collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
            yield await self._beneath.first_page(collection, scan)

        async def rows() -> list[Doc]:
            return [doc async for page in self._pages(collection, scan, in_a_batch) for doc in page]

        return asyncio.ensure_future(rows())

    async def first_pages(self, collection: str, scans: Sequence[Scan]) -> list[list[Doc]]:
        return await together([self.first_page(collection, scan) for scan in scans])

    def count(self, collection: str, scan: Scan) -> asyncio.Future[int]:
        rows = _Range(collection, scan)
        self._note(replace(rows.check, is_broken_by=lambda change: rows.growth(change) != 0))

        async def counted() -> int:
            stored = await self._beneath.count(collection, replace(scan, limit=None))
            own, hidden = await self._own_rows(rows)
            total = stored + len(own) - hidden
            return min(total, scan.limit or total)

        return asyncio.ensure_future(counted())

    async def _pages(
        self,
        collection: str,
        scan: Scan,
        read: Callable[[str, Scan], AsyncGenerator[list[Doc], None]],
    ) -> AsyncGenerator[list[Doc], None]:
        rows = _Range(collection, scan)
        own, hidden = await self._own_rows(rows)
        is_changed = bool(own or hidden)
        wider = replace(scan, limit=scan.limit and scan.limit + hidden, fields=None)
        left, changed = scan.limit, self._transaction.changes
        self._note(rows.check)
        async with aclosing(read(collection, wider)) as pages:
            async for stored in pages:
                if self._on_rows:
                    self._on_rows(len(stored))
                page = [doc for doc in stored if (collection, id_key(doc["id"])) not in changed]
                while own and stored and own[0][0] <= (rows.position(stored[-1]) or b""):
                    page.append(own.popleft()[1])
                if is_changed:
                    await self._pace.pause()
                    page.sort(key=lambda doc: rows.position(doc) or b"")
                if page := page[:left]:
                    # The reader may stop here, and then rests on nothing further.
                    rows.end = rows.position(page[-1])
                    yield page
                    if left is not None and not (left := left - len(page)):
                        return
                    rows.end = None
        if rest := [doc for _, doc in own][:left]:
            yield rest

    async def _own_rows(self, rows: _Range) -> tuple[deque[tuple[bytes, Doc]], int]:
        """Its own rows in the range, by position, and how many stored ones it has changed."""
        transaction, check = self._transaction, rows.check
        places = transaction.index(check.collection, check.fields).get(check.key, ())
        own, hidden = [], 0
        for old, new in [transaction.changes[p] for p in places if p in transaction.changes]:
            await self._pace.pause()
            hidden += rows.position(old) is not None
            if new and (at := rows.position(new)):
                own.append((at, new))
        return deque(sorted(own)), hidden

    def _note(self, check: Check) -> None:
        if self._on_rows:
            self._transaction.checks.append(check)
            self._on_rows(1)

    def _note_rows(self, collection: str, ids: Sequence[Json]) -> None:
        if self._on_rows:
            self._transaction.rows_read.update((collection, id_key(id)) for id in ids)
            self._on_rows(len(ids))

    async def get_each(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        self._note_rows(collection, ids)
        own = [self._transaction.changes.get((collection, id_key(id))) for id in ids]
        others = [id for id, change in zip(ids, own, strict=True) if change is None]
        stored = iter(await self._beneath.get_each(collection, others) if others else ())
        return [next(stored) if change is None else change.new for change in own]
