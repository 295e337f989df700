"""The rows of one read that pass its filter, in order. Most validators come later."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from dataclasses import replace
from itertools import compress
from typing import TypeAlias

from horizon_py.engine.read.door import Found, screen
from horizon_py.engine.read.links.reach import Reach
from horizon_py.engine.read.links.related import Related
from horizon_py.engine.read.rows.scans import PAGE, Pages
from horizon_py.engine.read.rows.sorting import Sorter
from horizon_py.engine.read.rows.sources import Source
from horizon_py.engine.state.budget import Budget
from horizon_py.query.aggregates import Tally
from horizon_py.query.plans import Plan, Slice
from horizon_py.query.requests import Aggregate
from horizon_py.query.selection import Selection
from horizon_py.query.values import ID, Doc
from horizon_py.rules.judge.access import ReadAccess, RowAccess
from horizon_py.rules.model.binding import loosen
from horizon_py.rules.model.conditions import NOTHING_READ, Facts, all_of, holds_quickly
from horizon_py.rules.model.metering import Deferred, meter
from horizon_py.rules.model.narrowing import slices
from horizon_py.sandbox.pool import Sandbox

RowJudge: TypeAlias = Callable[[Doc, Facts], RowAccess | None]
Weigh: TypeAlias = Callable[[RowJudge, list[Doc]], Awaitable[list[RowAccess | None]]]

_SMALLEST_FILTERED_PAGE = 32
_LONGEST_LIST = 2000
_MOST_ANSWERS = 10_000
_FEW_WAYS = 4
_MOST_PAIRS = 2000
_LINKS_TO_COME = 20


def _multiplies(reach: Reach) -> bool:
    """Whether a filter's many values, each paired with each link, make too many slices."""
    return any(
        ways > _FEW_WAYS
        and ways * (len(list(reach.drivers[exists].values())) + _LINKS_TO_COME) > _MOST_PAIRS
        for exists, ways in reach.driven_ways().items()
    )


