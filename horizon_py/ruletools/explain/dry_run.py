"""An engine's parts, changed so that a request is judged in full and leaves no trace."""

import asyncio
import dataclasses
from collections import Counter, defaultdict
from collections.abc import AsyncGenerator, Hashable, Sequence
from functools import partial
from itertools import compress

from msgspec.structs import replace

from horizon_py.engine.engine import Engine
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.write.integrity.claims import CLAIMS
from horizon_py.query.indexes import Scan
from horizon_py.query.keys import compound_key, fields_key, id_key, index_keys
from horizon_py.query.selection import Selection
from horizon_py.query.values import ID, Doc, Json, identical
from horizon_py.rules.model.validator import Validator
from horizon_py.sandbox.pool import Sandbox
from horizon_py.store.base import Change


class DryRun:
    """Its `finder` and `guard` enforce the rules stored now, and create and commit nothing."""

    def __init__(self, real: Engine) -> None:
        self.changes: list[Change] = []
        """What would have been committed."""
        self.verdicts: dict[Validator, Counter[str]] = {}
        """How often each validator said "1" and "0"."""
        catalog = Catalog(
            real.store, real.tasks, permissions=True, create_collections=False, create_indexes=False
        )
        # This catalog is never refreshed, so it must not wait for an index to be finished.
        catalog.metadata = dataclasses.replace(real.catalog.metadata, building={})
        catalog.ruleset = catalog.stored_rules = real.catalog.stored_rules
        catalog.current.set()
        self.finder = Finder(_UncommittedDocuments(real, self.changes), catalog, real.limits)
        self.guard = Guard(catalog, _WitnessedSandbox(real, self.verdicts), real.refusals)


class _UncommittedDocuments(Documents):
    """Later documents of a request see the earlier ones, as they would in the store.

    It has claims and a ledger of its own, so it neither waits for real writes nor holds them up.
    """

    rehearsing = True

    def __init__(self, real: Engine, changes: list[Change]) -> None:
        super().__init__(real.store, real.feeds, real.tasks)
        self._changes = changes
        self._written: dict[str, dict[bytes, Doc | None]] = defaultdict(dict)

    async def create_internal(self, collection: str) -> None:
        return

    async def get_batch(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        docs: list[Doc | None] = [None] * len(ids)
        if collection != CLAIMS:
            docs = await super().get_batch(collection, ids)
        written = self._written[collection]
        return [written.get(id_key(id), doc) for id, doc in zip(ids, docs, strict=True)]

    async def get_many(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        return await self.get_batch(collection, ids)

    def scan(self, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
        if collection == CLAIMS or self._written[collection]:
            return self._overlaid(collection, scan)
        return super().scan(collection, scan)

    def skim(self, collection: str, scan: Scan) -> AsyncGenerator[Sequence[Doc], None]:
        return self.scan(collection, scan)

    async def first_pages(self, collection: str, scans: Sequence[Scan]) -> list[list[Doc]]:
        return [await self._rows(collection, scan) for scan in scans]

    def count(self, collection: str, scan: Scan) -> asyncio.Future[int]:
        async def counted() -> int:
            return sum([len(page) async for page in self.scan(collection, scan)])

        if not self._written[collection]:
            return super().count(collection, scan)
        return asyncio.ensure_future(counted())

    async def _rows(self, collection: str, scan: Scan) -> list[Doc]:
        return [doc async for page in self.scan(collection, scan) for doc in page]

    async def _overlaid(self, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
        if collection == CLAIMS:
            return
        written = self._written[collection]
        rows = [doc for doc in written.values() if doc and _is_in(scan, doc)]
        wider = replace(scan, limit=scan.limit and scan.limit + len(written), fields=None)
        async for page in super().scan(collection, wider):
            rows += [doc for doc in page if id_key(doc["id"]) not in written]
        rows.sort(key=partial(_position, scan), reverse=scan.descending)
        if rows:
            yield rows[: scan.limit]

    async def _apply(self, collection: str, changes: dict[bytes, Change]) -> list[bool]:
        ids = [(change.new or change.old or {})["id"] for change in changes.values()]
        pairs = zip(changes.values(), await self.get_batch(collection, ids), strict=True)
        applied = [identical(stored, change.old) for change, stored in pairs]
        for key, change in compress(changes.items(), applied):
            self._written[collection][key] = change.new
            if collection != CLAIMS:
                self._changes.append(change)
        return applied


def _position(scan: Scan, doc: Doc) -> bytes:
    return fields_key(doc, (*scan.index[len(scan.prefix) :], ID)) or b""


def _is_in(scan: Scan, doc: Doc) -> bool:
    prefix = compound_key(scan.prefix) or b""
    if not any(key.startswith(prefix) for key in index_keys(doc, scan.index)):
        return False
    order = scan.index[len(scan.prefix) :]
    rest = Selection("", [{}], order, scan.descending, scan.low, scan.high, scan.after)
    return rest.place(doc) is not None


class _WitnessedSandbox(Sandbox):
    """Starts no worker of its own."""

    def __init__(self, real: Engine, verdicts: dict[Validator, Counter[str]]) -> None:
        super().__init__(real.limits)
        self._real = real.guard.sandbox
        self._verdicts = verdicts

    def judge(
        self,
        validator: Validator,
        context: bytes,
        calls: Sequence[bytes],
        owner: Hashable,
        *,
        slow: bool = False,
    ) -> asyncio.Future[str]:
        async def witness() -> str:
            # The time is charged to this run, and not to the user whom it impersonates.
            verdicts = await self._real.judge(validator, context, calls, id(self), slow=slow)
            if verdicts:
                self._verdicts.setdefault(validator, Counter()).update(verdicts)
            return verdicts

        return asyncio.ensure_future(witness())
