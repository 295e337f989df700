"""Finds rows by the values of constrained fields."""

from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from msgspec.structs import replace

from horizon_py.engine.state.catalog import Catalog
from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.tasks import together
from horizon_py.query.indexes import Index, Scan, no_index
from horizon_py.query.keys import compound_key, fields_key
from horizon_py.query.plans import is_id
from horizon_py.query.values import ID, Doc, Json, Path

_RANGES_AT_ONCE = 256
_FIRST_PAGE = 16


async def all_rows(
    documents: Documents, collection: str, scans: Sequence[Scan]
) -> AsyncGenerator[tuple[int, list[Doc]], None]:
    """Pages of many ranges, most of which are short, each with the number of its range."""
    for start in range(0, len(scans), _RANGES_AT_ONCE):
        some = [replace(s, limit=_FIRST_PAGE) for s in scans[start : start + _RANGES_AT_ONCE]]
        firsts = await together([documents.first_page(collection, scan) for scan in some])
        for number, first in enumerate(firsts, start):
            if first:
                yield number, first
            if len(first) == _FIRST_PAGE:
                rest = documents.scan(collection, replace(scans[number], after=first[-1]))
                async with aclosing(rest):
                    async for page in rest:
                        yield number, page


class Rows:
    """Reads by the indexes that constraints imply. Without one, the write fails."""

    def __init__(self, documents: Documents, catalog: Catalog) -> None:
        self._documents = documents
        self._catalog = catalog

    async def get(self, collection: str, id: Json) -> Doc | None:
        return await self._documents.get(collection, id) if is_id(id) else None

    async def having(
        self, collection: str, fields: Index, values: Sequence[Json], limit: int
    ) -> list[Doc]:
        if ID in fields:
            doc = await self.get(collection, values[fields.index(ID)])
            return [doc] if doc and fields_key(doc, fields) == compound_key(values) else []
        index = self._index(collection, fields)
        prefix = tuple(values[fields.index(path)] for path in index)
        return await self._documents.first_page(collection, Scan(index, prefix, limit=limit))

    async def referring(
        self, collection: str, path: Path, ids: Sequence[Json]
    ) -> AsyncGenerator[list[Doc], None]:
        if path == ID:
            yield [doc for doc in await self._documents.get_many(collection, ids) if doc]
            return
        index = self._index(collection, (path,))
        scans = [Scan(index, (id,)) for id in ids]
        async with aclosing(all_rows(self._documents, collection, scans)) as pages:
            async for _, page in pages:
                yield page

    def _index(self, collection: str, fields: Index) -> Index:
        indexes = self._catalog.indexes(collection)
        if fields in indexes:
            return fields
        # An index with further fields would not do: it leaves out the rows that lack them.
        for index in indexes:
            if set(index) == set(fields):
                return index
        raise no_index(collection, fields)
