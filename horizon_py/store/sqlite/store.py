"""The embedded store's side on the event loop. SQLite itself runs on three threads."""

import asyncio
import logging
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import lru_cache, partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple, TypedDict, TypeVar

import apsw
import msgspec

from horizon_py.errors import Code, HorizonError, SetupError, unavailable
from horizon_py.query.indexes import PRIMARY, Index, Scan
from horizon_py.query.keys import id_key
from horizon_py.query.rows import EncodedRows
from horizon_py.query.values import Doc, Json
from horizon_py.store.base import (
    ADMIN_USER,
    USERS,
    Change,
    Feed,
    Metadata,
    Snapshot,
    Store,
    StoredRules,
)
from horizon_py.store.sqlite.catalog import UNREAD, Catalog
from horizon_py.store.sqlite.commits import Commits
from horizon_py.store.sqlite.feeds import Feeds
from horizon_py.store.sqlite.lane import Lane
from horizon_py.store.sqlite.reader import (
    BETWEEN_RANGES,
    MAX_KEYS,
    Get,
    Range,
    Ranges,
    Read,
    Reader,
    Rows,
    key_range,
)
from horizon_py.store.sqlite.snapshot import snapshot_of
from horizon_py.store.sqlite.writer import Job, Writer
from horizon_py.store.transactions import Outcome, Status, Transaction, key_of_change

log = logging.getLogger(__name__)

T = TypeVar("T")
Page = TypeVar("Page", bound=Sequence[Doc])

_POLL_SECONDS = 0.1
_QUIET_SECONDS = 0.8
_STEP_PAUSE_SECONDS = 0.004  # Longer than a writer in another process sleeps between two tries.
_BYTES_A_TURN = 256 * 1024
_ROWS_OF_STARTS = 1024
_MAX_PAGE_ROWS = 2048
_LIGHT_PAGE_ROWS = 512
_LONG_SCAN_ROWS = 256
_CACHE_KIB = 32 * 1024
_LONG_SCAN_CACHE_KIB = 1024
_decode = msgspec.json.Decoder().decode_lines


class _Threads(NamedTuple):
    reader: Reader
    reads: Lane[Read, Rows]
    long_reader: Reader
    long_reads: Lane[Read, Rows]
    """The rest of each long scan, which would hold up other reads and empty their cache."""
    writer: Writer
    writes: Lane[Job, list[Outcome]]
    commits: Commits


