"""Reads the included queries of a page of rows: each distinct one once, and all together."""

import asyncio
from collections.abc import Hashable
from contextlib import aclosing, closing
from itertools import islice

from msgspec import Struct
from msgspec.structs import replace

from horizon_py.engine.read import includes
from horizon_py.engine.read.door import Door, Found
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.read.short_reads import read_short
from horizon_py.engine.state.budget import Budget
from horizon_py.engine.state.tasks import together
from horizon_py.protocol.frames import encode
from horizon_py.query.aggregates import Tally
from horizon_py.query.keys import token_of
from horizon_py.query.requests import Aggregate, Include, Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc, Json, Path
from horizon_py.rules.judge.access import ReadAccess, Refusal
from horizon_py.rules.judge.alike import singled_out

_QUERIES_AT_ONCE = 128
_FIRST_PAGE = 32
_INCLUDES_AT_ONCE = 4
_COUNTED_FOR_ONE_EXAMINED = 50
"""A store counts an index range about so much faster than the gateway goes through its rows."""


class _Query(Struct, gc=False):
    selection: Selection
    access: ReadAccess
    overlaps: bool


class _Cell(Struct, gc=False):
    """An included value. Many rows may share one, and each of them sends all of it."""

    value: Json
    rows: int
    size: int
    """About how many bytes it is as JSON."""


