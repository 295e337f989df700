"""Imports a file into one collection: checks all of it, then writes it like any other write."""

import hashlib
import uuid
from collections import Counter
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from functools import partial
from itertools import groupby
from typing import IO, TypeAlias

import msgspec

from horizon_py.engine.write.importing import Importer
from horizon_py.errors import HorizonError, SetupError, quote
from horizon_py.protocol.limits import Limits
from horizon_py.query.documents import check_id, clean
from horizon_py.query.requests import COLLECTION_NAME
from horizon_py.query.values import VERSION, Doc, Json, Path, identical, is_object
from horizon_py.rules.model.constraints import Constraints
from horizon_py.store.base import Metadata, Store
from horizon_py.transfer.checks import Checks, is_empty
from horizon_py.transfer.opening import open_rows
from horizon_py.transfer.options import ReadOptions
from horizon_py.transfer.order import order_by_references
from horizon_py.transfer.rows import Chunk, ColumnInfo
from horizon_py.transfer.scratch import Scratch, new_scratch
from horizon_py.transfer.source import Source
from horizon_py.transfer.stored import keep_stored_values, known_fields

Progress: TypeAlias = Callable[[str], None]

_FIRST_ROWS = 5
_encode = msgspec.json.Encoder().encode
_decode = msgspec.json.Decoder().decode

_ALL = "SELECT n, line, wave, body FROM rows JOIN bodies USING (n) ORDER BY n"
_IN_CIRCLES = "SELECT line, action, body FROM rows JOIN bodies USING (n) WHERE wave IS NULL"
_TO_WRITE = """SELECT line, action, (SELECT body FROM bodies WHERE bodies.n = sorted.n)
    FROM (SELECT n, line, action FROM rows WHERE action NOT NULL AND wave NOT NULL
          ORDER BY wave, n LIMIT -1) AS sorted"""


@asynccontextmanager
async def checked_file(
    file: IO[bytes],
    name: str,
    collection: str,
    store: Store,
    metadata: Metadata,
    constraints: Mapping[str, Constraints],
    *,
    options: ReadOptions | None = None,
    limits: Limits | None = None,
    replace: bool = False,
    progress: Progress = lambda _text: None,
) -> AsyncIterator["Import"]:
    """Check a seekable file, changing nothing. Raises `SetupError`, or its subclass `BadFile`.

    Only what `metadata` lists is looked for in the store. With `replace`, a stored row may differ
    from the file's.
    """
    is_valid = COLLECTION_NAME.fullmatch(collection) and not collection.startswith("hz_")
    if not is_valid and collection not in metadata.collections:
        raise SetupError(
            f"{quote(collection)} cannot name a collection. Use letters, digits and `_`, "
            "and do not start with `hz_`."
        )
    options = options or ReadOptions()
    async with new_scratch() as scratch:
        source = await scratch.call(lambda: Source(file, name, options.encoding))
        job = Import(source, collection, constraints.get(collection), scratch, progress)
        await job.read(options, limits or Limits(), store, metadata, replace=replace)
        yield job