class SqliteStore(Store):
    """Only one process at a time is the `owner`, and only its feeds notice other processes' writes.

    Any number of others may read, write and change the schema beside it.
    """

    def __init__(self, path: Path, *, owner: bool) -> None:
        super().__init__()
        self._path = path
        self._owner = owner
        self._opening = asyncio.Lock()
        self._threads: _Threads | None = None
        self._polling: asyncio.Task[None] | None = None
        self._catalog = UNREAD
        self._stirred = asyncio.Event()
        self._failure: str | None = None
        self._feeds = Feeds(owner=owner)

    @property
    def has_transactions(self) -> bool:
        return True

    @property
    def description(self) -> str:
        return f"the embedded store (SQLite) at {self._path}"

    async def open(self, *, create: bool) -> None:
        async with self._opening:
            if self._threads is not None:
                return
            reader = Reader(self._path, _CACHE_KIB)
            long_reader = Reader(self._path, _LONG_SCAN_CACHE_KIB)
            writer = Writer(self._path, owner=self._owner)
            writes = Lane("sqlite-writer", writer.commit, self._after_commits, self._after_failure)
            threads = _Threads(
                reader,
                Lane("sqlite-reader", reader.read, self._after_reads, self._after_failure),
                long_reader,
                Lane("sqlite-scanner", long_reader.read, self._after_reads, self._after_failure),
                writer,
                writes,
                Commits(self.history, writes),
            )
            try:
                await threads.writes.call(partial(writer.open, create))
                await threads.reads.call(reader.open)
                await threads.long_reads.call(long_reader.open)
                self._threads = threads
            except (apsw.Error, OSError) as error:
                raise SetupError(f"Cannot open the embedded store {self._path}: {error}") from error
            finally:
                if self._threads is None:
                    await _stop(threads)
            self._catalog = UNREAD
            self.history.lose_track()
            self._polling = asyncio.create_task(self._poll())

    async def close(self) -> None:
        async with self._opening:
            threads, self._threads = self._threads, None
            if threads is None or self._polling is None:
                return
            self._polling.cancel()
            self._stirred.set()
            try:
                await _stop(threads)
                await asyncio.wait([self._polling])
            finally:
                self._feeds.lose_all(unavailable())

    async def get(self, collection: str, ids: Sequence[Json]) -> list[Doc | None]:
        keys = list(map(id_key, ids))
        docs: list[Doc | None] = []
        for start in range(0, len(keys), MAX_KEYS):
            rows = await self._running().reads.submit(
                Get(collection, keys[start : start + MAX_KEYS])
            )
            if len(rows.lines) <= _BYTES_A_TURN:
                docs += _decode(rows.lines)
                continue
            async for lines in _in_turns(rows.lines):
                docs += _decode(lines)
        return docs

    def scan(self, collection: str, scan: Scan) -> AsyncGenerator[list[Doc], None]:
        return self._pages(collection, scan, _page_decoder(scan.needed_fields()))

    def skim(self, collection: str, scan: Scan) -> AsyncGenerator[Sequence[Doc], None]:
        return self._pages(collection, scan, EncodedRows.of, any_order=True)

    async def _pages(
        self, collection: str, scan: Scan, decode: Callable[[bytes], Page], any_order: bool = False
    ) -> AsyncGenerator[Page, None]:
        after, left, size = scan.after, scan.limit, min(max(scan.page, 1), _MAX_PAGE_ROWS)
        given = 0
        while left != 0:
            wanted = size if left is None else min(size, left)
            threads = self._running()
            lane = threads.reads if given < _LONG_SCAN_ROWS else threads.long_reads
            read = _range(collection, scan, after, wanted, any_order)
            rows = await lane.submit(read, heavy=wanted > _LIGHT_PAGE_ROWS)
            page = decode(rows.lines)
            count = len(page)
            if count == 0:
                return
            after, given = page[-1], given + count
            yield page
            if count < wanted and not rows.cut_short:
                return
            left = None if left is None else left - count
            size = count if rows.cut_short else min(size * 2, _MAX_PAGE_ROWS)

    async def count(self, collection: str, scans: Sequence[Scan]) -> list[int]:
        found = await self._read_all([_range(collection, s, s.after, None) for s in scans])
        counts = [int(rows.lines) for rows in found]
        return [min(count, scan.limit or count) for scan, count in zip(scans, counts, strict=True)]

    async def _starts(self, collection: str, scans: Sequence[Scan]) -> list[tuple[list[Doc], bool]]:
        reads: list[Ranges] = []
        for (index, descending, limit), alike in groupby(scans, _start_kind):
            ends = [key_range(scan, scan.after) for scan in alike]
            step = max(_ROWS_OF_STARTS // limit, 1)
            for at in range(0, len(ends), step):
                reads.append(Ranges(collection, index, ends[at : at + step], descending, limit))
        starts: list[tuple[list[Doc], bool]] = []
        for read, rows in zip(reads, await self._read_all(reads), strict=True):
            parts = [b""] * len(read.ends) if rows.cut_short else rows.lines.split(BETWEEN_RANGES)
            for lines in parts:
                page = _page_decoder(scans[len(starts)].needed_fields())(lines) if lines else []
                starts.append((page, len(page) < read.limit and not rows.cut_short))
            if len(rows.lines) > _BYTES_A_TURN:
                await asyncio.sleep(0)
        return starts

    async def transact(self, transactions: Sequence[Transaction]) -> list[Outcome]:
        return await self._running().commits.submit(transactions)

    async def commit(self, collection: str, changes: Sequence[Change]) -> list[bool]:
        transactions = [Transaction(self.history.now) for _ in changes]
        for transaction, change in zip(transactions, changes, strict=True):
            transaction.put((collection, key_of_change(change)), change)
        outcomes = await self.transact(transactions)
        for outcome in outcomes:
            if isinstance(outcome, HorizonError):
                raise outcome
        return [outcome is Status.COMMITTED for outcome in outcomes]

    async def start_transactions(self) -> None:
        await self._alter(Writer.start_log)

    @asynccontextmanager
    async def snapshot(self) -> AsyncIterator[Snapshot]:
        self._running()
        async with snapshot_of(self._path) as snapshot:
            yield snapshot

    async def follow(
        self,
        collection: str,
        on_changes: Callable[[list[Change]], None],
        on_lost: Callable[[HorizonError], None],
    ) -> Feed:
        await self._refresh()
        return self._feeds.add(self._catalog, collection, on_changes, on_lost)

    async def metadata(self) -> Metadata:
        await self._refresh()
        return self._catalog.metadata

    async def metadata_may_have_changed(self) -> None:
        self._running()
        with suppress(TimeoutError):
            async with asyncio.timeout(_QUIET_SECONDS):
                await self._stirred.wait()
        self._stirred.clear()
        await self._refresh()

    async def put_rules(self, rules: StoredRules) -> None:
        await self._alter(lambda writer: writer.put_rules(rules))

    async def restore_admin(self) -> None:
        await self._alter(Writer.restore_admin)
        await self.commit(USERS, [Change(None, ADMIN_USER)])

    async def compact(self) -> None:
        """Shrink the file to what it holds. Writers in other processes wait meanwhile."""
        await self._sweep()
        await self._alter(Writer.compact)

    async def create_collection(self, name: str) -> None:
        await self._alter(lambda writer: writer.create_collection(name))

    async def rename_collection(self, old: str, new: str) -> None:
        await self._alter(lambda writer: writer.rename_collection(old, new))

    async def drop_collection(self, name: str) -> None:
        await self._alter(lambda writer: writer.drop_collection(name))
        await self._sweep()

    async def create_index(
        self, collection: str, index: Index, progress: Callable[[float], None] | None = None
    ) -> None:
        if index != PRIMARY:
            job = await self._alter(lambda writer: writer.begin_index(collection, index))
            while job is not None:
                if progress is not None:
                    progress(min(job.done / max(job.total, 1), 1))
                if job.done:
                    await asyncio.sleep(_STEP_PAUSE_SECONDS)
                job = await self._alter(partial(Writer.backfill, job=job))
        if progress is not None:
            progress(1)

    async def drop_index(self, collection: str, index: Index) -> None:
        await self._alter(lambda writer: writer.drop_index(collection, index))
        await self._sweep()

    def _running(self) -> _Threads:
        if self._threads is None:
            raise unavailable()
        return self._threads

    async def _read_all(self, reads: Sequence[Read]) -> list[Rows]:
        return await self._running().reads.submit_all(reads)

    async def _refresh(self) -> None:
        await self._running().reads.submit(None)
        self._running()

    async def _alter(self, step: Callable[[Writer], T]) -> T:
        threads = self._running()
        result = await threads.writes.call(partial(step, threads.writer))
        await self._refresh()
        return result

    async def _sweep(self) -> None:
        while await self._alter(Writer.sweep):
            await asyncio.sleep(_STEP_PAUSE_SECONDS)

    async def _poll(self) -> None:
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            try:
                await self._refresh()
            except HorizonError as error:
                self._feeds.lose_all(error)
                self._stirred.set()
            except SetupError:
                self._feeds.lose_all(unavailable())
                self._stirred.set()

    def _notice(self, catalog: Catalog) -> None:
        # The threads report in no fixed order, so an older catalog may come second.
        if catalog.revision > self._catalog.revision:
            before, self._catalog = self._catalog, catalog
            self._feeds.check(catalog)
            if before is not UNREAD and before.metadata != catalog.metadata:
                self._stirred.set()

    def _after_reads(self, catalog: Catalog, _reads: object, _rows: object) -> None:
        self._notice(catalog)

    def _after_commits(
        self, catalog: Catalog, jobs: list[Job], results: Sequence[list[Outcome] | HorizonError]
    ) -> None:
        self._failure = None
        self._notice(catalog)
        landed: dict[str, list[Change]] = {}
        for job, outcomes in zip(jobs, results, strict=True):
            if not isinstance(outcomes, HorizonError):
                for writes, outcome in zip(job.transactions, outcomes, strict=True):
                    for write in writes if outcome is Status.COMMITTED else ():
                        landed.setdefault(write.collection, []).append(write.change)
        for name, changes in landed.items():
            self._feeds.publish(catalog, name, changes)

    def _after_failure(self, error: Exception) -> None:
        # Callers get only the public message. A lasting fault is logged once, not for each batch.
        cause = str(error.__cause__ or error)
        if cause != self._failure:
            self._failure = cause
            log.error("The embedded store %s failed: %s", self._path, cause)
        if isinstance(error, HorizonError) and error.code is Code.OUTCOME_UNKNOWN:
            self._feeds.lose_all(unavailable())


async def _in_turns(lines: bytes) -> AsyncIterator[memoryview]:
    """Whole lines, a part in each turn of the event loop, since decoding all would hold it up."""
    start = 0
    while start < len(lines):
        end = lines.find(b"\n", start + _BYTES_A_TURN) + 1 or len(lines)
        yield memoryview(lines)[start:end]
        start = end
        await asyncio.sleep(0)


def _start_kind(scan: Scan) -> tuple[Index, bool, int]:
    return scan.index, scan.descending, min(scan.limit or scan.page, _MAX_PAGE_ROWS)


def _range(
    collection: str, scan: Scan, after: Doc | None, limit: int | None, any_order: bool = False
) -> Range:
    return Range(collection, scan.index, *key_range(scan, after), scan.descending, limit, any_order)


@lru_cache(maxsize=256)
def _page_decoder(fields: frozenset[str] | None) -> Callable[[bytes], list[Doc]]:
    """Given `fields`, it skips all others without making objects of them."""
    if fields is None:
        return _decode
    row = TypedDict("row", dict.fromkeys(fields, Any), total=False)  # type: ignore[misc]
    return msgspec.json.Decoder(row).decode_lines  # type: ignore[return-value]


async def _stop(threads: _Threads) -> None:
    async with AsyncExitStack() as stack:
        stack.push_async_callback(threads.writes.close, threads.writer.close)
        stack.push_async_callback(threads.commits.finish)
        stack.push_async_callback(threads.long_reads.close, threads.long_reader.close)
        stack.push_async_callback(threads.reads.close, threads.reader.close)
