"""Finds rows by the indexes that constraints imply. Without such an index, the write fails."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial

from msgspec.structs import replace

from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.tasks import together
from horizon_py.query.indexes import Index, Scan, no_index
from horizon_py.query.keys import id_key, index_keys
from horizon_py.query.values import ID, Doc, Json, Path
from horizon_py.store.transactions import Change, Check, Transaction

_RANGES_AT_ONCE = 256
_FIRST_PAGE = 16


def index_on(catalog: Catalog, collection: str, fields: Index) -> Index:
    """The index on exactly these fields, in any order. One with more would leave rows out."""
    indexes = catalog.indexes(collection)
    if fields in indexes:
        return fields
    for index in indexes:
        if set(index) == set(fields):
            return index
    raise no_index(collection, fields)


def comes_or_goes(fields: Index, key: bytes, change: Change) -> bool:
    """Whether the change gives its document this key in an index on the fields, or takes it."""
    was, now = (doc is not None and key in index_keys(doc, fields) for doc in change)
    return was != now


async def referring(
    documents: Documents,
    catalog: Catalog,
    transaction: Transaction,
    collection: str,
    path: Path,
    ids: Sequence[Json],
) -> AsyncGenerator[list[Doc], None]:
    """Pages of the rows that hold one of these ids. That there are no others becomes a check."""
    index = (path,) if path == ID else index_on(catalog, collection, (path,))
    for start in range(0, len(ids), _RANGES_AT_ONCE):
        some = ids[start : start + _RANGES_AT_ONCE]
        for key in map(id_key, some):
            transaction.checks.append(
                Check(collection, index, key, partial(comes_or_goes, index, key))
            )
        if path == ID:
            if docs := [doc for doc in await documents.get_many(collection, some) if doc]:
                yield docs
            continue
        # Most ranges are short, so their first pages go to the store together.
        scans = [Scan(index, (id,), limit=_FIRST_PAGE) for id in some]
        firsts = await together([documents.first_page(collection, scan) for scan in scans])
        if docs := [doc for first in firsts for doc in first]:
            yield docs
        for scan, first in zip(scans, firsts, strict=True):
            if len(first) == _FIRST_PAGE:
                rest = documents.scan(collection, replace(scan, after=first[-1], limit=None))
                async with aclosing(rest):
                    async for page in rest:
                        yield page
