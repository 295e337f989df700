"""Checks a whole file against the constraints and the store, before any of it is written."""

from collections.abc import Iterable, Mapping
from itertools import groupby

import msgspec

from horizon_py.engine.write.constraints.faults import (
    field_names,
    no_array,
    no_target,
    not_comparable,
)
from horizon_py.engine.write.constraints.unfinished import JOBS
from horizon_py.errors import quote
from horizon_py.query.indexes import PRIMARY, Index, Scan
from horizon_py.query.keys import fields_key, id_key, token_of
from horizon_py.query.plans import is_id
from horizon_py.query.values import Doc, Json, lookup
from horizon_py.rules.model.conditions import is_missing
from horizon_py.rules.model.constraints import Constraints
from horizon_py.store.base import Metadata, Store
from horizon_py.transfer.faults import Faults
from horizon_py.transfer.scratch import Scratch

_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder().decode

_REPEATED_IDS = """SELECT later.line, min(first.line), later.id
    FROM (SELECT collection, key, min(n) AS n FROM rows GROUP BY 1, 2 HAVING count(*) > 1) AS twice
    JOIN rows AS first ON first.n = twice.n
    JOIN rows AS later ON (later.collection, later.key) = (twice.collection, twice.key)
    WHERE later.n > twice.n GROUP BY later.n"""
_REPEATED_VALUES = """SELECT later.line, first.line, twice.collection, twice.number, twice.parts
    FROM (SELECT *, first_value(n) OVER (PARTITION BY collection, number, key ORDER BY n) AS first_n
          FROM uniques) AS twice
    JOIN rows AS later ON later.n = twice.n JOIN rows AS first ON first.n = first_n
    WHERE twice.n > first_n"""
_VALUES = """SELECT uniques.collection, number, line, rows.key, parts
    FROM uniques JOIN rows USING (n) WHERE uniques.collection = ? AND number = ?"""
_OUTSIDE_LINKS = """SELECT target, rows.collection, number, line, links.id
    FROM links JOIN rows USING (n) WHERE NOT EXISTS
    (SELECT 1 FROM rows AS found WHERE (found.collection, found.key) = (target, links.key))
    ORDER BY target"""