class Search:
    """One selection under one access."""

    __slots__ = (
        "_reach",
        "_sandbox",
        "_source",
        "access",
        "budget",
        "examined",
        "related",
        "selection",
        "tallied",
        "weigh",
    )

    def __init__(
        self,
        source: Source,
        selection: Selection,
        access: ReadAccess,
        related: Related | None,
        sandbox: Sandbox,
        budget: Budget,
    ) -> None:
        self._source = source
        self._sandbox = sandbox
        self._reach: Reach | None = None
        self.selection = selection
        self.access = access
        self.related = related
        """None if the access is steady."""
        self.budget = budget
        self.examined = 0
        """What the latest `pages` examined until it had the access's limit. A watch reads on."""
        self.tallied = 0
        """The rows that the latest `aggregate` went through."""
        self.weigh: Weigh | None = None
        """Takes the place of `related.evaluate`, for one who keeps track of the evidence."""

    def close(self) -> None:
        """Frees its related documents at once, so that the garbage collector need not."""
        self.weigh = None
        if self.related is not None:
            self.related.close()

    async def prepare(self, *, lasting: bool = False) -> Reach:
        """Read the related documents that can narrow the scan."""
        access, related = self.access, self.related
        if related is not None and not self.selection.names_ids:
            # A long list is not worth reading for a query that stops early, or narrows itself.
            stops = access.limit is not None or all(self.selection.clauses)
            await related.list_links(access.conditions(), _LONGEST_LIST if stops else None)
        listed = {} if related is None else related.listed
        reach = Reach(access.condition, listed, lasting=lasting)
        if access.wanted is not True and _multiplies(reach):
            # Go by the filter's values or by the links, but not by each pair of them.
            if self._source.narrow(self.selection, slices(access.wanted)):
                reach = Reach(access.condition, {}, lasting=lasting)
            else:
                reach = Reach(replace(access, wanted=True).condition, listed, lasting=lasting)
                reach.might = all_of([loosen(access.wanted), reach.might])
        self._reach = reach
        return reach

    async def admit(self, docs: list[Doc]) -> list[RowAccess | None]:
        """The access to each document, or None where it is left out.

        A filter's long tests run only on rows that the user may see. If those on other rows drew
        on the budget, its refusal would tell what they hold. So a row with a long test is first
        judged by the rules alone, validators included.
        """
        access = self.access
        if access.unfiltered is not None:
            alike: list[RowAccess | None] = [access.unfiltered] * len(docs)
            return await self._screened(docs, alike) if access.screening else alike
        if access.wanted is True:
            return await self._screened(docs, await self._verdicts(access.for_row, docs))
        untested: set[int] = set()
        visible: set[int] = set()

        def judge(doc: Doc, facts: Facts = NOTHING_READ) -> RowAccess | None:
            try:
                return access.for_row(doc, facts)
            except Deferred:
                meter.get().refill()
                if (by_rules := replace(access, wanted=True).for_row(doc, facts)) is None:
                    return None
                if access.screening is None or id(doc) in visible:
                    raise
                untested.add(id(doc))
                return by_rules

        while True:
            judging = self.budget.map(judge, docs) if access.steady else self._verdicts(judge, docs)
            verdicts = await self._screened(docs, await judging)
            passed = untested.intersection(map(id, compress(docs, verdicts))) if untested else None
            if not passed:
                return verdicts
            visible |= passed
            untested.clear()

    def _verdicts(self, judge: RowJudge, docs: list[Doc]) -> Awaitable[list[RowAccess | None]]:
        if self.related is None:
            return self.budget.map(lambda doc: judge(doc, NOTHING_READ), docs)
        if self.weigh is not None:
            return self.weigh(judge, docs)
        if len(self.related) > _MOST_ANSWERS and not self.related.listed:
            self.related.forget()
        return self.related.evaluate(judge, docs)

    async def _screened(
        self, docs: list[Doc], verdicts: list[RowAccess | None]
    ) -> list[RowAccess | None]:
        if (screening := self.access.screening) is None:
            return verdicts
        return await screen(self._sandbox, screening, docs, verdicts)

    async def filter(self, docs: list[Doc]) -> Found:
        pairs = zip(docs, await self.admit(docs), strict=True)
        return [(doc, access) for doc, access in pairs if access is not None]

    async def aggregate(self, aggregate: Aggregate, first_page: int = PAGE) -> Doc:
        """Its one row. The store counts, where an index range is the whole filter."""
        if plan := self.counting_plan(aggregate):
            return {"id": "count", "value": await self._source.count(self.selection, plan)}
        tally, self.tallied = Tally(aggregate), 0
        pages = self.pages(None, first_page=first_page, fields=self.fields_for(aggregate))
        async with aclosing(pages):
            async for found in pages:
                self.tallied += len(found)
                await self.add_up(tally, found)
        return tally.row()

    async def add_up(self, tally: Tally, found: Found) -> None:
        if tally.ranks:  # The key of a long array takes long to make.
            await self.budget.map(tally.add, (doc for doc, _ in found))
        else:
            for doc, _ in found:
                tally.add(doc)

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
        pace = self.budget.pace
        if pace.shared:
            await pace.pause()
        self.examined, lacking = 0, self.access.limit
        sorts = selection.sorting or self._source.plan_to_sort(selection, self.access.wanted)
        if sorts:
            candidates = self._sorted(selection, within, limit)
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
                    lacking = lacking and max(lacking - len(found), 0)
                    yield found
                if limit == 0:
                    return
                if dropped and not sorts:
                    self._examine(dropped, needed=lacking != 0)
                if pace.is_up():
                    await pace.pause()

    def advice(self) -> str:
        """What to do if it examines too much."""
        return self._source.advice(self.selection, self.slices())

    def _examine(self, rows: int, *, needed: bool = True) -> None:
        self.examined += rows * needed
        self.budget.examine(rows, self.advice)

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
    ) -> Pages:
        source, might = self._source, loosen(self.access.condition)
        page = max(min(limit or PAGE, PAGE), _SMALLEST_FILTERED_PAGE)
        if (indexed := selection.start_by_index()) and source.serves(indexed, self.access.wanted):
            async with aclosing(self._candidates(indexed, within, None, page)) as pages:
                async for docs in pages:
                    yield docs
                    self._examine(len(docs))
        else:
            indexed = None

        def passes(doc: Doc) -> bool | None:
            if indexed and indexed.position(doc):
                return False
            return might is True or holds_quickly(might, doc)

        enough = limit if self.access.steady and not self.access.screening else None
        sorter, unsorted = Sorter(selection, passes, enough, self.budget.pace), selection.unsorted()
        narrow = None if within is None else source.narrow(unsorted, within)
        narrow = narrow or source.narrow(unsorted, self.slices())
        async with aclosing(source.any_order(unsorted, self.access.wanted, narrow)) as found:
            async for rows in found:
                self._examine(len(rows))
                await sorter.add(rows)
        ordered = sorter.rows()
        for start in range(0, len(ordered), page):
            yield ordered[start : start + page]
