"""Runs plans: streams of pages from the store, merged into a selection's order."""

import heapq
import itertools
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, asynccontextmanager
from typing import TypeAlias, TypeVar

from msgspec.structs import replace

from horizon_py.engine.state.documents import Documents
from horizon_py.engine.state.tasks import together
from horizon_py.query.indexes import Scan
from horizon_py.query.plans import Plan
from horizon_py.query.rows import joined
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc

Pages: TypeAlias = AsyncGenerator[list[Doc], None]
Skimmed: TypeAlias = AsyncGenerator[Sequence[Doc], None]
_Page = TypeVar("_Page")

PAGE = 512
_SKIMMED_PAGE = 2048
_MOST_SKIMMED_SCANS = 16
_SMALLEST_PAGE = 8
_ROWS_AT_ONCE = 4096
_RACE_PAGE = 128
_LARGEST_BATCHED_PAGE = 128
_SCANS_AT_ONCE = 512
_MOST_SORTED = 10_000


def own_rows(
    documents: Documents,
    selection: Selection,
    plan: Plan,
    page: int,
    limit: int | None,
    fields: tuple[str, ...] | None,
) -> Pages:
    """The selection's rows, in order, by its own plan. It may stop at the `limit`."""
    if len(plan.scans) == 1 and not plan.ids:
        scan = replace(plan.scans[0], page=min(page, PAGE), limit=limit, fields=fields)
        return _stream(documents, selection.collection, scan)
    return merged(documents, selection, plan, page)


def _stream(documents: Documents, collection: str, scan: Scan) -> Pages:
    if scan.page > _LARGEST_BATCHED_PAGE:
        return documents.scan(collection, scan)
    return _from_batch(documents, collection, scan)


async def _from_batch(documents: Documents, collection: str, scan: Scan) -> Pages:
    """A short first page goes to the store together with those of other reads."""
    if first := await documents.first_page(collection, replace(scan, limit=scan.page)):
        yield first
    if len(first) == scan.page != scan.limit:
        left = scan.limit and scan.limit - scan.page
        rest = replace(scan, after=first[-1], limit=left, page=2 * scan.page)
        async with aclosing(documents.scan(collection, rest)) as pages:
            async for docs in pages:
                yield docs


async def merged(documents: Documents, selection: Selection, plan: Plan, page: int) -> Pages:
    """The selection's rows that an ordered plan reaches, in order and without repeats."""
    page = min(page, PAGE)
    async with _opened(_streams(documents, selection.collection, plan, page)) as streams:
        heap: list[tuple[bytes, int, int, Doc]] = []
        arrival = itertools.count()
        left = [0] * len(streams)

        async def load(number: int, docs: list[Doc] | None) -> None:
            while docs is not None:
                for doc in docs:
                    if (position := selection.place(doc)) is not None:
                        heapq.heappush(heap, (position, next(arrival), number, doc))
                        left[number] += 1
                docs = None if left[number] else await anext(streams[number][0], None)

        for number, opened in enumerate(streams):
            await load(number, opened[1])
        ready: list[Doc] = []
        last = None
        while heap:
            position, _, number, doc = heapq.heappop(heap)
            if position != last:
                last = position
                ready.append(doc)
                if len(ready) >= page:
                    yield ready
                    ready = []
            left[number] -= 1
            if not left[number]:
                await load(number, await anext(streams[number][0], None))
        if ready:
            yield ready


async def unordered(documents: Documents, collection: str, plan: Plan, page: int) -> Pages:
    """All that a plan reaches, in any order and perhaps more than once."""
    ids, scans = plan.ids, plan.scans
    for start in range(0, max(len(ids), len(scans)), _SCANS_AT_ONCE):
        some = Plan(ids[start : start + _SCANS_AT_ONCE], scans[start : start + _SCANS_AT_ONCE])
        async with _opened(_streams(documents, collection, some, page)) as streams:
            if first := [doc for _, docs in streams for doc in docs or ()]:
                yield first
            for stream, _ in streams:
                async for docs in stream:
                    yield docs


def skimmed(documents: Documents, collection: str, plan: Plan) -> Skimmed:
    """As `unordered`, for a reader who looks at few rows of each long range."""
    if plan.ids or len(plan.scans) > _MOST_SKIMMED_SCANS:
        return unordered(documents, collection, plan, PAGE)
    page = min(_SKIMMED_PAGE, _ROWS_AT_ONCE // max(len(plan.scans), 1))
    return _chained([documents.skim(collection, replace(scan, page=page)) for scan in plan.scans])


async def _chained(streams: list[Skimmed]) -> Skimmed:
    async with _opened(streams) as opened:
        if first := joined([page for _, page in opened if page]):
            yield first
        for stream, _ in opened:
            async for rows in stream:
                yield rows


async def raced(documents: Documents, selection: Selection, own: Pages, narrow: Plan) -> Pages:
    """The selection's rows within the `narrow` plan, and perhaps others, in order.

    Either the selection's own index or the filter's may be far more selective, and there are no
    statistics to tell. Reading both in step costs about twice the better one.
    """
    collected: dict[bytes, Doc] = {}
    sent_up_to = b""
    lead = 0
    other = unordered(documents, selection.collection, narrow, _RACE_PAGE)
    async with aclosing(own), aclosing(other):
        while len(collected) <= _MOST_SORTED:
            if lead < _RACE_PAGE:
                if (docs := await anext(other, None)) is None:
                    rest = [collected[p] for p in sorted(collected) if p > sent_up_to]
                    for start in range(0, len(rest), PAGE):
                        yield rest[start : start + PAGE]
                    return
                lead += len(docs)
                collected.update((p, doc) for doc in docs if (p := selection.place(doc)))
            else:
                if (docs := await anext(own, None)) is None:
                    return
                lead -= len(docs)
                sent_up_to = selection.position(docs[-1]) or sent_up_to
                yield docs
        collected.clear()
        await other.aclose()
        async for docs in own:
            yield docs


async def _by_id(documents: Documents, collection: str, plan: Plan) -> Pages:
    yield [doc for doc in await documents.get_many(collection, plan.ids) if doc]


def _streams(documents: Documents, collection: str, plan: Plan, page: int) -> list[Pages]:
    page = min(page, max(_SMALLEST_PAGE, _ROWS_AT_ONCE // max(len(plan.scans), 1)))
    streams = [_stream(documents, collection, replace(scan, page=page)) for scan in plan.scans]
    return [*streams, _by_id(documents, collection, plan)] if plan.ids else streams


@asynccontextmanager
async def _opened(
    streams: list[AsyncGenerator[_Page, None]],
) -> AsyncIterator[list[tuple[AsyncGenerator[_Page, None], _Page | None]]]:
    """Each stream with its first page. The first pages are read together."""
    try:
        firsts = await together([_first(stream) for stream in streams])
        yield list(zip(streams, firsts, strict=True))
    finally:
        for stream in streams:
            await stream.aclose()


async def _first(stream: AsyncGenerator[_Page, None]) -> _Page | None:
    return await anext(stream, None)
