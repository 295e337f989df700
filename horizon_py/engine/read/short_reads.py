"""Many selections under one access, read and judged as one page. Most includes are this short."""

from collections.abc import Sequence
from itertools import islice
from typing import Final

from horizon_py.engine.read.door import Found
from horizon_py.engine.read.links.gates import is_steady_behind_gate
from horizon_py.engine.read.rows.sources import Source
from horizon_py.engine.read.search import Search
from horizon_py.query.requests import Aggregate
from horizon_py.query.selection import Selection

SHORT: Final = 16
"""Examining fewer rows than this is part of what any query costs, and counts towards no limit."""


async def read_short(
    source: Source,
    search: Search,
    selections: Sequence[Selection],
    aggregate: Aggregate | None,
) -> list[Found | None]:
    """The rows of each selection, or None where they take a search of their own.

    The selections differ only in their values, and `search` is for one of them.
    """
    access, sorting, limit = search.access, search.selection.sorting, search.access.limit
    if limit == 0:
        return [[] for _ in selections]
    may_stop = limit is not None and limit <= SHORT and not sorting
    size = limit if limit and may_stop and access.unfiltered and not access.screening else SHORT
    pages = await source.first_rows(
        selections, search.slices(), size, aggregate and search.fields_for(aggregate)
    )
    pages = [
        None if page is None or (len(page) == size and not may_stop) else page for page in pages
    ]
    docs = [doc for page in pages for doc in page or ()]
    if docs and not is_steady_behind_gate(access, search.selection.pinned):
        await search.prepare()
    verdicts = iter(await search.admit(docs))
    results: list[Found | None] = []
    for selection, page in zip(selections, pages, strict=True):
        if not page:
            results.append(None if page is None else [])
            continue
        pairs = zip(page, islice(verdicts, len(page)), strict=True)
        found = [(doc, row) for doc, row in pairs if row is not None]
        if len(page) == size and len(found) < (limit or 0):
            results.append(None)
            continue
        results.append((_in_order(selection, found) if sorting else found)[:limit])
    return results


def _in_order(selection: Selection, found: Found) -> Found:
    placed = {at: pair for pair in found if (at := selection.place(pair[0]))}
    return [placed[position] for position in sorted(placed)]
