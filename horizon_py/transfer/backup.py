"""A whole store as one file, with one JSON value a line.

First a header with the format's version, the collections with their indexes, and the rules as they
are stored. Then `[collection, document]` for each document. Last `{"documents": count}`, without
which the file was cut short. A file has format 1 unless it holds what that format cannot.
"""

from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing
from typing import IO, Any, NamedTuple

import msgspec

from horizon_py.engine.write.constraints.unfinished import JOBS
from horizon_py.engine.write.upgrade import CLAIMS, cascades_in
from horizon_py.errors import HorizonError, quote
from horizon_py.query.documents import check_id, clean
from horizon_py.query.indexes import Index, declared_fields, is_array_index
from horizon_py.query.keys import id_key
from horizon_py.query.requests import COLLECTION_NAME
from horizon_py.query.values import Doc
from horizon_py.schema.model import HORIZON_DIALECT
from horizon_py.store.base import (
    FORMAT,
    INTERNAL,
    JOURNAL,
    LOGINS,
    Metadata,
    Snapshot,
    Store,
    StoredRules,
)
from horizon_py.transfer.source import Source

_DEEPEST = 200
_BATCH_DOCUMENTS = 500
_BATCH_CHARACTERS = 4 * 1024 * 1024


class _Stamp(msgspec.Struct):
    horizon_py_export: int


class Header(_Stamp, omit_defaults=True):
    collections: dict[str, list[Index]]
    groups: list[dict[str, Any]]
    options: dict[str, Any]
    internal: dict[str, list[Index]] = {}


class _Footer(msgspec.Struct):
    documents: int


class Batch(NamedTuple):
    collection: str
    rows: list[tuple[int, Doc]]
    """Clean documents, with their lines."""


async def write_backup(store: Store, file: IO[bytes], progress: Callable[[str], None]) -> int:
    """Gives the number of documents."""
    count = 0
    async with store.snapshot() as snapshot:
        header = await _header(snapshot)
        file.write(_line(header))
        for name in (*header.collections, LOGINS, *header.internal):
            async with aclosing(_documents(snapshot, name)) as pages:
                async for page in pages:
                    file.write(b"".join(_line((name, doc)) for doc in page))
                    count += len(page)
                    progress(f"exporting {name}: {count} documents in all")
    file.write(_line(_Footer(count)))
    return count


def internal_collections(metadata: Metadata) -> list[str]:
    """Those that belong in a backup. The others only say how running gateways take turns."""
    return sorted(metadata.internal.keys() - {CLAIMS, JOURNAL})


async def _header(snapshot: Snapshot) -> Header:
    metadata = snapshot.metadata
    collections, internal = (
        {name: sorted(some[name].union(metadata.building.get(name, ()))) for name in sorted(some)}
        for some in (metadata.collections, metadata.internal)
    )
    # Those that are empty are made again when they are needed.
    internal = {
        name: internal.get(name, [])
        for name in sorted({*internal_collections(metadata), JOBS})
        if await _has_documents(snapshot, name)
    }
    groups, options = metadata.rules
    has_arrays = any(is_array_index(index) for some in collections.values() for index in some)
    stamp = max(
        metadata.rules.format, 3 if JOBS in internal else 2 if internal or has_arrays else 1
    )
    options = {"dialect": HORIZON_DIALECT} if options is None else options
    return Header(stamp, collections, groups, options, internal)


async def _documents(snapshot: Snapshot, collection: str) -> AsyncGenerator[list[Doc], None]:
    """The queue also gets the cascades that version 0.2.0 has left, as an upgrade would do it."""
    internal, left = snapshot.metadata.internal, {}
    if collection == JOBS and CLAIMS in internal:
        async with aclosing(snapshot.documents(CLAIMS)) as pages:
            left = {id_key(job["id"]): job async for page in pages for job in cascades_in(page)}
    if collection != JOBS or JOBS in internal:
        async with aclosing(snapshot.documents(collection)) as pages:
            async for page in pages:
                for doc in page if left else ():
                    left.pop(id_key(doc["id"]), None)
                yield page
    if left:
        yield list(left.values())


async def _has_documents(snapshot: Snapshot, collection: str) -> bool:
    async with aclosing(_documents(snapshot, collection)) as pages:
        return await anext(pages, None) is not None


def _line(value: object) -> bytes:
    return msgspec.json.encode(value) + b"\n"


class Backup:
    """A file that `write_backup` wrote, though it may have been saved again since."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.name = name
        self._source = Source(file, name, guess=False)
        with self._source.text() as text:
            self.header = self._checked_header(text.readline())
        self.rules = StoredRules(self.header.groups, self.header.options)

    def batches(self) -> Iterator[Batch]:
        """Raises at the end if some are missing."""
        known = {*self.header.collections, LOGINS, *self.header.internal}
        decode = msgspec.json.Decoder(tuple[str, dict[str, Any]] | _Footer).decode
        batch, size, count, number, footer = Batch("", []), 0, 0, 1, None
        with self._source.text() as lines:
            lines.readline()
            for number, text in enumerate(lines, 2):
                if not text.strip().removesuffix("\x1a"):
                    continue
                try:
                    entry = decode(text)
                    if footer:
                        raise ValueError("more follows the last line of the export")
                    if isinstance(entry, _Footer):
                        footer = entry
                        continue
                    if entry[0] not in known:
                        raise ValueError(f"the header has no collection {quote(entry[0])}")
                    doc = _checked(entry[1])
                except (ValueError, RecursionError, HorizonError) as error:
                    raise self._source.fault(number, str(error)) from None
                full = len(batch.rows) == _BATCH_DOCUMENTS or size > _BATCH_CHARACTERS
                if full or entry[0] != batch.collection:
                    if batch.rows:
                        yield batch
                    batch, size = Batch(entry[0], []), 0
                batch.rows.append((number, doc))
                size, count = size + len(text), count + 1
        if footer is None or footer.documents != count:
            raise self._source.fault(number, "the file was cut short, or has lost lines")
        if batch.rows:
            yield batch

    def _checked_header(self, first: str) -> Header:
        fault = self._source.fault
        if "horizon_py_export" not in first:
            raise fault(
                1,
                "this is not a file that `hz export` wrote; to load rows from CSV or JSON, "
                "name their collection with --collection",
            )
        try:
            stamp = msgspec.json.decode(first, type=_Stamp).horizon_py_export
            if stamp <= FORMAT:
                header = msgspec.json.decode(first, type=Header)
                stamp = StoredRules(header.groups, header.options).format
        except (ValueError, RecursionError) as error:
            raise fault(1, f"this is not a file that `hz export` wrote ({error})") from None
        if stamp > FORMAT:
            raise fault(1, f"format {stamp} is newer than {FORMAT}; upgrade horizon-py")
        for prefix, some in (("", header.collections), (INTERNAL, header.internal)):
            for name, indexes in some.items():
                named = COLLECTION_NAME.fullmatch(name.replace("-", "_")) and (
                    name.startswith(prefix) if prefix else not name.startswith("hz_")
                )
                if not named or not all(i and all(i) and all(declared_fields(i)) for i in indexes):
                    raise fault(1, f"{quote(name)} is not a valid collection")
        if not all(isinstance(group.get("id"), str) for group in header.groups):
            raise fault(1, "a group has no name")
        return header


def _checked(doc: Doc) -> Doc:
    if "id" not in doc:
        raise ValueError("a document has no id")
    doc = clean(doc, _DEEPEST)
    check_id(doc["id"])
    return doc
