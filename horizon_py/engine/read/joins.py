"""Reads the included queries of a page of rows: each distinct one once, and all together."""

import asyncio
from collections.abc import Awaitable, Hashable, Sequence
from contextlib import aclosing
from itertools import islice
from typing import NamedTuple

from msgspec.structs import replace

from horizon_py.engine.read import includes
from horizon_py.engine.read.finder import Finder
from horizon_py.engine.read.search import Examined
from horizon_py.engine.read.short_reads import read_short
from horizon_py.engine.read.verdicts import Found, visible_fields
from horizon_py.engine.state.callers import Caller
from horizon_py.engine.state.guard import Guard
from horizon_py.engine.state.tasks import together
from horizon_py.query.aggregates import tally
from horizon_py.query.keys import token_of
from horizon_py.query.requests import Aggregate, Include, Read
from horizon_py.query.selection import Selection
from horizon_py.query.values import Doc, Json, Path
from horizon_py.rules.judge.access import ReadAccess, Refusal
from horizon_py.rules.judge.alike import singled_out
from horizon_py.rules.judge.reads import authorize_read
from horizon_py.rules.model.principal import Principal
from horizon_py.rules.model.validator import Validator

_QUERIES_AT_ONCE = 128
_FIRST_PAGE = 32


class _Query(NamedTuple):
    selection: Selection
    access: ReadAccess


class Joiner:
    """Serves one fetch. Each query is authorised and cut as if the user had sent it."""

    def __init__(self, finder: Finder, guard: Guard, caller: Caller, principal: Principal) -> None:
        self._finder = finder
        self._guard = guard
        self._caller = caller
        self._principal = principal
        self._included = 0
        self._read = 0
        self._examined = Examined(finder.source)

    async def join(self, read: Read, rows: list[Doc]) -> list[Doc]:
        """The rows of the `widened` read, with what the read includes."""
        joined, sizes = await self._join(read, rows)
        self._included += sum(sizes)
        if self._included > self._finder.limits.max_included_rows:
            raise includes.too_many_included(self._finder.limits)
        return joined

    async def _join(self, read: Read, rows: list[Doc]) -> tuple[list[Doc], list[int]]:
        """Also how many rows each has gained."""
        named = read.include or {}
        columns = await together([self._column(each, rows) for each in named.values()])
        show = includes.plucked(read).show
        joined, sizes = [dict(show(row)) for row in rows], [0] * len(rows)
        for name, column in zip(named, columns, strict=True):
            for n, (value, size) in enumerate(column):
                joined[n][name] = value
                sizes[n] += size
        return joined, sizes

    async def _column(self, include: Include, rows: list[Doc]) -> list[tuple[Json, int]]:
        sample = include.sample
        outer = [includes.outer_values(include, row) for row in rows]
        keys = list(map(includes.identity, outer))
        distinct = {k: values for k, values in zip(keys, outer, strict=True) if values is not None}
        wanted = list(distinct.values())
        results: list[list[Doc]] = []
        for start in range(0, len(wanted), _QUERIES_AT_ONCE):
            if start:
                await asyncio.sleep(0)
            queries = self._authorized(include, wanted[start : start + _QUERIES_AT_ONCE])
            results += await self._read_all(queries, sample.aggregate)
        flat = [doc for result in results for doc in result]
        sizes = [0] * len(flat)
        if sample.include:
            flat, sizes = await self._join(sample, flat)
        cells: dict[Hashable, tuple[Json, int]] = {None: (includes.value_of(sample, []), 0)}
        end = 0
        for key, result in zip(distinct, results, strict=True):
            start, end = end, end + len(result)
            size = len(result) + sum(sizes[start:end])
            cells[key] = includes.value_of(sample, flat[start:end]), size
        return [cells[key] for key in keys]

    def _authorized(self, include: Include, wanted: list[dict[Path, Json]]) -> list[_Query]:
        """One verdict serves all the queries that no template tells apart."""
        ruleset, links = self._guard.ruleset, include.links or ()
        paths = [own for own, _ in links]
        special = singled_out(ruleset, self._principal, include.sample.collection, paths)
        queries: list[_Query] = []
        usual: _Query | None = None
        for values in wanted:
            linked = {own: values[outer] for own, outer in links}
            is_usual = include.links is not None and special is not None
            if special and not special.isdisjoint(map(token_of, linked.values())):
                is_usual = False
            if is_usual and usual:
                clause = usual.selection.clauses[0] | linked
                queries.append(_Query(replace(usual.selection, clauses=[clause]), usual.access))
                continue
            read = includes.widened(includes.read_for(include, values, self._finder.limits))
            try:
                access = authorize_read(ruleset, self._principal, read)
            except Refusal as refusal:
                raise self._guard.refuse(refusal, self._principal, read) from None
            queries.append(_Query(Selection.of(read), access))
            if is_usual:
                usual = queries[-1]
        return queries

    async def _read_all(
        self, queries: list[_Query], aggregate: Aggregate | None
    ) -> list[list[Doc]]:
        selection, access = queries[0]
        await self._finder.source.ensure(selection, access.wanted)
        results = await self._short(queries, aggregate)
        rest = [place for place in range(len(queries)) if place not in results]
        if rest:
            longer = await together([self._rows(*queries[place], aggregate) for place in rest])
            results.update(zip(rest, longer, strict=True))
        return [results[place] for place in range(len(queries))]

    async def _short(
        self, queries: list[_Query], aggregate: Aggregate | None
    ) -> dict[int, list[Doc]]:
        """By their places, the results of those that have few rows and the first one's access."""
        first, access = queries[0]
        alike = {
            place: query.selection
            for place, query in enumerate(queries)
            if query.access is access or query.access == access
        }
        search = self._finder.search(first, access, self._guard.sandbox)
        if aggregate and search.counting_plan(aggregate):
            return {}
        pages = await read_short(self._finder.source, search, list(alike.values()), aggregate)
        short = {at: found for at, found in zip(alike, pages, strict=True) if found is not None}
        if aggregate:
            self._note(len(short))
            return {
                at: [tally(aggregate, (doc for doc, _ in found))] for at, found in short.items()
            }
        shown = iter(await self._shown(access, [row for found in short.values() for row in found]))
        return {at: list(islice(shown, len(found))) for at, found in short.items()}

    async def _rows(
        self, selection: Selection, access: ReadAccess, aggregate: Aggregate | None
    ) -> list[Doc]:
        search = await self._finder.start(selection, access, self._guard.sandbox)
        search.examined = self._examined
        if aggregate:
            self._note(1)
            return [await search.aggregate(aggregate, _FIRST_PAGE)]
        rows = []
        async with aclosing(search.pages(access.limit, first_page=_FIRST_PAGE)) as pages:
            async for found in pages:
                rows += await self._shown(access, found)
        return rows

    async def _shown(self, access: ReadAccess, found: Found) -> list[Doc]:
        self._note(len(found))
        masks = await visible_fields(self._judge, access.checks, found)
        return [mask.show(doc) for (doc, _), mask in zip(found, masks, strict=True)]

    def _note(self, count: int) -> None:
        """Stops the reading early. A row that is included many times is read once."""
        self._read += count
        if self._read > self._finder.limits.max_included_rows:
            raise includes.too_many_included(self._finder.limits)

    def _judge(self, validator: Validator, calls: Sequence[bytes]) -> Awaitable[str]:
        return self._guard.judge(self._caller, self._principal, validator, calls)
