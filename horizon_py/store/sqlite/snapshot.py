"""The embedded store at one moment: a read transaction on a connection of its own."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path

import apsw
import msgspec

from horizon_py.errors import HorizonError
from horizon_py.query.indexes import PRIMARY, Scan
from horizon_py.query.values import Doc
from horizon_py.store.base import Metadata
from horizon_py.store.sqlite import file
from horizon_py.store.sqlite.reader import Range, Reader, key_range

_CACHE_KIB = 1024
_PAGE_ROWS = 2048


class SqliteSnapshot:
    def __init__(self, reader: Reader, thread: ThreadPoolExecutor, metadata: Metadata) -> None:
        self._reader = reader
        self._thread = thread
        self.metadata = metadata

    async def documents(self, collection: str) -> AsyncGenerator[list[Doc], None]:
        last = None
        while True:
            keys = key_range(Scan(PRIMARY), last)
            read = Range(collection, PRIMARY, *keys, descending=False, limit=_PAGE_ROWS)
            _, (rows,) = await asyncio.wrap_future(self._thread.submit(self._reader.read, [read]))
            if isinstance(rows, HorizonError):
                raise rows
            if not (page := msgspec.json.Decoder().decode_lines(rows.lines)):
                return
            last = page[-1]
            yield page


@asynccontextmanager
async def snapshot_of(path: Path) -> AsyncIterator[SqliteSnapshot]:
    reader, thread = Reader(path, _CACHE_KIB), ThreadPoolExecutor(1, "sqlite-snapshot")
    try:
        try:
            await asyncio.wrap_future(thread.submit(reader.open))
            catalog = await asyncio.wrap_future(thread.submit(reader.freeze))
        except apsw.Error as error:
            raise file.failed() from error
        yield SqliteSnapshot(reader, thread, catalog.metadata)
    finally:
        closed = thread.submit(reader.close)
        thread.shutdown(wait=False)
        await asyncio.wrap_future(closed)
