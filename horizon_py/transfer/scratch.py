"""A temporary database on a thread of its own, where a file's rows wait while they are checked."""

import asyncio
import sqlite3
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from itertools import islice
from typing import Any, TypeVar

from horizon_py.errors import SetupError

T = TypeVar("T")

_PAGE_ROWS = 1000
_PAGE_BYTES = 4 * 1024 * 1024

# `n` counts rows from 1, since a line may hold many. `action` is what must be done to the store.
# `leftovers` are the stored rows that a backup lacks.
_TABLES = """
PRAGMA journal_mode = OFF; PRAGMA temp_store = FILE; PRAGMA cache_size = -16384;
CREATE TABLE rows (n INTEGER PRIMARY KEY, line, collection, key, id, action, wave);
CREATE TABLE bodies (n INTEGER PRIMARY KEY, body);
CREATE TABLE uniques (n, collection, number, key, parts);
CREATE TABLE links (n, number, target, key, id);
CREATE TABLE leftovers (collection, id);
BEGIN;
"""


class Scratch:
    """`db` is only for code that `call` or `steps` runs, so the event loop is never held up."""

    db: sqlite3.Connection

    def __init__(self) -> None:
        self.thread = ThreadPoolExecutor(1, thread_name_prefix="import")

    async def call(self, function: Callable[[], T]) -> T:
        try:
            return await asyncio.wrap_future(self.thread.submit(function))
        except sqlite3.OperationalError as error:
            raise SetupError(
                f"Cannot keep the file's rows in the temporary folder: {error}. "
                "Make room there, or name another with TMPDIR."
            ) from error

    async def steps(self, steps: Iterator[T]) -> AsyncIterator[T]:
        while found := await self.call(lambda: list(islice(steps, 1))):
            yield found[0]

    def pages(self, select: str, *parameters: object) -> AsyncIterator[list[Any]]:
        return self.steps(self._pages(select, parameters))

    def open(self) -> None:
        # With no name, the file is unlinked from the start, so not even a kill leaves it behind.
        self.db = sqlite3.connect("", isolation_level=None, check_same_thread=False)
        self.db.executescript(_TABLES)

    def _pages(self, select: str, parameters: tuple[object, ...]) -> Iterator[list[Any]]:
        page, size = [], 0
        for row in self.db.execute(select, parameters):
            page.append(row)
            size += len(row[-1]) if type(row[-1]) is bytes else 0
            if len(page) == _PAGE_ROWS or size > _PAGE_BYTES:
                yield page
                page, size = [], 0
        if page:
            yield page


@asynccontextmanager
async def new_scratch() -> AsyncIterator[Scratch]:
    scratch = Scratch()
    try:
        await scratch.call(scratch.open)
        try:
            yield scratch
        finally:
            # Waits for a step that was cancelled, and that may still be reading the caller's file.
            await asyncio.shield(scratch.call(scratch.db.close))
    finally:
        scratch.thread.shutdown(wait=False)
