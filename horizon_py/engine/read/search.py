"""The rows of one read that pass its filter, in order. Most validators come later."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from typing import TypeAlias

from horizon_py.engine.read.links.reach import Reach
from horizon_py.engine.read.links.related import Related
from horizon_py.engine.read.rows.scans import PAGE, Pages
from horizon_py.engine.read.rows.sorting import Sorter
from horizon_py.engine.read.rows.sources import Source
from horizon_py.engine.read.verdicts import Found, screen
from horizon_py.engine.state.pace import paced_map
from horizon_py.errors import Code, HorizonError
from horizon_py.query.aggregates import Tally
from horizon_py.query.plans import Plan, Slice
from horizon_py.query.requests import Aggregate
from horizon_py.query.selection import Selection
from horizon_py.query.values import ID, Doc
from horizon_py.rules.judge.access import ReadAccess, Refusal, RowAccess
from horizon_py.rules.model.binding import loosen
from horizon_py.rules.model.conditions import NOTHING_READ, holds
from horizon_py.sandbox.pool import Sandbox

Weigh: TypeAlias = Callable[[list[Doc]], Awaitable[list[RowAccess | None]]]

_SMALLEST_FILTERED_PAGE = 32
_LONGEST_LIST = 2000
_MOST_ANSWERS = 10_000


class Search:
    """One selection under one access."""

    __slots__ = (
        "_reach",
        "_sandbox",
        "_source",
        "access",
        "examined",
        "related",
        "selection",
        "weigh",
    )

    def __init__(
        self,
        source: Source,
        selection: Selection,
        access: ReadAccess,
        related: Related | None,
        sandbox: Sandbox | None,
    ) -> None:
        self._source = source
        self._sandbox = sandbox
        self._reach: Reach | None = None
        self.selection = selection
        self.access = access
        self.related = related
        """None if the access is steady."""
        self.examined: Examined | None = None
        """A count that it shares with the other searches of one read."""
        self.weigh: Weigh | None = None
        """Takes the place of `related.evaluate`, for one who keeps track of the evidence."""

    async def prepare(self, *, lasting: bool = False) -> Reach:
        """Read the related documents that can narrow the scan."""
        access, related = self.access, self.related
        if related is not None and not self.selection.names_ids:
            # A long list is not worth reading for a query that stops early, or narrows itself.
            stops = access.limit is not None or all(self.selection.clauses)
            await related.list_links(access.conditions(), _LONGEST_LIST if stops else None)
        listed = {} if related is None else related.listed
        self._reach = Reach(access.condition, listed, lasting=lasting)
        return self._reach

    async def admit(self, docs: list[Doc]) -> list[RowAccess | None]:
        """The access to each document, or None where it is left out."""
        access = self.access
        verdicts: list[RowAccess | None]
        if access.unfiltered is not None:
            verdicts = [access.unfiltered] * len(docs)
        elif self.related is None:
            verdicts = await paced_map(lambda doc: access.for_row(doc, NOTHING_READ), docs)
        elif self.weigh is not None:
            verdicts = await self.weigh(docs)
        else:
            if len(self.related) > _MOST_ANSWERS and not self.related.listed:
                self.related.forget()
            verdicts = await self.related.evaluate(access.for_row, docs)
        if access.screening is None:
            return verdicts
        if self._sandbox is None:
            raise Refusal("its validators cannot be run here")
        return await screen(self._sandbox, access.screening, docs, verdicts)

    async def filter(self, docs: list[Doc]) -> Found:
        pairs = zip(docs, await self.admit(docs), strict=True)
        return [(doc, access) for doc, access in pairs if access is not None]

    async def aggregate(self, aggregate: Aggregate, first_page: int = PAGE) -> Doc:
        """Its one row. The store counts, where an index range is the whole filter."""
        if plan := self.counting_plan(aggregate):
            return {"id": "count", "value": await self._source.count(self.selection, plan)}
        tally = Tally(aggregate)
        pages = self.pages(None, first_page=first_page, fields=self.fields_for(aggregate))
        async with aclosing(pages):
            async for found in pages:
                for doc, _ in found:
                    tally.add(doc)
        return tally.row()

    def counting_plan(self, aggregate: Aggregate) -> Plan | None:
        """The ranges for the store to count, if that gives the aggregate."""
        if aggregate.function != "count" or not self.access.steady or self.access.screening:
            return None
        return self._source.exact_plan(self.selection, self.access)

    def fields_for(self, aggregate: Aggregate) -> tuple[str, ...] | None:
        """The top-level fields that it takes to aggregate a row. None if validators see it."""
        if self.access.screening:
            return None
        paths = [aggregate.field or ID, ID, *self.selection.order]
        paths += [path for clause in self.selection.clauses for path in clause]
        return tuple({path[0] for path in paths} | self.access.tested_fields)

    async def pages(
        self,
        limit: int | None,
        after: Doc | None = None,
        within: list[Slice] | None = None,
        *,
        first_page: int = PAGE,
        fields: tuple[str, ...] | None = None,
    ) -> AsyncGenerator[Found, None]:
        """The first `limit` rows in order, or the first that come `after` a row.

        Rows that are not `within` some slices may be left out, and so may all but some `fields`.
        """
        if limit == 0:
            return
        selection = self.selection if after is None else self.selection.starting_after(after)
        examined = self.examined or Examined(self._source)
        sorts = selection.sorting or self._source.plan_to_sort(selection, self.access.wanted)
        if sorts:
            candidates = self._sorted(selection, within, limit, examined)
        else:
            candidates = self._candidates(selection, within, limit, first_page, fields)
        async with aclosing(candidates) as pages:
            async for docs in pages:
                found = await self.filter(docs)
                dropped = len(docs) - len(found)
                if limit is not None:
                    found = found[:limit]
                    limit -= len(found)
                if found:
                    examined.found(len(found))
                    yield found
                if limit == 0:
                    return
                if dropped:
                    await examined.add(self, 0 if sorts else dropped)

    def slices(self) -> list[Slice]:
        if self.access.steady:
            return self.access.steady_slices
        return (self._reach or Reach(self.access.condition, {}, lasting=False)).slices()

    def _candidates(
        self,
        selection: Selection,
        within: list[Slice] | None,
        limit: int | None,
        page: int,
        fields: tuple[str, ...] | None = None,
    ) -> Pages:
        source = self._source
        if self.access.condition is True:
            enough = None if self.access.screening else limit
            return source.all_rows(selection, min(limit or page, page), enough, fields)
        page = max(min(limit or page, page), _SMALLEST_FILTERED_PAGE)
        narrow = None if within is None else source.narrow(selection, within)
        narrow = narrow or source.narrow(selection, self.slices())
        return source.rows(selection, self.access.wanted, narrow, page)

    async def _sorted(
        self,
        selection: Selection,
        within: list[Slice] | None,
        limit: int | None,
        examined: "Examined",
    ) -> Pages:
        source, might = self._source, loosen(self.access.condition)
        page = max(min(limit or PAGE, PAGE), _SMALLEST_FILTERED_PAGE)
        if (indexed := selection.start_by_index()) and source.serves(indexed, self.access.wanted):
            async with aclosing(self._candidates(indexed, within, None, page)) as pages:
                async for docs in pages:
                    yield docs
                    await examined.add(self, len(docs))
        else:
            indexed = None

        def passes(doc: Doc) -> bool:
            return holds(might, doc) and not (indexed and indexed.position(doc))

        enough = limit if self.access.steady and not self.access.screening else None
        sorter, unsorted = Sorter(selection, passes, enough), selection.unsorted()
        narrow = None if within is None else source.narrow(unsorted, within)
        narrow = narrow or source.narrow(unsorted, self.slices())
        async with aclosing(source.any_order(unsorted, self.access.wanted, narrow)) as found:
            async for rows in found:
                await examined.add(self, len(rows))
                await sorter.add(rows)
        ordered = sorter.rows()
        for start in range(0, len(ordered), page):
            yield ordered[start : start + page]


class Examined:
    """Counts the rows that a read goes through in vain, or sorts, and lets others run between."""

    __slots__ = ("_source", "_wanted", "count", "needed")

    def __init__(self, source: Source, wanted: int | None = None) -> None:
        self._source = source
        self._wanted = wanted
        self.count = 0
        self.needed = 0
        """The count until `wanted` rows were found. A watch reads on, for spare ones."""

    def found(self, rows: int) -> None:
        if self._wanted is not None:
            self._wanted -= rows

    async def add(self, search: Search, count: int) -> None:
        self.note(search, count)
        if self.count > PAGE:
            await asyncio.sleep(0)

    def note(self, search: Search, count: int) -> None:
        """Raises `HorizonError` past the limit, with advice for that search."""
        self.count += count
        if self._wanted is None or self._wanted > 0:
            self.needed += count
        if count and self.count > (most := self._source.most_examined):
            advice = self._source.advice(search.selection, search.slices())
            message = f"A read may examine {most} rows that its index does not narrow. {advice}"
            raise HorizonError(Code.TOO_MANY_ROWS, message)