class Checks:
    """`add` every row on the scratch database's thread, then `finish`. Faults go to `faults`."""

    def __init__(
        self, scratch: Scratch, constraints: Mapping[str, Constraints], faults: Faults
    ) -> None:
        self._scratch = scratch
        self._constraints = constraints
        self._faults = faults
        self._being_removed: set[tuple[str, bytes]] = set()
        """Rows that are gone, and whose cascades the file says are yet to be finished."""
        self.count = 0

    def add(self, collection: str, docs: Iterable[tuple[int, Doc]]) -> range:
        """Takes clean documents with their lines, and gives their numbers."""
        own, first = self._constraints.get(collection), self.count + 1
        rows, uniques, links = [], [], []
        for n, (line, doc) in enumerate(docs, first):
            rows.append((n, line, collection, id_key(doc["id"]), _encode(doc["id"])))
            if collection == JOBS and isinstance(doc.get("collection"), str) and "row" in doc:
                self._being_removed.add((doc["collection"], token_of(doc["row"])))
            if own is None:
                continue
            if fault := own.shape_fault(doc):
                self._faults.add(line, f"this does not fit the shape of {collection}: {fault}")
            for number, fields in enumerate(own.unique):
                values = [lookup(doc, path) for path in fields]
                if key := fields_key(doc, fields):
                    uniques.append((n, collection, number, key, _encode(values)))
                elif not any(map(is_missing, values)):
                    self._faults.add(line, not_comparable(fields))
            for number, reference in enumerate(own.references):
                if reference.lacks_array(doc):
                    self._faults.add(line, no_array(reference))
                for target in reference.ids(doc):
                    if is_id(target):
                        links.append((n, number, reference.to, id_key(target), _encode(target)))
                    else:
                        self._no_target(line, collection, number, target)
        db = self._scratch.db
        db.executemany("INSERT INTO rows VALUES (?, ?, ?, ?, ?, 'insert', 0)", rows)
        db.executemany("INSERT INTO uniques VALUES (?, ?, ?, ?, ?)", uniques)
        db.executemany("INSERT INTO links VALUES (?, ?, ?, ?, ?)", links)
        self.count += len(rows)
        return range(first, self.count + 1)

    async def finish(self, store: Store, metadata: Metadata, *, all_at_once: bool) -> None:
        """With `all_at_once`, a stored row gives up its unique values if the file replaces it."""
        scratch = self._scratch
        await scratch.call(lambda: scratch.db.execute("CREATE INDEX ids ON rows (collection, key)"))
        async for page in scratch.pages(_REPEATED_IDS):
            for line, first, id in page:
                self._faults.add(line, f"the id {quote(_decode(id))} is in line {first} too")
        async for page in scratch.pages(_REPEATED_VALUES):
            for line, first, collection, number, parts in page:
                self._taken(line, collection, number, parts, f"line {first}")
        async for page in scratch.pages(_OUTSIDE_LINKS):
            for target, some in groupby(page, lambda link: link[0]):
                await self._check_targets(store, metadata, target, list(some))
        for collection, own in self._constraints.items():
            for number, fields in enumerate(own.unique):
                indexes = metadata.collections.get(collection, ())
                index = next((index for index in indexes if set(index) == set(fields)), None)
                if index and not await is_empty(store, collection):
                    await self._check_values(store, collection, number, index, all_at_once)

    async def not_in_file(self, collection: str, ids: list[Json]) -> list[Json]:
        """Those of the ids that no row of the file has. Call `finish` first."""
        select = "SELECT 1 FROM rows WHERE collection = ? AND key = ?"
        db = self._scratch.db
        return await self._scratch.call(
            lambda: [
                id for id in ids if not db.execute(select, [collection, id_key(id)]).fetchall()
            ]
        )

    async def _check_targets(
        self, store: Store, metadata: Metadata, target: str, links: list[Json]
    ) -> None:
        ids = {link[-1]: _decode(link[-1]) for link in links}
        found = (
            await store.get(target, list(ids.values())) if target in metadata.collections else []
        )
        present = {text for text, doc in zip(ids, found, strict=False) if doc}
        for _, collection, number, line, text in links:
            if text not in present and (target, id_key(ids[text])) not in self._being_removed:
                self._no_target(line, collection, number, ids[text])

    async def _check_values(
        self, store: Store, collection: str, number: int, index: Index, all_at_once: bool
    ) -> None:
        order = [self._constraints[collection].unique[number].index(path) for path in index]
        async for page in self._scratch.pages(_VALUES, collection, number):
            prefixes = [tuple(map(_decode(row[-1]).__getitem__, order)) for row in page]
            scans = [Scan(index, prefix, limit=2, fields=()) for prefix in prefixes]
            found = await store.first_pages(collection, scans)
            for (_, _, line, key, parts), holders in zip(page, found, strict=True):
                for id in (doc["id"] for doc in holders if id_key(doc["id"]) != key):
                    if not all_at_once or await self.not_in_file(collection, [id]):
                        self._taken(line, collection, number, parts, f"the stored row {quote(id)}")

    def _taken(self, line: int, collection: str, number: int, parts: bytes, holder: str) -> None:
        names = field_names(self._constraints[collection].unique[number])
        values = ", ".join(quote(value, 60) for value in _decode(parts))
        self._faults.add(line, f"{names} must be unique, but {holder} has {values} too")

    def _no_target(self, line: int, collection: str, number: int, id: Json) -> None:
        reference = self._constraints[collection].references[number]
        self._faults.add(line, no_target(reference, id))


async def is_empty(store: Store, collection: str) -> bool:
    return await store.first_pages(collection, [Scan(PRIMARY, limit=1, fields=())]) == [[]]