class Joiner:
    """Serves one fetch. Each query is authorised and cut as if the user had sent it."""

    def __init__(self, finder: Finder, door: Door, budget: Budget) -> None:
        self._finder = finder
        self._door = door
        self._budget = budget
        self._included = 0
        self._read = 0
        self._held_bytes = 0
        """Of the included rows of the page that is being joined."""
        self._reading = asyncio.Semaphore(_INCLUDES_AT_ONCE)
        self._overlaps = includes.Overlaps()

    async def join(self, read: Read, rows: list[Doc]) -> list[Doc]:
        """The rows of the `widened` read, with what the read includes."""
        self._held_bytes = 0
        joined = await self._join(read, rows)
        self._included += sum(row.rows for row in joined)
        self._budget.check_included(self._included)
        self._budget.check_row_size(max((row.size for row in joined), default=0))
        return [row.value for row in joined]

    async def _join(self, read: Read, rows: list[Doc]) -> list[_Cell]:
        """Each row, with how much it has gained."""
        named = read.include or {}
        columns = await together([self._column(each, rows) for each in named.values()])
        if read.pluck:
            rows = await self._budget.map(includes.plucked(read).show, rows)
        joined = [_Cell(dict(row), 0, 0) for row in rows]
        for name, column in zip(named, columns, strict=True):
            for row, cell in zip(joined, column, strict=True):
                row.value[name] = cell.value
                row.rows += cell.rows
                row.size += cell.size
            await self._budget.pace.pause()
        return joined

    async def _column(self, include: Include, rows: list[Doc]) -> list[_Cell]:
        sample, pace = include.sample, self._budget.pace
        keys: list[Hashable] = []
        distinct: dict[Hashable, dict[Path, Json]] = {}
        for row in rows:
            if pace.is_up():
                await pace.pause()
            keys.append(key := includes.identity(values := includes.outer_values(include, row)))
            if values is not None:
                distinct[key] = values
        wanted = list(distinct.values())
        self._budget.ask(len(wanted))
        results: list[list[Doc]] = []
        for start in range(0, len(wanted), _QUERIES_AT_ONCE):
            async with self._reading:
                queries = await self._authorized(include, wanted[start : start + _QUERIES_AT_ONCE])
                overlapping = any(query.overlaps for query in queries)
                step = includes.OVERLAPPING_AT_ONCE if overlapping else _QUERIES_AT_ONCE
                for first in range(0, len(queries), step):
                    results += await self._read_all(queries[first : first + step], sample.aggregate)
        flat = [doc for result in results for doc in result]
        nested = iter(await self._join(sample, flat)) if sample.include else None
        cells: dict[Hashable, _Cell] = {None: _Cell(includes.value_of(sample, []), 0, 0)}
        for key, docs in zip(distinct, results, strict=True):
            count, size = len(docs), len(encode(docs))
            if nested and docs:
                joined = list(islice(nested, count))
                docs = [each.value for each in joined]
                count += sum([each.rows for each in joined])
                size += sum([each.size for each in joined])
            cells[key] = _Cell(includes.value_of(sample, docs), count, size)
        return [cells[key] for key in keys]

    async def _authorized(self, include: Include, wanted: list[dict[Path, Json]]) -> list[_Query]:
        """One verdict serves all the queries that no template tells apart."""
        door, links = self._door, include.links or ()
        paths = [own for own, _ in links]
        special = singled_out(door.ruleset, door.principal, include.sample.collection, paths)
        queries: list[_Query] = []
        usual: _Query | None = None
        for values in wanted:
            linked = {own: values[outer] for own, outer in links}
            is_usual = include.links is not None and special is not None
            if special and not special.isdisjoint(map(token_of, linked.values())):
                is_usual = False
            if is_usual and usual:
                selection = replace(usual.selection, clauses=[usual.selection.clauses[0] | linked])
                queries.append(_Query(selection, usual.access, usual.overlaps))
                continue
            await self._budget.pace.pause()
            read = includes.widened(includes.read_for(include, values, self._finder.limits))
            try:
                access = door.authorize(read)
            except Refusal as refusal:
                raise door.refuse(refusal, read) from None
            queries.append(_Query(Selection.of(read), access, self._overlaps.add(include, values)))
            if is_usual:
                usual = queries[-1]
        return queries

    async def _read_all(
        self, queries: list[_Query], aggregate: Aggregate | None
    ) -> list[list[Doc]]:
        await self._budget.pace.pause()
        self._note(0, 0)  # Once another include has passed a limit, there is no use reading on.
        await self._finder.source.ensure(queries[0].selection, queries[0].access.wanted)
        results = await self._short(queries, aggregate)
        rest = [place for place in range(len(queries)) if place not in results]
        if rest:
            longer = await together([self._rows(queries[place], aggregate) for place in rest])
            results.update(zip(rest, longer, strict=True))
        return [results[place] for place in range(len(queries))]

    async def _short(
        self, queries: list[_Query], aggregate: Aggregate | None
    ) -> dict[int, list[Doc]]:
        """By their places, the results of those that have few rows and the first one's access."""
        first, access = queries[0].selection, queries[0].access
        alike = {
            place: query.selection
            for place, query in enumerate(queries)
            if query.access is access or query.access == access
        }
        search = self._finder.search(first, access, self._door.guard.sandbox, self._budget)
        if aggregate and search.counting_plan(aggregate):
            return {}
        pages = await read_short(self._finder.source, search, list(alike.values()), aggregate)
        short = {at: found for at, found in zip(alike, pages, strict=True) if found is not None}
        if aggregate:
            self._note(len(short), 0)
            tallies = {at: Tally(aggregate) for at in short}
            for at, found in short.items():
                await search.add_up(tallies[at], found)
            return {at: [tally.row()] for at, tally in tallies.items()}
        shown = iter(await self._shown(access, [row for found in short.values() for row in found]))
        return {at: list(islice(shown, len(found))) for at, found in short.items()}

    async def _rows(self, query: _Query, aggregate: Aggregate | None) -> list[Doc]:
        selection, access, budget = query.selection, query.access, self._budget
        if budget.pace.is_up():
            await budget.pace.pause()
        sandbox = self._door.guard.sandbox
        with closing(await self._finder.start(selection, access, sandbox, budget)) as search:
            if aggregate:
                self._note(1, 0)
                row = await search.aggregate(aggregate, _FIRST_PAGE)
                if query.overlaps:
                    counted = row["value"] if aggregate.function == "count" else 0
                    cost = search.tallied or counted // _COUNTED_FOR_ONE_EXAMINED
                    budget.examine(cost, includes.overlap_advice)
                return [row]
            rows = []
            async with aclosing(search.pages(access.limit, first_page=_FIRST_PAGE)) as pages:
                async for found in pages:
                    rows += await self._shown(access, found)
            return rows

    async def _shown(self, access: ReadAccess, found: Found) -> list[Doc]:
        docs = await self._door.show(access, found, self._budget.pace)
        self._note(len(docs), len(encode(docs)))
        return docs

    def _note(self, count: int, size: int) -> None:
        """Stops the reading early. A row that is included many times is read once."""
        self._read += count
        self._held_bytes += size
        self._budget.check_included(self._read)
        self._budget.check_included_size(self._held_bytes)