class Import:
    """What a file holds and what importing it would do, with the means to do it."""

    def __init__(
        self,
        source: Source,
        collection: str,
        constraints: Constraints | None,
        scratch: Scratch,
        progress: Progress,
    ) -> None:
        self._source = source
        self._collection = collection
        self._constraints = constraints or Constraints()
        self._own_references = [r for r in self._constraints.references if r.to == collection]
        self._scratch = scratch
        self._progress = progress
        self._made_ids = 0
        self.notes = source.notes
        self.columns: list[ColumnInfo] = []
        self.first_rows: list[Doc] = []
        self.total = self.unchanged = self.replaced = 0

    @property
    def new(self) -> int:
        return self.total - self.unchanged - self.replaced

    async def read(
        self,
        options: ReadOptions,
        limits: Limits,
        store: Store,
        metadata: Metadata,
        *,
        replace: bool,
    ) -> None:
        scratch, name = self._scratch, self._collection
        has_rows = name in metadata.collections and not await is_empty(store, name)
        fields = await known_fields(store, metadata, name, self._constraints)
        rows = await scratch.call(lambda: open_rows(self._source, options, fields))
        self._faults = rows.faults
        async for count in scratch.steps(rows.survey()):
            self._progress(f"reading: {count} rows")
        self._faults.raise_any(self._with_notes("Nothing was imported."))
        self.columns = rows.columns()
        checks = Checks(scratch, {name: self._constraints}, self._faults)
        seed = await scratch.call(self._source.digest) + name.encode()
        async for chunk in scratch.steps(rows.chunks()):
            if has_rows and (untyped := rows.untyped_fields()):
                await keep_stored_values(store, name, [doc for _, doc in chunk], untyped)
            await scratch.call(partial(self._keep, chunk, seed, checks, limits))
            self._progress(f"checking: {checks.count} of {count} rows")
        if self._made_ids:
            self.notes.append(
                f"{self._made_ids} rows have no id, and get new ones. --id names a column of ids."
            )
        self.total = checks.count
        await checks.finish(store, metadata, all_at_once=False)
        if self._own_references:
            async for _ in scratch.steps(order_by_references(scratch.db, name)):
                pass
        if has_rows:
            await self._compare(store, replace)
        await self._check_circles()
        self._faults.raise_any(self._with_notes("Nothing was imported."))

    async def write(self, importer: Importer) -> None:
        """The collection must exist. Raises `BadFile` if the store has changed since the check."""
        done, wanted = 0, self.total - self.unchanged
        # Rows that refer to each other are first made without those references.
        async for page in self._scratch.pages(_IN_CIRCLES):
            rows = [
                (line, self._loose(_decode(body))) for line, how, body in page if how == "insert"
            ]
            await self._write(importer, "insert", rows, done)
        for select in (_TO_WRITE, f"{_IN_CIRCLES} AND action NOT NULL"):
            async for page in self._scratch.pages(select):
                for action, some in groupby(page, lambda row: row[1]):
                    rows = [(line, _decode(body)) for line, _, body in some]
                    await self._write(
                        importer, action if select is _TO_WRITE else "store", rows, done
                    )
                    done += len(rows)
                self._progress(f"importing: {done} of {wanted} rows")

    async def _write(
        self, importer: Importer, verb: str, rows: list[tuple[int, Doc]], done: int
    ) -> None:
        if not rows:
            return
        advice = "The import stopped after {} rows. Run it again: those will be skipped."
        try:
            results = await importer.write(self._collection, verb, [doc for _, doc in rows])
        except HorizonError as error:
            raise SetupError(f"{error} {advice.format(done)}") from error
        for (line, _), result in zip(rows, results, strict=True):
            if "error" in result:
                self._faults.add(line, result["error"])
        self._faults.raise_any(advice.format(done + len(rows) - self._faults.count))

    def _keep(self, chunk: Chunk, seed: bytes, checks: Checks, limits: Limits) -> None:
        """Check each row by itself, and put it into the scratch database."""
        docs, bodies = [], []
        for line, given in chunk:
            if "id" not in given:
                given = {"id": self._new_id(seed)} | given
            try:
                doc = clean(given, limits.max_nesting)
                check_id(doc["id"])
            except HorizonError as error:
                self._faults.add(line, error.message)
                continue
            body = _encode(doc)
            if len(body) > limits.max_message_size:
                self._faults.add(line, f"the row is over {limits.max_message_size} bytes")
            elif b'"$hz_' in body and (reserved := _reserved_name(doc)):
                self._faults.add(line, f"the field name {quote(reserved)} is reserved")
            docs.append((line, doc))
            bodies.append(body)
        numbers = checks.add(self._collection, docs)
        self._scratch.db.executemany(
            "INSERT INTO bodies VALUES (?, ?)", zip(numbers, bodies, strict=True)
        )
        self.first_rows += [doc for _, doc in docs[: _FIRST_ROWS - len(self.first_rows)]]

    def _new_id(self, seed: bytes) -> str:
        """Made from the file and the row's place, so it comes out the same on a second run."""
        self._made_ids += 1
        digest = hashlib.blake2b(b"%b %d" % (seed, self._made_ids), digest_size=16).digest()
        return str(uuid.UUID(bytes=digest, version=4))

    async def _compare(self, store: Store, replace: bool) -> None:
        scratch, tally = self._scratch, Counter[str | None]()
        async for page in scratch.pages(_ALL):
            docs = [_decode(row[-1]) for row in page]
            stored = await store.get(self._collection, [doc["id"] for doc in docs])
            actions: list[tuple[str | None, int]] = []
            for (n, line, wave, _), doc, old in zip(page, docs, stored, strict=True):
                if old is None:
                    continue
                old = {name: value for name, value in old.items() if name != VERSION}
                actions.append((None if identical(old, doc) else "store", n))
                half_made = wave is None and identical(old, self._loose(doc))
                if actions[-1][0] and not (replace or half_made):
                    cause = f"the store has another row with the id {quote(doc['id'])}"
                    self._faults.add(line, f"{cause}; pass --force to replace it")
            tally.update(action for action, _ in actions)
            update = "UPDATE rows SET action = ? WHERE n = ?"
            await scratch.call(partial(scratch.db.executemany, update, actions))
            self._progress(f"comparing: {page[-1][0]} of {self.total} rows")
        self.unchanged, self.replaced = tally[None], tally["store"]

    async def _check_circles(self) -> None:
        async for page in self._scratch.pages(_IN_CIRCLES):
            for line, action, body in page:
                doc = _decode(body)
                if action == "insert" and self._constraints.shape_fault(self._loose(doc)):
                    self._faults.add(
                        line,
                        "its references lead to rows that refer to each other, and since the shape "
                        "requires them, none can be made first",
                    )

    def _loose(self, doc: Doc) -> Doc:
        """The document without its references to its own collection."""
        for reference in self._own_references:
            doc = _without(doc, reference.path, reference.each)
        return doc

    def _with_notes(self, outcome: str) -> str:
        return "\n".join([*self.notes, outcome])


def _without(doc: Doc, path: Path, each: bool) -> Doc:
    """An array stays, empty, since the shape may require it."""
    name, rest = path[0], path[1:]
    if not rest and each:
        return doc | {name: []} if doc.get(name) else doc
    if not rest:
        return {other: value for other, value in doc.items() if other != name}
    return doc | {name: _without(doc[name], rest, each)} if is_object(doc.get(name)) else doc


def _reserved_name(value: Json) -> str | None:
    """A write would take such a field for an instruction."""
    if type(value) is dict:
        own = (name for name in value if name.startswith("$hz_") and name != VERSION)
        return next(own, None) or _reserved_name(list(value.values()))
    return next(filter(None, map(_reserved_name, value)), None) if type(value) is list else None
